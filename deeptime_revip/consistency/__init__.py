"""Whether the frames fit the biases that came with them.

A fit converges on trajectories in the wrong order, or on biases in the wrong unit, and is then far off. But the frames
show such mistakes. Read ``examination.py`` first, which runs the tests on a small sample of the frames. ``order.py``,
``units.py``, ``single.py`` and ``windows.py`` each look for one kind of mistake, and ``remedies.py`` mends the sample.
``swaps.py`` and ``neighbours.py`` say how well a sample fits, and ``local.py`` whether a lack of equilibrium explains
a misfit. ``columns.py`` applies all this to pymbar's ``u_kn``, once ``runs.py`` has found the order of its columns.
"""

"""Whether the frames fit the biases that came with them.

A fit converges on trajectories in the wrong order, or on biases in the wrong unit, and is then far off. But the frames
show such mistakes. Read ``checks.py`` first, which runs the tests and words the warnings. ``order.py``, ``units.py``
and ``windows.py`` each look for one kind of mistake, ``local.py`` asks whether a lack of equilibrium explains what they
found, and ``statistics.py`` has what they share. All work on a small sample of the frames.
"""

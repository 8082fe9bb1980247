"""MBAR and WHAM: free energies from frames that are samples of equilibrium.

Read ``estimator.py`` first, and follow its ``fit``: ``fit.py`` has ``problem.py`` solved, and ``model.py`` holds the
result. ``data.py`` reads pymbar's arrays, ``start.py`` finds a start for frames in any order, and ``resample.py``
serves the bootstrap. The potentials of a few ensembles take the shortcut of ``few_frames.py``.
"""

"""MBAR and WHAM: free energies from frames that are samples of equilibrium.

Read ``estimator.py`` first, and follow its ``fit``: ``fit.py`` has ``problem.py`` solved, and ``model.py`` holds the
result. ``resample.py`` serves the bootstrap. ``potentials.py`` fits pymbar's arrays, whose frames may be in any order:
``data.py`` reads them, ``start.py`` finds a start, ``few_frames.py`` is a shortcut for a few ensembles, and
``arrangement.py`` finds their blocks of time.
"""

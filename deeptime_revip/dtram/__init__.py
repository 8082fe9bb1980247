"""dTRAM: transitions in several ensembles, joined by a bias for every state.

Read ``estimator.py`` first, and follow its ``fit``: ``data.py`` reads and counts the input, ``fit.py`` keeps the
connected states and has ``problem.py`` solved, and ``model.py`` turns the solution into deeptime's arrays.
``resample.py`` serves the bootstrap.
"""

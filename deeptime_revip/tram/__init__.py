"""TRAM: transitions in several ensembles, joined by a bias for every frame.

Read ``estimator.py`` first, and follow its ``fit``: ``data.py`` reads the input, ``selection.py`` counts it and keeps
its connected part, ``fit.py`` has ``problem.py`` solved, and ``model.py`` turns the solution into deeptime's arrays.
``resample.py`` serves the bootstrap, and ``trammbar.py`` selects the data by PyEMMA's rules.
"""

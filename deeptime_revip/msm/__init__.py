"""The reversible Markov state model of one ensemble, by maximum likelihood.

Read ``estimator.py`` first, and follow its ``fit``: ``data.py`` tells counts from trajectories, ``fit.py`` has
``problem.py`` solved on each connected set, and ``model.py`` builds deeptime's model. ``resample.py`` serves the
bootstrap, and ``transition_matrix.py`` stands in for deeptime's plain functions. A few states take the shortcut
of ``few_states.py``.
"""

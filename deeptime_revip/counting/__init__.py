"""Transition counts, and which states they connect.

Read ``cells.py`` first, which holds the counts of one ensemble or of several, and then ``transitions.py``, which
counts them. ``effective.py`` discounts correlated transitions, and ``count_matrices.py`` reads counts that the user
brings. ``connected_sets.py`` serves one ensemble, and ``connectivity.py`` several.
"""

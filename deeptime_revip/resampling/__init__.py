"""Error bars by the block bootstrap, for any estimator.

Read ``bootstrap.py`` first, and then ``protocol.py``, which says what it asks of an estimator. Each estimator answers
in the ``resample.py`` of its own folder. ``blocks.py`` cuts the trajectories and draws the weights,
``block_length.py`` chooses the cut, and ``linearisation.py`` replaces a refit by one Newton step.
"""

"""Error bars by the block bootstrap, for any estimator.

Read ``bootstrap.py`` and ``study.py`` first, and then ``protocol.py``, which says what they ask of an estimator. Each
estimator answers in the ``resample.py`` of its own folder. ``scheme.py`` draws the weights, on the blocks of
``blocks.py`` and ``block_length.py`` and on the crossings of ``events.py``. ``linearisation.py`` replaces a refit by
one Newton step. ``drift.py`` and ``time_convergence.py`` tell whether the runs have settled.
"""

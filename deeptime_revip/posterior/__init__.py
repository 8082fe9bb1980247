"""The Bayesian MSM: samples of reversible transition matrices, given the counts.

Read ``problem.py`` first, which states the posterior. ``estimator.py`` is the public class, ``fit.py`` draws the
samples and judges them, and ``model.py`` makes deeptime's models of them. The Markov chains are in ``chains.py``, with
their two kinds of move in ``hamiltonian.py`` and ``gibbs.py``. ``diagnostics.py`` measures how well they mix.
For a few states, deeptime's plain functions take the shortcut of ``few_states.py``.
"""

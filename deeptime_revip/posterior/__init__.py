r"""The reversible posterior of Trendelkamp-Schroer, Wu, Paul and Noé (2015), sampled through its marginal.

Given one number ``u`` for each state, the symmetric fluxes are independent gamma variables. The density of ``u`` is
``exp(-G(u))``, where ``G`` is the transition term. So the chains move ``u``, and each sample draws its fluxes exactly.
"""

"""The linear algebra that fits, kinetics and the sampler share. It knows graphs, and no Newton system.

Read ``elimination.py`` first: the one factorisation, for any chain and any sparse symmetric matrix. For a Laplacian,
``laplacian.py`` chooses between it and a multilevel iteration. ``krylov.py`` and ``gmres.py`` iterate.
"""

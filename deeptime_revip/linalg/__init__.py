"""The linear algebra that fits, kinetics and the sampler share. It knows graphs, and no Newton system.

Read ``elimination.py`` first: the one exact solver, for any chain and any Laplacian. ``laplacian.py`` chooses between
it and a multilevel iteration. ``factor.py`` and ``peeling.py`` factorise other symmetric matrices, and ``krylov.py``
and ``gmres.py`` iterate.
"""

"""What people read from a reversible transition matrix: its spectrum, passage times, fluxes and relaxations.

Read ``network.py`` first, which recognises such a matrix. ``modes.py``, ``passage.py``, ``propagation.py`` and
``metastable.py`` do the mathematics, on the solvers of ``eigensolvers.py``, ``absorption.py`` and ``elimination.py``.
``functions.py`` and ``methods.py`` put deeptime's signatures on all that, and ``attachment.py`` gives the methods to
a single model. ``spectrum.py`` serves ``compare``, whose matrices need not be reversible to rounding.
"""

"""What people read from a transition matrix: populations, passage times, fluxes, and if it is reversible its spectrum.

Read ``chain.py`` first, which reads any such matrix, and ``network.py``, which recognises a reversible one.
``stationary.py`` and ``passage.py`` do the mathematics of any chain, on the solver of ``absorption.py``. ``modes.py``,
``propagation.py`` and ``metastable.py`` do the rest, on ``eigensolvers.py`` and ``powers.py``. ``functions.py`` and
``methods.py`` put deeptime's signatures on all that, and ``attachment.py`` gives the methods to a single model.
"""

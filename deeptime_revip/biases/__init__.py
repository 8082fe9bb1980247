"""A bias for every frame in every ensemble, as matrices or as a formula of the frames' coordinates.

Read ``matrices.py`` first: it reads either form into one ``Biases``. ``definitions.py`` has the public formulas, and
``formulas.py``, ``harmonic.py`` and ``function.py`` evaluate them. ``stores/`` brings the frames from memory, disk or
Dask, a chunk at a time.
"""

"""The ways to solve a Newton system.

Read ``system.py`` first, which states the system, and then ``route.py``, which says in what order the methods are
tried. Nearly all are the one of ``iterative.py``: a Krylov loop on one of the ``forms.py`` of the system, with one of
the ``preconditioners.py``. ``patches.py`` is the best of those, and ``bordered.py`` adds the constraints to any.
"""

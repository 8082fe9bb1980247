"""The ways to solve a Newton system, and the choice among them.

Read ``system.py`` first, which states the system, and then ``choice.py``, which says which method serves which
problem. ``recipes.py`` sets those up. The other files are the methods and their preconditioners.
"""

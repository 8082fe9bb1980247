"""What every estimator does in the same way, by deeptime's conventions.

Read ``outcome.py`` first: it turns the end of a fit into warnings or an error. ``arguments.py`` makes the solver's
settings, ``reports.py`` attaches the report, ``printing.py`` shows the estimator, and ``subclasses.py`` finds out what
a user's subclass has changed.
"""

"""This package beside deeptime, on the user's own data: ``compare`` and the command line's demonstration.

Read ``compare.py`` first. ``msm.py``, ``tram.py``, ``mbar.py`` and ``posterior.py`` each pose one problem for both
sides, ``sweeps.py`` times deeptime's side, ``processes.py`` finds both sides' timescales, and ``result.py`` prints the
table.
"""

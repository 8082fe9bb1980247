"""A primal-dual interior-point method for convex-concave programs on graphs. It knows nothing of deeptime.

Read ``program.py`` first, which states the problem, and then ``loop.py``, the one loop that every estimator runs.
``newton.py`` poses each step, ``linear/`` solves for it, and ``control.py`` decides how far to follow it.
The smallest fits try the shortcut of ``dense.py`` first.
"""

"""What follows from a reversible transition matrix once it is fitted.

Read ``spectrum.py`` first, which finds the slowest processes. Nothing here knows how the matrix was estimated.
"""

"""From what the user knows about the stationary distribution to a fit that respects it.

Read ``definitions.py`` first, which has the public classes. ``translation.py`` turns them into the bounds of
``ratios.py``, ``feasibility.py`` refuses those that contradict each other, and ``search.py`` finds the most likely
model that meets them. ``measurements.py`` weighs those that have an error against the counts.
``displacement.py`` warns if that model is unlikely to be what was meant.
"""

"""Arrays, graphs and threads, for every other folder. Nothing here knows of Markov models, or of deeptime.

Read ``arrays.py`` first, for the type names and the sums by index that appear everywhere, and then ``graph.py``.
"""

"""The table of macrostates: a Markov model in terms of a few sets of its states.

Read ``macrostates.py`` first. ``sets.py`` reads the sets, ``events.py`` counts the transitions between them, and
``table.py`` holds and prints the result.
"""

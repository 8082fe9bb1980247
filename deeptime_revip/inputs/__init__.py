"""The user's arrays and trajectories, checked once. Code above this folder trusts what it gets from here.

Read ``trajectories.py`` first. ``containers.py`` unpacks the forms in which people hold arrays, ``checks.py`` checks
numbers, counts and sizes, and ``unassigned.py`` deals with frames that belong to no state. ``unused_labels.py``
keeps labels without frames from costing memory, by a ``numbering.py`` of its own. ``aliases.py`` names the types of the
public signatures.
"""

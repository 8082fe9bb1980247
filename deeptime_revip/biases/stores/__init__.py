"""The frames in chunks, wherever they are stored.

Read ``chunks.py`` first, which says what a store offers. ``local_store.py`` reads arrays in memory or on disk on this
process's threads, and ``dask_store.py`` leaves them on the workers of a cluster. ``sources.py`` joins the rows of
several arrays, and ``selection.py`` copies the frames of a few states.
"""

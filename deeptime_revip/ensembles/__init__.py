"""What the estimators of several ensembles share: their input, their model, and the checks of their overlap.

Read ``model.py`` first, which builds deeptime's ``TRAMModel`` for both TRAM and dTRAM. ``data.py`` reads trajectories
with their biases, ``frame_weights.py`` has the profiles and averages over frames, and ``support.py`` warns where the
frames cannot answer.
"""

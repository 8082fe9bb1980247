"""What the estimators of several ensembles share: their input, their model, and the checks of their overlap.

Read ``model.py`` first, which builds deeptime's ``TRAMModel`` for both TRAM and dTRAM. ``data.py`` reads trajectories
with their biases, ``frame_weights.py`` has the profiles and averages over frames, of the values that
``frame_values.py`` reads. ``frame_subsets.py`` checks that those frames are the fit's. ``state_biases.py`` makes one
bias for each state, ``strays.py`` finds the frames that take a whole ensemble, and ``support.py`` warns where the
frames cannot answer.
"""

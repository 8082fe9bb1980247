"""The two terms from which every estimator's likelihood is made, and the frames' weights at a solution.

Read ``transitions.py`` first, and then ``frames.py``: each is one term with its derivatives. The frame term has a
``layout.py`` of slots, and hands the kernels its frames in ``batches.py``. ``survey.py`` is the first pass over the
biases, which takes the ``sample.py`` of the frames, and ``reweighting.py`` is the last.
"""

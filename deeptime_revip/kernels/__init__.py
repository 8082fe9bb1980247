"""The inner loops, in C. Each ``.c`` file has a wrapper of the same name, which checks its arguments.

Read ``vectors.h`` first, and then ``biases.h``: the kernels take frames in *batches*, and a vector holds the same
quantity for several frames. ``responsibilities.c``, ``gram.c`` and ``reweighting.c`` are the passes over the frames.

For the graph of a model, read ``edges.h`` and then ``elimination.c``, whose order comes from ``ordering.c``.
``edges.c``, ``forests.c``, ``transitions.c`` and ``chains.c`` are single passes over its edges, ``rows.c`` converts
them from and to sparse matrices, and ``lanczos.c`` finds eigenvalues.

``build.py`` compiles the sources once for each width of vector, and ``library.py`` loads the widest that can run.

A kernel allocates nothing and keeps nothing, and runs without the interpreter lock. Its only choices are shortcuts
that change no more than the last digit.
"""

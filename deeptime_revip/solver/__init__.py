"""A primal-dual interior-point method for convex-concave programs on graphs. It knows nothing of deeptime."""

"""Error bars, comparison with deeptime's solvers, and plots."""

"""
Is my model converged?
======================

deeptime repeats a simple update, a *sweep*, and stops when one changes little.
Across a bottleneck each sweep changes very little, however far the
optimum is. :func:`~deeptime_revip.compare` measures the true distance on your own data.
"""

import matplotlib.pyplot as plt
import numpy as np

import deeptime_revip as revip

counts = revip.datasets.birth_death(n_states=100).counts
comparison = revip.compare(revip.MaximumLikelihoodMSM(maxerr=1e-12), counts)
comparison  # noqa: B018

# %%
# Newton's method converges quadratically and the sweeps linearly. What does stopping early do to the kinetics?
# Each point on the right is a fit that deeptime reports as converged.

tolerances = np.logspace(-4, -10, 7)
runs = [revip.compare(revip.MaximumLikelihoodMSM(maxerr=maxerr), counts, time_budget=5) for maxerr in tolerances]
exact = comparison.revip.timescales[0]

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
revip.plot_convergence(comparison, ax=left)
right.semilogx(tolerances, [run.revip.timescales[0] / exact for run in runs], "o-", label="revip")
right.semilogx(tolerances, [run.deeptime.timescales[0] / exact for run in runs], "o-", label="deeptime")
right.set(xlabel="maxerr", ylabel="slowest timescale / that of the optimum")
right.invert_xaxis()
right.legend()
plt.show()

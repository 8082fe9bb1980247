"""
Rare events from short runs
===========================

How slow is a transition that was never seen? If the stationary distribution is known, from umbrella sampling say,
short runs *down* from the barrier are enough: detailed balance supplies the way up.
"""

import matplotlib.pyplot as plt
import numpy as np
from deeptime.markov.msm import MarkovStateModel

import deeptime_revip as revip

# A Metropolis chain over a barrier of 14 kT.
x = np.linspace(-1.2, 1.2, 25)
pi = np.exp(-14 * (x**2 - 1) ** 2)
pi /= pi.sum()
matrix = 0.4 * np.minimum(1, pi / pi[:, None]) * (np.eye(25, k=1) + np.eye(25, k=-1))
exact = MarkovStateModel(matrix + np.diag(1 - matrix.sum(axis=1)))

# %%
# Runs of 60 steps start on top of the barrier. None of them comes back up from a well.

budgets, times = [10, 30, 100, 300, 1000], []
for n_runs in budgets:
    estimator = revip.MaximumLikelihoodMSM(stationary_distribution_constraint=pi, lagtime=1)
    runs = [exact.simulate(60, start=12, seed=seed) for seed in range(n_runs)]
    runs += [exact.simulate(60, start=edge, seed=0) for edge in (0, 24)]
    times.append(estimator.fit_fetch(runs).mfpt([2], [22]))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
revip.plot_free_energy(-np.log(pi), x, xlabel="x", ax=left)
right.semilogx(60 * np.array(budgets), times, "o-", label="estimate")
right.axhline(exact.mfpt([2], [22]), color="black", linestyle=":", label="exact")
right.set(xlabel="simulated steps", ylabel="mean first passage time (steps)", ylim=(0, 2 * times[-1]))
right.legend()
plt.show()

"""
Populations and bounds from experiment
======================================

A short simulation crosses a barrier only a few times, so it gets the weights of the basins wrong. How does one
measured population mend that?
"""

import matplotlib.pyplot as plt
import numpy as np

import deeptime_revip as revip

data = revip.datasets.three_well(n_bins=20, n_frames=12_000, n_walkers=2, seed=4)
column = np.arange(400) // 20
left_well = [state for state in data.states if column[state] < 10]

# %%
# By symmetry the left half holds half the population. Suppose that an experiment says so to within 2 %.

measured = revip.Population(left_well, lower=0.48, upper=0.52)
x = np.linspace(-2.09, 2.09, 20)


def profile(states, populations):
    return -np.log(np.bincount(column[states], populations, 20).clip(1e-4))


ax = revip.plot_free_energy(profile(np.arange(400), data.stationary_distribution), x, color="k", ls=":", label="exact")
for label, constraints in (("simulation alone", []), ("with the measurement", [measured])):
    estimator = revip.MaximumLikelihoodMSM(lagtime=data.lagtime, constraints=constraints)
    model = estimator.fit_fetch(data.dtrajs)
    states, pi = model.state_symbols(), model.stationary_distribution
    print(f"{label}: left half {pi[column[states] < 10].sum():.3f}, certified {estimator.report.global_optimum}")
    revip.plot_free_energy(profile(states, pi), x, xlabel="x", ax=ax, label=label)
ax.set_ylim(1, 8)
ax.legend()
plt.show()

# %%
# The constraint moves weight between the basins, which the data know little about, and leaves their shapes alone.
# A bound on a set is not convex, so the fit searched from several starts and does not certify its result.

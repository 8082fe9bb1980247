"""
Kinetics that go with a measurement
===================================

A short simulation crosses a barrier only a few times, so it gets the weights of the basins wrong, and with them the
rates. An experiment gives a mean over both basins, with its error. Which kinetics go with the two together?
"""

import matplotlib.pyplot as plt
import numpy as np

import deeptime_revip as revip

data = revip.datasets.three_well(n_bins=20, n_frames=12_000, n_walkers=2, seed=4)
column = np.arange(400) // 20
x = np.linspace(-2.09, 2.09, 20)
visited = np.array(data.states)
wells = {"folded": visited[x[column[visited]] < -0.7], "unfolded": visited[x[column[visited]] > 0.7]}

# %%
# Say that the FRET efficiency falls from left to right. By symmetry its true mean is 0.5, and folding takes as long as
# unfolding. The experiment finds 0.51 +- 0.02. An average needs a value for each label up to the highest in the data.

efficiency = 1 / (1 + np.exp(3 * x[column[: visited.max() + 1]]))
measured = revip.Average(efficiency, equals=0.51, error=0.02)

fit = revip.MaximumLikelihoodMSM(lagtime=data.lagtime, constraints=[measured]).fit(data.dtrajs)
print(fit.report.measurements[0])

# %%
# The simulation alone is many of the experiment's errors off. Yet there is no warning of a contradiction, because its
# own error is larger still. For the same reason the result lies close to the measurement.
#
# Each sample of a posterior draws the measurement anew, so the intervals hold both errors.

_, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for place, (label, constraints) in enumerate((("simulation alone", []), ("with the measurement", [measured]))):
    posterior = revip.BayesianMSM(60, lagtime=data.lagtime, sampling="blocks", constraints=constraints, seed=0)
    table = revip.macrostates(posterior.fit(data.dtrajs), wells)
    print(f"\n{label}\n{table}")
    times, low, high = (each[[1, 0], [0, 1]] for each in (table.mfpt, *table.interval("mfpt")))
    ax.errorbar(np.array([0, 1]) + 0.2 * place - 0.1, times, [times - low, high - times], fmt="o", label=label)
ax.set(xticks=[0, 1], xticklabels=["folding", "unfolding"], xlim=(-0.5, 1.5), ylabel="passage time (frames)")
ax.set_yscale("log")
ax.legend()
plt.show()

# %%
# The measurement moves weight between the basins, and so brings the two times together. It tells nothing of how often
# the barrier is crossed. That still rests on the few events in the table, and the intervals stay wide.

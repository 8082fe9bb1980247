"""
Kinetics that go with a measured population
===========================================

A short simulation crosses a barrier only a few times, so it gets the weights of the basins wrong, and with them the
rates. An experiment gives the folded fraction. Which kinetics go with that?
"""

import matplotlib.pyplot as plt
import numpy as np

import deeptime_revip as revip

data = revip.datasets.three_well(n_bins=20, n_frames=12_000, n_walkers=2, seed=4)
column = np.arange(400) // 20
x = np.linspace(-2.09, 2.09, 20)

# %%
# Call the left half folded. By symmetry it holds half the population, and folding takes as long as unfolding. Suppose
# that an experiment gives the fraction to within 2 %.

folded = [state for state in data.states if column[state] < 10]
measured = revip.Population(folded, lower=0.48, upper=0.52)

simulation_alone = revip.MaximumLikelihoodMSM(lagtime=data.lagtime).fit(data.dtrajs)
with_measurement = revip.MaximumLikelihoodMSM(lagtime=data.lagtime, constraints=[measured]).fit(data.dtrajs)


def profile(states, populations):
    return -np.log(np.bincount(column[states], populations, 20).clip(1e-4))


ax = revip.plot_free_energy(profile(np.arange(400), data.stationary_distribution), x, color="k", ls=":", label="exact")
for label, estimator in (("simulation alone", simulation_alone), ("with the measurement", with_measurement)):
    model = estimator.fetch_model()
    states, pi = model.state_symbols(), model.stationary_distribution
    left_well = np.flatnonzero(x[column[states]] < -0.7)
    right_well = np.flatnonzero(x[column[states]] > 0.7)
    print(
        f"{label}: {pi[column[states] < 10].sum():.0%} folded, folding in {model.mfpt(right_well, left_well):.0f} "
        f"frames, unfolding in {model.mfpt(left_well, right_well):.0f}"
    )
    revip.plot_free_energy(profile(states, pi), x, xlabel="x", ax=ax, label=label)
ax.set_ylim(1, 8)
ax.legend()
plt.show()

# %%
# The constraint moves weight between the basins, which the data know little about, and leaves their shapes alone. The
# two passage times move with it.
#
# Does the simulation contradict the experiment? The report gives the log-likelihood that the constraint costs. Sliding
# counts hold each crossing once for each frame of the lag, so divide by that.
# Below 2, sampling explains the difference.

print(f"cost: {with_measurement.report.log_likelihood_cost / data.lagtime:.1f}")

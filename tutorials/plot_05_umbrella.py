"""
Umbrella sampling with error bars
=================================

How close do dTRAM and TRAM come to the exact profile of a double well, and do their error bars know it?
"""

import matplotlib.pyplot as plt
import numpy as np

import deeptime_revip as revip

data = revip.datasets.double_well_umbrella(n_states=80, n_windows=20, n_frames=10_000)
inner = slice(4, -4)


def profile(model):
    return model.markov_state_energies[inner]


# %%
# dTRAM takes one bias for each state, and TRAM one for each frame.

x, exact = data.bin_centers[inner], data.free_energies[inner]
_, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for estimator, biases in ((revip.DTRAM(), data.bias_energies), (revip.TRAM(), data.bias_matrices)):
    result = revip.bootstrap(estimator, (data.dtrajs, biases), n_samples=50, statistic=profile, seed=0, method="linear")
    revip.plot_free_energy(result, x, xlabel="x", ax=axes[0], label=type(estimator).__name__)
    axes[1].plot(x, result.estimate - exact)
    axes[1].fill_between(x, *(np.array(result.interval()) - exact), alpha=0.3)
axes[0].plot(x, exact, "k:", label="exact")
axes[0].legend()
axes[1].axhline(0, color="black", linestyle=":")
axes[1].set(xlabel="x", ylabel="estimate - exact, with 95 % band (kT)")
revip.plot_overlap(revip.TRAM().fit_fetch((data.dtrajs, data.bias_matrices)), ax=axes[2])
plt.show()

# %%
# Errors add up from window to window, so the band is widest far from the deeper well, which holds the zero.

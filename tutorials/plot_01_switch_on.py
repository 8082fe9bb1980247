"""
Switch it on
============

What changes in an existing deeptime workflow? One line. Here it runs from discrete trajectories in a three-well
potential to implied timescales.
"""

from time import perf_counter

import matplotlib.pyplot as plt
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import MaximumLikelihoodMSM
from deeptime.plots import plot_implied_timescales
from deeptime.util.validation import implied_timescales

import deeptime_revip as revip

dtrajs = revip.datasets.three_well(n_bins=24).dtrajs


def estimate():
    began = perf_counter()
    counts = [TransitionCountEstimator(lag, "sliding").fit_fetch(dtrajs) for lag in (1, 2, 5, 10, 20, 50, 100)]
    models = [MaximumLikelihoodMSM().fit_fetch(count.submodel_largest()) for count in counts]
    print(f"{perf_counter() - began:.2f} s with counting; slowest timescale {models[-1].timescales(1)[0]:.2f} frames")
    return models


# %%
# First as deeptime comes, then after ``register()``. The function is the same.

estimate()
revip.register()
models = estimate()

# %%
# The models are deeptime's own, so everything downstream works as before.

ax = plot_implied_timescales(implied_timescales(models, n_its=3), marker="o")
ax.set(xlabel="lag (frames)", ylabel="timescale (frames)", yscale="log")
plt.show()

revip.unregister()

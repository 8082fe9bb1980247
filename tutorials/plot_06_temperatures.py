"""
Kinetics at the lowest temperature
==================================

At low temperature nothing crosses the barrier. Hot runs do, and so fix the weights of the wells. Can they give the
cold rate too? They can, if a few short cold runs start on the barrier.
"""

import matplotlib.pyplot as plt
import numpy as np
from deeptime.markov.msm import MarkovStateModel

import deeptime_revip as revip

x = np.linspace(-1.2, 1.2, 25)
energy = 16 * (x**2 - 1) ** 2 + x
temperatures = np.array([1.0, 1.5, 2.2, 3.3, 5.0])


def metropolis(temperature):
    matrix = 0.4 * np.minimum(1, np.exp((energy[:, None] - energy) / temperature))
    matrix *= np.eye(25, k=1) + np.eye(25, k=-1)
    return MarkovStateModel(matrix + np.diag(1 - matrix.sum(axis=1)))


chains, dtrajs, ttrajs = [metropolis(temperature) for temperature in temperatures], [], []
for k, chain in enumerate(chains):
    runs = [chain.simulate(100_000, start=well, seed=k + well) for well in (2, 22)]
    runs += [chain.simulate(60, start=12, seed=seed) for seed in range(100)]
    dtrajs += runs
    ttrajs += [np.full(run.size, k) for run in runs]

# %%
# The bias turns the lowest temperature's distribution into each other's. :func:`~deeptime_revip.ensemble_msm`
# then gives the kinetics of one ensemble.

bias = (1 / temperatures[:, None] - 1) * energy
model = revip.DTRAM().fit_fetch((dtrajs, bias, ttrajs))
estimates = [revip.ensemble_msm(model, k).timescales(1)[0] for k in range(len(temperatures))]

_, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
ax.semilogy(1 / temperatures, [chain.timescales(1)[0] for chain in chains], "k:", label="exact")
ax.semilogy(1 / temperatures, estimates, "o", label="dTRAM")
ax.axhline(100_000, color="grey", linewidth=0.8, label="longest run")
ax.set(xlabel="lowest temperature / temperature", ylabel="slowest timescale (steps)")
ax.legend()
plt.show()

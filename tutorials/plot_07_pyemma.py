"""
Move a PyEMMA script
====================

What has to change in a PyEMMA script? Nothing, if you keep PyEMMA and run it with ``python -m deeptime_revip``.
Without PyEMMA, the import: it was ``from pyemma import msm, thermo``.
"""

import matplotlib.pyplot as plt

from deeptime_revip import datasets
from deeptime_revip.pyemma import msm, thermo

data = datasets.double_well_umbrella(n_states=100, n_windows=20, n_frames=10_000)
centers, force_constants = list(data.parameters), [30.0] * 20

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for estimator in ("wham", "mbar", "dtram", "tram"):
    result = thermo.estimate_umbrella_sampling(
        data.positions, data.dtrajs, centers, force_constants, estimator=estimator
    )
    left.plot(data.bin_centers[result.active_set], result.f, label=estimator)
left.plot(data.bin_centers, data.free_energies, "k:", label="exact")
left.set(xlabel="x", ylabel="free energy (kT)")
left.legend()

its = msm.its(datasets.three_well(n_bins=16).dtrajs, lags=100, nits=3)
right.semilogy(its.lagtimes, its.timescales, "o-")
right.set(xlabel="lag (frames)", ylabel="implied timescale (frames)")
plt.show()

# %%
# PyEMMA's default ``maxerr=1e-15`` now means "to round-off", and is reached. Each result also has a report, and the
# model inside.

print(result.report.status, "after", result.report.iterations, "iterations:", type(result.deeptime_model).__name__)

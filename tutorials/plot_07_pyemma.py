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

_, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
for estimator, style in (("wham", "-"), ("mbar", "--"), ("dtram", "-"), ("tram", "--")):
    result = thermo.estimate_umbrella_sampling(
        data.positions, data.dtrajs, centers, force_constants, estimator=estimator
    )
    x, exact = data.bin_centers[result.active_set], data.free_energies[result.active_set]
    middle.plot(x, result.f - exact, style, label=estimator)
left.plot(x, result.f, color="C3", label="tram")
left.plot(x, exact, "k:", label="exact")
left.set(xlabel="x", ylabel="free energy (kT)")
left.legend()
middle.axhline(0, color="black", linestyle=":")
middle.set(xlabel="x", ylabel="estimate - exact (kT)")
middle.legend()

its = msm.its(datasets.three_well(n_bins=16).dtrajs, lags=100, nits=3)
right.semilogy(its.lagtimes, its.timescales, "o-")
right.set(xlabel="lag (frames)", ylabel="implied timescale (frames)")
plt.show()

# %%
# The four estimates lie too close to tell apart, so the middle panel shows their errors. All share the noise of the
# same data. WHAM and dTRAM also give all frames of a bin one bias, which lowers their barrier a little more.
#
# PyEMMA's default ``maxerr=1e-15`` now asks for all that double precision can give. Each result also has a report, and
# deeptime's model inside.

print(result.report.status, "after", result.report.iterations, "iterations:", type(result.deeptime_model).__name__)

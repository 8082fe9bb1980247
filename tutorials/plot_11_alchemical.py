"""
From u_kn to a free energy in kcal/mol
======================================

An alchemical calculation gives ``u_kn``, the reduced potential of every frame at every value of the coupling. What is
the free energy between its ends, and can you trust it?
"""

import matplotlib.pyplot as plt
import numpy as np
import pymbar
from scipy.signal import lfilter

import deeptime_revip as revip

kT = 0.0019872 * 300  # in kcal/mol

# %%
# A well that moves and stiffens stands in for the simulations. As in real ones, the frames are correlated. The columns
# come run by run, each in the order of time, and the potentials are divided by kT.

coupling = np.linspace(0, 1, 8)[:, None]
centres, stiffness = 2 * coupling, 20**coupling
noise = np.random.default_rng(1).normal(size=(8, 5000))
x = centres + lfilter([0.6], [1, -0.8], noise) * np.sqrt(kT / stiffness)
u_kn = 0.5 * stiffness * (x.ravel() - centres) ** 2 / kT
N_k = [5000] * 8
print(f"exact: {0.5 * kT * np.log(20):.3f} kcal/mol")

# %%
# The bootstrap finds how long the frames remember, so they need no subsampling.


def difference(model):
    return kT * (model.therm_state_energies[-1] - model.therm_state_energies[0])


result = revip.bootstrap(revip.MBAR(), (u_kn, N_k), statistic=difference, seed=0)
print(f"MBAR: {result.estimate:.3f} +- {result.std:.3f} kcal/mol")

# %%
# Neighbours overlap well if the entries beside the diagonal are far from 0. The runs are long enough if their first and
# last parts agree.

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
revip.plot_overlap(revip.MBAR().fit((u_kn, N_k)), ax=left)
revip.plot_convergence(revip.time_convergence(revip.MBAR(), (u_kn, N_k), difference), ax=right)
right.set_ylabel("free energy (kcal/mol)")
plt.show()

# %%
# A script for pymbar needs only the line that registers. pymbar's errors hold for independent frames, so it gets
# every tenth.

revip.register()
mbar = pymbar.MBAR(u_kn[:, ::10], [500] * 8)
differences = mbar.compute_free_energy_differences()
print(f"pymbar: {kT * differences['Delta_f'][0, -1]:.3f} +- {kT * differences['dDelta_f'][0, -1]:.3f} kcal/mol")
print(f"least overlap of neighbours: {mbar.compute_overlap()['matrix'].diagonal(1).min():.2f}")
print(mbar.report)
revip.unregister()

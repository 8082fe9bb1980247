"""
From text files to a free-energy surface
========================================

Umbrella sampling on two angles, with 144 windows. The biases are a formula of the angles, so no array of
frames x windows is needed.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import deeptime_revip as revip

kT, force_constant = 2.494, 40.0  # kJ/mol at 300 K, and kJ/mol/rad^2
ticks = np.linspace(-np.pi, np.pi, 12, endpoint=False)
centres = np.array([(phi, psi) for phi in ticks for psi in ticks])


def energy(phi, psi):
    return kT * (2 * np.cos(phi) + 1.5 * np.cos(2 * psi) + np.cos(phi + psi))


# %%
# A short Monte Carlo run stands in for the simulation, and writes one file for each window as PLUMED would.

rng, path = np.random.default_rng(0), [centres]
for _ in range(2000):
    both = np.array([path[-1], path[-1] + rng.normal(0, 0.3, centres.shape)])
    old, new = energy(both[..., 0], both[..., 1]) + 0.5 * force_constant * ((both - centres) ** 2).sum(axis=2)
    path.append(np.where((new - old < kT * rng.exponential(size=old.size))[:, None], both[1], both[0]))
folder = tempfile.TemporaryDirectory()
files = [Path(folder.name, f"COLVAR.{k}") for k in range(len(centres))]
for file, angles in zip(files, (np.swapaxes(path, 0, 1) + np.pi) % (2 * np.pi) - np.pi, strict=True):
    np.savetxt(
        file, np.column_stack((np.arange(len(angles)), angles)), "%.4f", header="! FIELDS time phi psi", comments="#"
    )

# %%
# The first column is the time, so leave it out. The header lines of PLUMED start with ``#``, and those of GROMACS's
# ``.xvg`` files also with ``@``. Keep the files in the order of the centres, which ``sorted`` would not: it puts
# 10 before 2.

coordinates = [np.loadtxt(file, comments=("#", "@"), usecols=(1, 2)) for file in files]
folder.cleanup()
biases = revip.HarmonicBias(coordinates, centres, force_constant, kT=kT, period=2 * np.pi)

# %%
# The states are the cells of a grid. ``revip.TRAM()`` takes the same data. The bootstrap gives each cell's free energy
# with its error, and the white lines are the exact surface.

n = 24
dtrajs = [((angles + np.pi) * n / (2 * np.pi)).astype(int) % n @ [n, 1] for angles in coordinates]
surface = revip.bootstrap(revip.MBAR(n_states=n * n), (dtrajs, biases), 30, seed=0)

middles = (np.arange(n) + 0.5) * 2 * np.pi / n - np.pi
_, ax = plt.subplots(figsize=(8, 4.4), layout="constrained")
revip.plot_free_energy(surface, (middles, middles), xlabel="phi (rad)", ax=ax)
ax.contour(middles, middles, energy(middles, middles[:, None]), colors="white", linewidths=0.7, linestyles="solid")
ax.set_ylabel("psi (rad)")
plt.show()

"""
Bias matrices on disk and on Dask
=================================

What if frames x ensembles does not fit in memory? Pass the arrays as they are stored. :term:`TRAM` reads them a part
at a time, or sends the sums to the workers that hold them.
"""

import tempfile
from pathlib import Path

import dask.array
import matplotlib.pyplot as plt
import numpy as np
from distributed import Client

import deeptime_revip as revip

data = revip.datasets.double_well_umbrella(n_frames=20_000)
models = {"in memory": revip.TRAM().fit_fetch((data.dtrajs, data.bias_matrices))}

# %%
# A simulation leaves one file for each trajectory. As memory maps, they are read only a part at a time. HDF5 datasets
# and Zarr arrays work in the same way.

folder = tempfile.TemporaryDirectory()
files = [Path(folder.name, f"biases{k}.npy") for k in range(len(data.dtrajs))]
for file, matrix in zip(files, data.bias_matrices, strict=True):
    np.save(file, matrix)
models["on disk"] = revip.TRAM().fit_fetch((data.dtrajs, [np.load(file, mmap_mode="r") for file in files]))

# %%
# On Dask, let each worker load its own files, so that the biases never pass through your process. This cluster lives
# in threads; for a real one, pass its address instead.

with Client(
    processes=False, protocol="tcp://", n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
) as client:
    loaded = [dask.array.from_delayed(dask.delayed(np.load)(file), (20_000, 20), float) for file in files]
    models["on Dask"] = revip.TRAM().fit_fetch((data.dtrajs, client.persist(loaded)))
folder.cleanup()

# %%
# All three give the same profile, to rounding.

x = data.bin_centers[: models["in memory"].n_markov_states]
ax = revip.plot_free_energy(models["in memory"], x, xlabel="x", color="0.6", label="in memory")
for label, marker, first in (("on disk", "o", 0), ("on Dask", "s", 2)):
    energies = models[label].markov_state_energies
    ax.plot(x[first::4], energies[first::4], marker, label=label)
    difference = models[label].therm_state_energies - models["in memory"].therm_state_energies
    print(f"{label}: the windows' free energies differ by {np.abs(difference).max():.0e} kT")
ax.legend()
plt.show()

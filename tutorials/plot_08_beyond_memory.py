"""
Bias matrices on disk and on Dask
=================================

What if frames x ensembles does not fit in memory? Pass the arrays as they are stored. TRAM reads them in chunks, or
sends the sums to the workers that hold them.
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
# Memory maps. HDF5 datasets and Zarr arrays work in the same way.

with tempfile.TemporaryDirectory() as folder:
    np.save(Path(folder, "biases.npy"), data.bias_matrices)
    models["on disk"] = revip.TRAM().fit_fetch((data.dtrajs, np.load(Path(folder, "biases.npy"), mmap_mode="r")))

# %%
# Dask arrays run on the current client. This one lives in threads; for a cluster, pass its address instead.

with Client(
    processes=False, protocol="tcp://", n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
) as client:
    biases = client.persist([dask.array.from_array(matrix, chunks=(10_000, -1)) for matrix in data.bias_matrices])
    models["on Dask"] = revip.TRAM().fit_fetch((data.dtrajs, biases))

x = data.bin_centers[: models["in memory"].n_markov_states]
for (label, model), style in zip(models.items(), ("-", "o", "+"), strict=True):
    ax = revip.plot_free_energy(model, x, xlabel="x", label=label, marker=style.strip("-"), markevery=3)
    print(f"{label}: {np.abs(model.therm_state_energies - models['in memory'].therm_state_energies).max():.0e} kT")
ax.legend()
plt.show()

"""Bias matrices on disk and on Dask."""

import os
import tracemalloc

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip.biases.stores import local_store
from tests.problems import small_tram

DTRAJS, BIASES, TTRAJS = small_tram(0, n_frames=2000, swap_every=50)


def assert_as_in_memory(biases, **keywords):
    model, expected = (revip.TRAM(**keywords).fit_fetch((DTRAJS, b, TTRAJS)) for b in (biases, BIASES))
    np.testing.assert_allclose(model.biased_conf_energies, expected.biased_conf_energies, rtol=0, atol=1e-8)


@pytest.fixture
def small_chunks(monkeypatch):
    for name, value in (
        ("_ONE_CHUNK_ENTRIES", 0),
        ("_MIN_CHUNK_ENTRIES", 1),
        ("_MAX_CHUNK_ENTRIES", 900),
        ("_DISK_CACHE_BYTES", 20_000),
    ):
        monkeypatch.setattr(local_store, name, value)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("kind", ["memmap", "h5py", "zarr"])
def test_arrays_on_disk(tmp_path, small_chunks, kind, stacked):
    def store(name, array):
        if kind == "memmap":
            np.save(tmp_path / f"{name}.npy", array)
            return np.load(tmp_path / f"{name}.npy", mmap_mode="r")
        if kind == "h5py":
            return pytest.importorskip("h5py").File(tmp_path / f"{name}.h5", "w").create_dataset("bias", data=array)
        zarr = pytest.importorskip("zarr")
        zarr.save(tmp_path / f"{name}.zarr", array)
        return zarr.open(tmp_path / f"{name}.zarr", mode="r")

    biases = store("all", np.array(BIASES)) if stacked else [store(k, b) for k, b in enumerate(BIASES)]
    assert_as_in_memory(biases, connectivity="post_hoc_RE")


def test_no_array_is_read_whole(small_chunks):
    class Watched:
        def __init__(self, array):
            self.array, self.shape, self.dtype, self.longest = array, array.shape, array.dtype, 0

        def __getitem__(self, rows):
            self.longest = max(self.longest, len(self.array[rows]))
            return self.array[rows]

    biases = [Watched(b) for b in BIASES]
    assert_as_in_memory(biases)
    assert 0 < max(b.longest for b in biases) < 400


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_memory_beyond_the_input_is_bounded(dtype):
    dtrajs, biases, _ = small_tram(1, n_ensembles=24, n_states=10, n_frames=20_000)
    biases = [b.astype(dtype) for b in biases]
    tracemalloc.start()
    revip.TRAM(solver=revip.SolverOptions(n_threads=2)).fit((dtrajs, biases))
    assert tracemalloc.get_traced_memory()[1] < 1.5 * sum(b.nbytes for b in biases)
    tracemalloc.stop()


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def on_workers(client):
    return client.persist([pytest.importorskip("dask.array").from_array(b, chunks=(700, 2)) for b in BIASES])


def test_dask_arrays_on_a_cluster(client):
    assert_as_in_memory(on_workers(client), connectivity="BAR_variance")


def test_a_cluster_as_joblibs_backend_gives_the_same_samples(client):
    import joblib

    alone = revip.bootstrap(revip.TRAM(), (DTRAJS, BIASES, TTRAJS), 4, seed=1)
    with joblib.parallel_config("dask"):
        np.testing.assert_array_equal(
            revip.bootstrap(revip.TRAM(), (DTRAJS, BIASES, TTRAJS), 4, seed=1).samples, alone.samples
        )


def test_a_worker_that_dies_during_a_fit_does_not_change_it(client):
    victims = list(client.run(os.getpid).values())[:1]

    class Killing:
        n = 0

        def __init__(self, total):
            self.close = self.set_description = lambda *_: None

        def update(self, _):
            if victims:
                os.kill(victims.pop(), 9)

    assert_as_in_memory(on_workers(client), progress=Killing)
    assert not victims


def test_the_log_likelihood_of_a_stacked_array_on_disk_is_deeptimes(tmp_path):
    zarr = pytest.importorskip("zarr")
    zarr.save(tmp_path / "all.zarr", np.array(BIASES))
    stacked = zarr.open(tmp_path / "all.zarr", mode="r")
    model = revip.TRAM().fit_fetch((DTRAJS, stacked, TTRAJS))
    expected = type(model).compute_log_likelihood(model, DTRAJS, BIASES)
    assert model.compute_log_likelihood(DTRAJS, stacked) == pytest.approx(expected, rel=1e-12)

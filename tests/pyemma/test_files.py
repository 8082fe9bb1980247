"""Saved files: several writers, failures and damage, both formats, and biases in any storage."""

import errno
import multiprocessing
import os
import pickle
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import deeptime_revip as revip
from deeptime_revip import pyemma
from deeptime_revip.pyemma import _locking, _stored_arrays, msm, thermo
from tests.problems import small_tram

DTRAJS, BIASES, TTRAJS = small_tram(0)
STORED = Path(__file__).parents[1] / "stored"
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
needs_numpy_2 = pytest.mark.skipif(np.lib.NumpyVersion(np.__version__) < "1.26.1", reason="it holds arrays of NumPy 2")
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded")


@pytest.fixture(scope="module")
def model():
    return msm.estimate_markov_model(DTRAJS, 1)


def test_a_file_holds_several_models(model, tmp_path):
    path = tmp_path / "models.pyemma"
    model.save(path)
    thermo.tram(TTRAJS, DTRAJS, BIASES, 1).save(path, model_name="tram")
    with pytest.raises(RuntimeError, match="overwrite"):
        model.save(path, model_name="tram")
    assert pyemma.load(path, "tram").nthermo == 3
    msm.bayesian_markov_model(DTRAJS, 1, nsamples=3).save(path, "tram", overwrite=True)
    assert len(pyemma.load(path, model_name="tram").samples) == 3
    np.testing.assert_array_equal(pyemma.load(path).P, model.P)
    with pytest.raises(ValueError, match="no model named 'other'"):
        pyemma.load(path, "other")


def test_a_failed_save_leaves_the_file_as_it_was(model, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    model.save(tmp_path / "file")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        model.save(tmp_path / "file", "second")
    assert (list(pyemma.list_models(tmp_path / "file")), os.listdir(tmp_path)) == (["default"], ["file"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "real PyEMMA"),
        (b"deeptime_revip models, format 3\n", "newer"),
        (b"deeptime_revip models, format 2\n", "cut short"),
        (b"deeptime_revip models, format 1\n", "cut short"),
        (b"1 2 3", "not a file of models"),
    ],
)
def test_other_files_are_named_and_never_overwritten(model, tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    for call in (pyemma.load, model.save):
        with pytest.raises(ValueError, match=message):
            call(tmp_path / "file")


@needs_numpy_2
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_file_of_each_format_opens_and_keeps_its_models(model, tmp_path, version):
    path = Path(shutil.copy(STORED / f"format-{version}.pyemma", tmp_path))
    assert path.read_bytes().startswith(b"deeptime_revip models, format %d\n" % version)
    before = pyemma.list_models(path)
    for _ in range(2):
        stored = pyemma.load(path, "chain")
        np.testing.assert_allclose(stored.pi, [0.4, 0.6])
        assert stored.dtrajs_full[0].tolist() == [0, 0, 1, 1, 1, 0]
        model.save(path, "new", overwrite=True)
    assert pyemma.list_models(path).items() > before.items()


def save_several(model, path, writer):
    for index in range(5):
        model.save(path, f"{writer} {index}")


@needs_fork
def test_every_save_of_many_processes_and_threads_is_kept(model, tmp_path):
    path = tmp_path / "file"
    processes = [
        multiprocessing.get_context("fork").Process(target=save_several, args=(model, path, k)) for k in range(8)
    ]
    for process in processes:
        process.start()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda writer: save_several(model, path, writer), "abcd"))
    for process in processes:
        process.join()
    assert len(pyemma.list_models(path)) == 60
    assert os.listdir(tmp_path) == ["file"]


def save_and_die(model, path, n_calls):
    """Killed before or after one of the calls into the operating system or the interpreter."""
    calls = iter(range(n_calls))

    def count(frame, event, _):
        is_ours = Path(frame.f_code.co_filename).name in ("_storage.py", "_locking.py", "pathlib.py", "_local.py")
        if is_ours and event == "c_call" and next(calls, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.setprofile(count)
    model.save(path, "killed")


@needs_fork
def test_a_writer_that_is_killed_at_any_moment_spoils_nothing(model, tmp_path):
    path = tmp_path / "file"
    model.save(path)
    before = path.read_bytes()
    left_behind = set()
    for n_calls in range(10_000):
        writer = multiprocessing.get_context("fork").Process(target=save_and_die, args=(model, path, n_calls))
        writer.start()
        writer.join()
        left_behind |= {Path(name).suffix for name in os.listdir(tmp_path)}
        assert path.read_bytes() == before or list(pyemma.list_models(path)) == ["default", "killed"]
        model.save(path, "next")
        assert os.listdir(tmp_path) == ["file"]
        path.write_bytes(before)
        if writer.exitcode == 0:
            break
    assert left_behind == {"", ".lock", ".partial"}


def test_a_disk_that_fills_up_while_it_is_written(model, tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / "file"
    model.save(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 100, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            model.save(path, "second")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["file"])


@needs_fork
def test_a_file_system_without_locks_still_saves_and_says_so(model, tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(_locking.fcntl, "flock", no_locks)
    with pytest.warns(UserWarning, match="has no locks"):
        model.save(tmp_path / "file")
    assert list(pyemma.list_models(tmp_path / "file")) == ["default"]


def loadable(path, names):
    """Those that load, and are then right. The others must be called damaged."""
    found = []
    for index, name in enumerate(names):
        try:
            assert pyemma.load(path, name).P[0, 1] == 0.1 * (index + 1)
            found.append(name)
        except ValueError as error:
            assert "damaged" in str(error)
    return found


def test_any_flipped_bit_costs_one_model_and_any_cut_those_behind_it(tmp_path):
    path = tmp_path / "file"
    for index, name in enumerate("abc"):
        leaving = 0.1 * (index + 1)
        msm.markov_model([[1 - leaving, leaving], [0.5, 0.5]]).save(path, name)
    whole = path.read_bytes()
    record_size = len(whole) // 3
    for place in {*range(130), *range(0, len(whole), 7), *range(record_size - 5, record_size + 110), len(whole) - 1}:
        record = place // record_size
        flipped = bytes([whole[place] ^ (1 << place % 8)])
        path.write_bytes(whole[:place] + flipped + whole[place + 1 :])
        assert loadable(path, "abc") == [name for name in "abc" if name != "abc"[record]], place
        path.write_bytes(whole[:place])
        assert loadable(path, "abc") == list("abc"[:record]), place
        with pytest.raises(ValueError, match="cut short"):
            pyemma.list_models(path)


def test_a_damaged_model_is_never_unpickled_nor_its_file_written_to(model, tmp_path, monkeypatch):
    path = tmp_path / "file"
    model.save(path)
    damaged = path.read_bytes()[:-9] + bytes(9)
    path.write_bytes(damaged)
    monkeypatch.setattr(pickle, "loads", None)
    for call in (pyemma.load, lambda path: model.save(path, "other")):
        with pytest.raises(ValueError, match="damaged"):
            call(path)
    assert path.read_bytes() == damaged


def stored(kind, array, folder, stack):
    if kind == "memmap":
        np.save(folder / "biases.npy", array)
        return np.load(folder / "biases.npy", mmap_mode="r")
    if kind == "zarr":
        pytest.importorskip("zarr").save(folder / "biases.zarr", array)
        return sys.modules["zarr"].open(folder / "biases.zarr", mode="r")
    file = stack.enter_context(pytest.importorskip("h5py").File(folder / "biases.h5", "w"))
    if kind == "h5py stack":
        return file.create_dataset("all", data=array)
    datasets = [file.create_dataset(str(k), data=part) for k, part in enumerate(array)]
    if kind == "h5py":
        return datasets
    arrays = [pytest.importorskip("dask.array").from_array(dataset, (100, 3)) for dataset in datasets]
    if kind == "cluster":
        client = pytest.importorskip("distributed").Client(processes=False, dashboard_address=None)
        return stack.enter_context(client).persist([sys.modules["dask.array"].from_array(part) for part in array])
    return arrays


@pytest.mark.parametrize("kind", ["memmap", "h5py", "h5py stack", "zarr", "dask", "cluster"])
def test_the_file_stands_alone_whatever_held_the_biases(tmp_path, kind):
    (tmp_path / "data").mkdir()
    with ExitStack() as stack:
        biases = stored(kind, np.array(BIASES), tmp_path / "data", stack)
        thermo.tram(TTRAJS, DTRAJS, biases, 1).save(tmp_path / "file", "tram")
        thermo.mbar(TTRAJS, DTRAJS, biases).save(tmp_path / "file", "mbar")
    shutil.rmtree(tmp_path / "data")
    expected = {"tram": thermo.tram(TTRAJS, DTRAJS, BIASES, 1), "mbar": thermo.mbar(TTRAJS, DTRAJS, BIASES)}
    for name, result in expected.items():
        loaded = pyemma.load(tmp_path / "file", name)
        np.testing.assert_allclose(loaded.pointwise_free_energies(), result.pointwise_free_energies(), atol=1e-8)


@pytest.mark.parametrize("kind", ["h5py", "h5py stack", "zarr", "dask"])
def test_biases_beyond_the_limit_stay_where_they_are(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(_stored_arrays, "_LARGEST_COPY", 1000)
    with ExitStack() as stack:
        result = thermo.tram(TTRAJS, DTRAJS, stored(kind, np.array(BIASES), tmp_path, stack), 1)
        result.save(tmp_path / "file")
        expected = result.pointwise_free_energies()
    assert BIASES[0][5].tobytes() not in (tmp_path / "file").read_bytes()
    np.testing.assert_allclose(pyemma.load(tmp_path / "file").pointwise_free_energies(), expected)
    if kind != "zarr":
        (tmp_path / "biases.h5").unlink()
        loaded = pyemma.load(tmp_path / "file")
        np.testing.assert_array_equal(loaded.f, result.f)
        with pytest.raises(ValueError, match="too large to be saved"):
            loaded.pointwise_free_energies()


def test_a_formula_of_coordinates_in_hdf5_saves_while_they_are_open(tmp_path):
    x = np.random.default_rng(0).normal(size=(3, 300)) + np.arange(3)[:, None]
    with ExitStack() as stack:
        result = thermo.mbar(TTRAJS, DTRAJS, revip.HarmonicBias(stored("h5py", x, tmp_path, stack), range(3), 1))
        result.save(tmp_path / "file")
        expected = result.pointwise_free_energies()
    np.testing.assert_allclose(pyemma.load(tmp_path / "file").pointwise_free_energies(), expected)
    with pytest.raises(ValueError, match="is closed"):
        result.save(tmp_path / "other")

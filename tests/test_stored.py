"""What a release stored keeps opening whole. ``tests/stored/write.py`` adds a release's files."""

import pickle

import numpy as np
import pytest

from deeptime_revip import pyemma
from tests.stored.kinds import KINDS, OnDisk  # noqa: F401  # stored pickles name OnDisk in this module
from tests.stored.write import FOLDER, read

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle", "ignore::deeptime_revip.SamplingWarning")
PICKLES = [
    pytest.param(name, payload, id=f"{file.name}-{name}")
    for file in sorted(FOLDER.glob("*.pickle.gz"))
    for name, payload in read(file).items()
]
SAVED = [
    pytest.param(name, file, id=f"{file.name}-{name}")
    for file in sorted(FOLDER.glob("[0-9]*.pyemma"))
    for name in pyemma.list_models(file)
]


def skip_if_numpy_is_too_old(payload):
    if b"numpy._core" in payload and np.lib.NumpyVersion(np.__version__) < "1.26.1":
        pytest.skip("this NumPy cannot read the arrays of NumPy 2")


@pytest.mark.parametrize(("name", "payload"), PICKLES)
def test_stored_objects_open_whole(name, payload):
    skip_if_numpy_is_too_old(payload)
    make, answer = KINDS[name]
    np.testing.assert_allclose(answer(pickle.loads(payload)), answer(make()), atol=1e-7)


@pytest.mark.parametrize(("name", "file"), SAVED)
def test_the_layers_saved_models_open_whole(name, file):
    skip_if_numpy_is_too_old(file.read_bytes())
    make, answer = KINDS[name]
    np.testing.assert_allclose(answer(pyemma.load(file, name)), answer(make()), atol=1e-7)

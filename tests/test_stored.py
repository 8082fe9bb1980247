"""What a release pickled keeps loading. To add this release's file, run ``python -m tests.test_stored``."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.pyemma import msm, thermo

from .problems import small_tram

FOLDER = Path(__file__).parent / "stored"
DATA = DTRAJS, BIASES, TTRAJS = small_tram(0, n_frames=80)


def fitted():
    chain = sparse.diags_array([2.0, 5.0, 2.0], offsets=[-1, 0, 1], shape=(800, 800))
    constrained = revip.MaximumLikelihoodMSM(lagtime=1, constraints=[revip.Population([0, 1], 0.4)])
    return {
        "msm": constrained.fit(DTRAJS),
        "tram": revip.TRAM(solver=revip.SolverOptions("direct")).fit(DATA),
        "sparse dtram": revip.DTRAM().fit_from_counts([chain, chain], np.zeros((2, 800))),
        "pyemma msm": msm.estimate_markov_model(DTRAJS, 1),
        "pyemma tram": thermo.tram(TTRAJS, DTRAJS, BIASES, 1, unbiased_state=1),
    }


def answers(objects):
    return [
        objects["msm"].fetch_model().transition_matrix,
        objects["tram"].fetch_model().compute_PMF(DTRAJS, BIASES, DTRAJS),
        revip.ensemble_msm(objects["sparse dtram"].fetch_model(), 1).stationary_distribution,
        objects["pyemma msm"].timescales(2),
        objects["pyemma tram"].msm.P,
        objects["pyemma tram"].pointwise_free_energies()[0],
    ]


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.pickle.gz")), ids=lambda file: file.name)
def test_stored_objects_open_whole_and_fit_again(file):
    stored = pickle.loads(gzip.decompress(file.read_bytes()))
    assert all(item.report.converged for item in stored.values())
    for old, new in zip(answers(stored), answers(fitted()), strict=True):
        np.testing.assert_allclose(old, new, atol=1e-7)
    assert stored["msm"].fit_fetch(DTRAJS).stationary_distribution[:2].sum() == pytest.approx(0.4)


if __name__ == "__main__":
    (FOLDER / f"{revip.__version__}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(fitted(), protocol=4)))

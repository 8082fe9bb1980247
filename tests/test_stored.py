"""What a release pickled keeps loading. To add this release's file, run ``python -m tests.test_stored``."""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from deeptime.markov import msm as host
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.pyemma import msm, thermo

from .problems import small_tram

FOLDER = Path(__file__).parent / "stored"
DATA = DTRAJS, BIASES, TTRAJS = small_tram(0, n_frames=80)
BIAS = np.arange(12.0).reshape(3, 4) % 3 / 4
CHAIN = sparse.csr_array(sparse.diags([2.0, 5.0, 2.0], [-1, 0, 1], shape=(800, 800)))


class OnDisk:
    """Stands in for a stacked HDF5 or Zarr array."""

    shape, dtype = np.shape(BIASES), np.dtype(float)

    def __getitem__(self, index):
        return np.array(BIASES)[index]


def registered_fit():
    with revip.registered():
        return host.MaximumLikelihoodMSM(lagtime=1).fit(DTRAJS)


def thermo_answer(result):
    return [*result.f, *result.f_therm, *result.models[1].pi, *result.pointwise_free_energies()[0]]


def kinetic_answer(result):
    return [*thermo_answer(result), *result.msm.P.ravel(), *result.count_matrices.ravel(), *result.msm.timescales(1)]


#: For each kind of object: how to make it, and what to ask of it.
KINDS = {
    "msm": (
        lambda: revip.MaximumLikelihoodMSM(lagtime=1, constraints=[revip.Population([0, 1], 0.4)]).fit(DTRAJS),
        lambda it: [it.fetch_model().transition_matrix, it.fit_fetch(DTRAJS).transition_matrix],
    ),
    "registered msm": (registered_fit, lambda it: [*it.fetch_model().timescales(), it.report.converged]),
    "tram": (
        lambda: revip.TRAM(solver=revip.SolverOptions("direct")).fit(DATA),
        lambda it: [it.fetch_model().compute_PMF(DTRAJS, BIASES, DTRAJS), it.fit_fetch(DATA).markov_state_energies],
    ),
    "dtram": (
        lambda: revip.DTRAM(constraints=[revip.FreeEnergyDifference(0, 1, 0.2)]).fit((DTRAJS, BIAS)),
        lambda it: [it.fetch_model().biased_conf_energies, it.fit_fetch((DTRAJS, BIAS)).biased_conf_energies],
    ),
    "sparse dtram": (
        lambda: revip.DTRAM().fit_from_counts([CHAIN, CHAIN], np.zeros((2, 800))),
        lambda it: revip.ensemble_msm(it.fetch_model(), 1).stationary_distribution,
    ),
    "bayesian": (
        lambda: revip.BayesianMSM(3, lagtime=1, seed=0).fit(DTRAJS),
        lambda it: [*it.fetch_model().prior.timescales(), len(it.fetch_model().samples), it.report.n_samples],
    ),
    "mbar": (
        lambda: revip.MBAR().fit(DATA),
        lambda it: [*it.fetch_model().compute_PMF(DTRAJS, BIASES, DTRAJS), *it.report.overlap[0]],
    ),
    "formulas": (
        lambda: [
            revip.HarmonicBias([[0.5, 2.0]], [0, 1], 3, period=2),
            revip.TemperatureBias([[1, 2]], [300, 400], 350),
        ],
        lambda it: [np.asarray(bias[0]) for bias in it],
    ),
    "report": (
        lambda: revip.MaximumLikelihoodMSM().fit_from_counts([[5, 2, 0], [1, 7, 0], [1, 0, 0]]).report,
        lambda it: [it.status == "converged", *it.dropped_states, it.history[0].step_length, "error" in repr(it)],
    ),
    "options": (lambda: revip.SolverOptions("schur", n_threads=3), lambda it: it.n_threads),
    "constraints": (
        lambda: [revip.Population([0, 1], upper=0.4), revip.FreeEnergyDifference(0, [1, 2], lower=1)],
        lambda it: [*it[0].bounds, *it[1].b],
    ),
    "warnings": (
        lambda: [
            kind("text")
            for kind in (
                revip.UndeterminedWarning,
                revip.DroppedStatesWarning,
                revip.BootstrapWarning,
                revip.ConvergenceError,
            )
        ],
        lambda it: [type(item) is getattr(revip, type(item).__name__) for item in it],
    ),
    "bootstrap": (
        lambda: revip.bootstrap(revip.TRAM(), DATA, 5, block_length=8, seed=0),
        lambda it: [*it.estimate, *it.n_finite, *(it.interval()[0] < it.interval()[1]), *(it.std > 0), it.n_blocks],
    ),
    "comparison": (
        lambda: revip.compare(revip.MaximumLikelihoodMSM(lagtime=1), DTRAJS),
        lambda it: [it.revip.log_likelihood, *it.revip.timescales, len(str(it).splitlines()), it.speedup > 0],
    ),
    "markov data": (lambda: revip.datasets.birth_death(6), lambda it: it.counts.toarray()),
    "umbrella data": (lambda: revip.datasets.double_well_umbrella(5, 3, 10), lambda it: it.bias_matrices),
    "temperature data": (lambda: revip.datasets.double_well_temperatures(5, 3, 10), lambda it: it.bias_matrices),
    "pyemma msm": (
        lambda: msm.estimate_markov_model(DTRAJS, 1),
        lambda it: [*it.timescales(2), *it.trajectory_weights()[0], *it.estimate(DTRAJS).pi],
    ),
    "pyemma pcca": (lambda: msm.estimate_markov_model(DTRAJS, 1).pcca(2), lambda it: np.sort(it.memberships)),
    "pyemma cktest": (
        lambda: msm.estimate_markov_model(DTRAJS, 1).cktest(2, np.eye(2)[[0, 0, 1, 1]], mlags=3),
        lambda it: [it.estimates, it.predictions],
    ),
    "pyemma its": (
        lambda: msm.its(DTRAJS, [1, 2], nits=2),
        lambda it: [*it.timescales.ravel(), *it.get_timescales(0), *it.lags, *it.models[1].pi, it.samples_available],
    ),
    "pyemma bayesian": (
        lambda: msm.bayesian_markov_model(DTRAJS, 1, nsamples=3),
        lambda it: [*it.pi, it.sample_mean("pi").sum(), len(it.samples)],
    ),
    "pyemma flux": (lambda: msm.tpt(msm.estimate_markov_model(DTRAJS, 1), [0], [3]), lambda it: it.net_flux),
    "pyemma wham": (lambda: thermo.wham(TTRAJS, DTRAJS, BIAS), thermo_answer),
    "pyemma mbar": (lambda: thermo.mbar(TTRAJS, DTRAJS, BIASES), thermo_answer),
    "pyemma mbar on disk": (lambda: thermo.mbar(TTRAJS, DTRAJS, OnDisk()), thermo_answer),
    "pyemma dtram": (lambda: thermo.dtram(TTRAJS, DTRAJS, BIAS, 1, unbiased_state=1), kinetic_answer),
    "pyemma tram": (lambda: thermo.tram(TTRAJS, DTRAJS, BIASES, 1, unbiased_state=1), kinetic_answer),
}


def stored_items():
    return [
        pytest.param(name, payload, id=f"{file.name}-{name}")
        for file in sorted(FOLDER.glob("*.pickle.gz"))
        for name, payload in pickle.loads(gzip.decompress(file.read_bytes())).items()
    ]


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize(("name", "payload"), stored_items() if __name__ != "__main__" else [])
def test_stored_objects_open_whole(name, payload):
    if b"numpy._core" in payload and np.lib.NumpyVersion(np.__version__) < "1.26.1":
        pytest.skip("this NumPy cannot read the arrays of NumPy 2")
    make, answer = KINDS[name]
    np.testing.assert_allclose(answer(pickle.loads(payload)), answer(make()), atol=1e-7)


if __name__ == "__main__":
    from tests.test_stored import KINDS as IMPORTED  # so that no pickle names __main__

    warnings.simplefilter("ignore")
    items = {name: pickle.dumps(make(), protocol=4) for name, (make, _) in IMPORTED.items()}
    (FOLDER / f"{revip.__version__}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(items, protocol=4)))

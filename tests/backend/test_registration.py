"""Registration, the command line, and deeptime's conventions."""

import inspect
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from deeptime.markov import TransitionCountModel, hmm
from deeptime.markov import msm as host
from deeptime.markov.tools.estimation import transition_matrix
from scipy import sparse

import deeptime_revip as revip
from deeptime_revip.backend.deeptime_host import patches
from deeptime_revip.backend.registry import Routed
from tests import real_data
from tests.host_plugin import forbid_sweeps
from tests.problems import random_counts, small_tram

COUNTS = random_counts(np.random.default_rng(0), 12, density=0.15)
DTRAJS = small_tram(0, n_states=6, n_frames=500)[0]


def python(*arguments, **keywords):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **keywords)


def current():
    return [
        inspect.getattr_static(owner, name, None) if isinstance(owner, type) else getattr(owner, name, None)
        for owner, name in patches()
    ]


def test_unregistering_restores_the_very_same_objects():
    before = current()
    revip.register(), revip.register()
    assert revip.is_registered()
    assert all(now is not then for now, then in zip(current(), before, strict=True))
    revip.unregister(), revip.unregister()
    assert not revip.is_registered()
    assert all(now is then for now, then in zip(current(), before, strict=True))


def test_the_context_restores_what_held_before():
    outer = revip.SolverOptions("direct")
    with revip.registered(outer):
        with pytest.raises(KeyError), revip.registered(revip.SolverOptions("minres")):
            assert host.MaximumLikelihoodMSM().fit(COUNTS).report.linear_solver == "minres"
            raise KeyError
        assert host.MaximumLikelihoodMSM().fit(COUNTS).report.linear_solver == "direct"
    assert not revip.is_registered()


def test_replacements_and_subclasses_keep_deeptimes_signatures():
    def shape(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    for (owner, name), patch in patches().items():
        if isinstance(patch, Routed):
            ours = [parameter for parameter in shape(patch.function) if parameter[0] != "target"]
            assert ours == shape(getattr(owner, name))
    for ours, theirs in ((revip.MaximumLikelihoodMSM, host.MaximumLikelihoodMSM), (revip.TRAM, host.TRAM)):
        assert shape(ours)[: len(shape(theirs))] == shape(theirs)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, sparse.coo_matrix])
@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.parametrize("pi", [None, np.arange(1.0, 13.0)])
def test_transition_matrix_keeps_its_containers(container, method, pi):
    expected = transition_matrix(container(COUNTS), reversible=True, mu=pi, method=method, maxerr=1e-13)
    with revip.registered():
        matrix = transition_matrix(container(COUNTS.astype(np.float32)), reversible=True, mu=pi, method=method)
    assert (type(matrix), matrix.dtype) == (type(expected), np.float64)
    assert abs(matrix - expected).max() < 1e-9
    assert ((matrix != 0) != (expected != 0)).sum() == 0


def test_transition_matrix_refuses_what_has_no_estimate():
    revip.register()
    with pytest.raises(AssertionError, match="strongly connected"):
        transition_matrix(np.triu(COUNTS), reversible=True)
    with pytest.raises(ValueError, match=r"zero at states \[0\]"):
        transition_matrix(COUNTS, reversible=True, mu=np.arange(12.0))


def test_augmented_models_stay_deeptimes_to_the_last_digit():
    def augmented():
        estimator = host.AugmentedMSMEstimator(np.arange(12.0)[:, None], np.array([5.0]), np.array([1.0]), maxiter=3)
        estimator.max_iter = estimator.maxiter  # deeptime 0.4.5 reads this misspelt name when it reaches the limit
        return estimator.fit_fetch(COUNTS)

    plain = augmented()
    revip.register()
    np.testing.assert_array_equal(augmented().transition_matrix, plain.transition_matrix)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: host.BayesianMSM(3, lagtime=1).fit_fetch(DTRAJS).samples[0],
        lambda: (
            host.BayesianMSM(3, stationary_distribution_constraint=np.ones(6) / 6, lagtime=1).fit_fetch(DTRAJS).prior
        ),
    ],
)
def test_other_estimators_never_reach_the_sweeps(fit, monkeypatch):
    forbid_sweeps(monkeypatch)
    with pytest.raises(RuntimeError, match="sweeps"):
        fit()
    revip.register()
    model = fit()
    flux = model.stationary_distribution[:, None] * model.transition_matrix
    np.testing.assert_allclose(flux, flux.T, atol=1e-8)


@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        (revip.MaximumLikelihoodMSM(constraints=[revip.Population(0, upper=0.01)]), COUNTS),
        (revip.DTRAM(solver=revip.SolverOptions("schur")), (DTRAJS, np.zeros((3, 6)))),
        (revip.TRAM(connectivity="post_hoc_RE"), small_tram(1)),
    ],
)
def test_estimators_follow_deeptimes_conventions(estimator, data):
    clone = type(estimator)(**estimator.get_params()).set_params(maxiter=77)
    model = clone.fit_fetch(data)
    loaded = pickle.loads(pickle.dumps(clone))
    assert (loaded.get_params(), loaded.report) == ({**estimator.get_params(), "maxiter": 77}, clone.report)
    assert b"deeptime_revip" not in pickle.dumps(model)


def test_deeptimes_own_estimator_pickles_without_the_plugin():
    with revip.registered():
        stored = pickle.dumps(host.MaximumLikelihoodMSM().fit(COUNTS))
    assert b"deeptime_revip" not in stored
    assert pickle.loads(stored).report.status == "converged"


def test_importing_changes_nothing_and_brings_no_extras():
    code = "import sys, deeptime_revip.pyemma, deeptime_revip as r\n"
    code += "print(r.is_registered(), {'dask', 'pyemma'} & set(sys.modules))"
    assert python("-c", code).stdout.strip() == "False set()"


@pytest.mark.parametrize("as_module", [False, True])
def test_the_launcher_runs_an_unchanged_script(tmp_path, as_module):
    (tmp_path / "sibling.py").write_text("LINK = 5, 1")
    (tmp_path / "script.py").write_text(
        "import sys, numpy as np, sibling\n"
        "from deeptime.markov.msm import MaximumLikelihoodMSM\n"
        "counts = np.kron(np.eye(2), np.full((2, 2), 1e8))\n"
        "counts[1, 2], counts[2, 1] = sibling.LINK\n"
        "pi = MaximumLikelihoodMSM().fit_fetch(counts).stationary_distribution\n"
        "print(__name__, sys.argv[1:], round(pi[:2].sum(), 4))\n"
        "sys.exit(3)\n"
    )
    target = ["-m", "script"] if as_module else [tmp_path / "script.py"]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    result = python("-m", "deeptime_revip", *target, "-m", "x", cwd=tmp_path if as_module else None, env=environment)
    assert (result.stdout.strip(), result.returncode) == ("__main__ ['-m', 'x'] 0.1667", 3)


def test_the_launcher_names_a_missing_script():
    result = python("-m", "deeptime_revip", "absent.py")
    assert (result.returncode, result.stderr.splitlines()[0]) == (2, "absent.py: no such file")


def test_a_hidden_model_of_real_alanine_is_unchanged(data_folder):
    dtrajs, lag = real_data.alanine(data_folder)
    start = hmm.init.discrete.metastable_from_data(dtrajs, 3, lag)
    expected = hmm.MaximumLikelihoodHMM(start, lagtime=lag, maxit=5).fit_fetch(dtrajs)
    revip.register()
    model = hmm.MaximumLikelihoodHMM(start, lagtime=lag, maxit=5).fit_fetch(dtrajs)
    np.testing.assert_allclose(
        model.transition_model.transition_matrix, expected.transition_model.transition_matrix, atol=1e-9
    )


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csr_array])
def test_sparse_count_models_keep_their_kind_of_container(container):
    counts = container(COUNTS)
    with revip.registered():
        model = host.MaximumLikelihoodMSM(sparse=True).fit_fetch(TransitionCountModel(counts, "effective"))
    assert model.count_model.count_matrix_histogram().shape == counts.sum(axis=1).shape

"""The reversible MSM, through our estimator and through deeptime's when registered."""

import pickle
import tracemalloc

import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import MarkovStateModelCollection, MaximumLikelihoodMSM
from deeptime.markov.tools.estimation import transition_matrix
from deeptime.util.exceptions import NotConvergedWarning
from scipy import sparse
from scipy.optimize import nnls

import deeptime_revip as revip
from tests import real_data
from tests.oracles import assert_reversible, dense, log_likelihood
from tests.problems import SOLVERS, random_counts, solver_name, tree_counts


@pytest.fixture(params=["ours", "registered"])
def make(request):
    if request.param == "ours":
        return revip.MaximumLikelihoodMSM
    revip.register()
    return MaximumLikelihoodMSM


def fitted(make, counts, **keywords):
    model = make(**keywords).fit_from_counts(counts).fetch_model()
    assert type(model) is MarkovStateModelCollection
    assert_reversible(model.transition_matrix, model.stationary_distribution)
    return model


def test_a_steep_chain(make):
    counts = 10 * np.eye(20) + 10 * np.eye(20, k=1) + np.eye(20, k=-1)
    model = fitted(make, counts)
    np.testing.assert_allclose(model.transition_matrix, counts / counts.sum(axis=1, keepdims=True), rtol=1e-10)
    assert 1e-19 < model.stationary_distribution[0] < 2e-19


def test_a_weak_link_between_heavy_basins(make):
    counts = np.kron(np.eye(2), np.full((2, 2), 1e8))
    counts[1, 2], counts[2, 1] = 5, 1
    assert fitted(make, counts).stationary_distribution[:2].sum() == pytest.approx(1 / 6, rel=1e-7)


@pytest.mark.parametrize("options", SOLVERS, ids=solver_name)
@pytest.mark.parametrize("maxerr", [1e-3, 1e-8, 1e-15])
def test_maxerr_bounds_the_error_on_trees(options, maxerr):
    for seed in range(6):
        counts, exact = tree_counts(np.random.default_rng(seed), 3 + 5 * seed)
        model = fitted(revip.MaximumLikelihoodMSM, counts, solver=options, maxerr=maxerr)
        assert np.abs(np.log(model.stationary_distribution) - exact).max() <= max(maxerr, 1e-11)
        assert (model.transition_matrix[counts + counts.T == 0] == 0).all()


@pytest.mark.parametrize("heavy", [1e2, 1e8, 1e14])
@pytest.mark.parametrize("size", [30, 400])
def test_basins_with_circulating_counts_joined_by_one_link(size, heavy):
    """Across a bridge the optimum has ``pi_a / pi_b = (c_ba / c_b) / (c_ab / c_a)``, whatever the basins hold."""
    rng = np.random.default_rng(0)
    basins = [np.round(heavy * random_counts(rng, size, 12 / size)) for _ in range(2)]
    counts = sparse.block_diag(basins).tolil()
    counts[0, size], counts[size, 0] = 7, 2
    pi = fitted(revip.MaximumLikelihoodMSM, counts, sparse=True).stationary_distribution
    totals = np.asarray(counts.sum(axis=1)).ravel()
    assert pi[0] / pi[size] == pytest.approx((2 / totals[size]) / (7 / totals[0]), rel=1e-8)


@pytest.mark.filterwarnings("ignore::deeptime_revip.InputWarning")
def test_a_link_beyond_floating_point_is_not_reported_as_converged():
    with pytest.warns(NotConvergedWarning):
        revip.MaximumLikelihoodMSM().fit(np.array([[5e4, 1e-14, 0], [1e-3, 10, 1e-200], [0, 3, 0]]))


@pytest.mark.parametrize("options", SOLVERS, ids=solver_name)
@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize(("size", "diagonal"), [(6, False), (12, True), (150, False)])
def test_agrees_with_converged_deeptime(options, fixed, size, diagonal):
    rng = np.random.default_rng(size)
    counts, pi = random_counts(rng, size, 4 / size, diagonal), rng.dirichlet(np.ones(size)) if fixed else None
    expected = transition_matrix(counts, reversible=True, mu=pi, maxerr=1e-12)
    model = fitted(revip.MaximumLikelihoodMSM, counts, stationary_distribution_constraint=pi, solver=options)
    np.testing.assert_allclose(model.transition_matrix, expected, atol=1e-8)
    assert (model.transition_matrix[expected < 1e-9] == 0).all()


@pytest.mark.parametrize("offset", [1e-2, 1e-7, 1e-11, 0.0])
def test_a_nearly_degenerate_fixed_distribution(make, offset):
    pi = np.array([0.5 + offset, 0.5 - offset])
    matrix = fitted(make, np.array([[0, 5], [5, 0]]), stationary_distribution_constraint=pi).transition_matrix
    np.testing.assert_allclose(matrix, [[1 - pi[1] / pi[0], pi[1] / pi[0]], [1, 0]], rtol=0, atol=1e-12)
    assert matrix[1, 1] == 0


def test_rough_counts_with_fixed_distributions_meet_the_optimality_conditions():
    """With ``x_i = c_ii / p_ii``, or 0 where ``p_ii > 0 = c_ii``, ``s_ij = flux_ij (x_i / pi_i + x_j / pi_j)``."""
    for seed in range(40):
        rng = np.random.default_rng(seed)
        counts, _ = tree_counts(rng, 8, decades=3)
        counts[0, 7] += seed % 2
        pi = 10 ** rng.uniform(-(seed % 5), 0, 8)
        model = fitted(revip.MaximumLikelihoodMSM, counts, stationary_distribution_constraint=pi)
        matrix, both = model.transition_matrix, counts + counts.T
        i, j = np.nonzero(np.triu(both))
        system = (np.eye(8)[i] * matrix[i, j, None] + np.eye(8)[j] * matrix[j, i, None]) / both[i, j, None]
        system = system[:, (matrix.diagonal() == 0) | (counts.diagonal() > 0)]
        assert nnls(system / system.max(axis=0), np.ones(i.size))[1] < 1e-8


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("maxiter", [1, 2])
def test_an_unconverged_model_is_still_reversible(make, fixed, maxiter):
    rng = np.random.default_rng(5)
    pi = rng.dirichlet(np.ones(15)) if fixed else None
    with pytest.warns(NotConvergedWarning):
        fitted(make, tree_counts(rng, 15)[0], maxiter=maxiter, stationary_distribution_constraint=pi)


@pytest.mark.parametrize("allow_disconnected", [False, True])
def test_a_counted_state_without_probability_is_left_out(make, allow_disconnected):
    counts = random_counts(np.random.default_rng(6), 4, density=1)
    estimator = make(
        stationary_distribution_constraint=np.array([0.5, 0.3, 0.2, 0]), allow_disconnected=allow_disconnected
    )
    with pytest.warns(revip.DroppedStatesWarning, match=r"\[3\]"):
        model = estimator.fit_fetch(counts)
    assert (model.state_symbols().tolist(), estimator.report.dropped_states) == ([0, 1, 2], (3,))
    revip.unregister()
    expected = transition_matrix(counts[:3, :3], reversible=True, mu=np.array([0.5, 0.3, 0.2]), maxerr=1e-13)
    np.testing.assert_allclose(model.transition_matrix, expected, atol=1e-10)


def untidy(counts):
    """Every count split in two entries that overflow their type when added, and some stored zeros."""
    rows, columns = np.tile(np.indices(counts.shape).reshape(2, -1), 2)
    halves = np.concatenate((counts.ravel() // 2, counts.ravel() - counts.ravel() // 2))
    return sparse.coo_matrix((halves.astype(np.int8), (rows, columns)), shape=counts.shape)


def untidy_csr(counts):
    entries = untidy(counts)
    order = np.argsort(entries.row, kind="stable")
    return sparse.csr_array((entries.data[order], entries.col[order], 2 * len(counts) * np.arange(len(counts) + 1)))


def read_only(counts):
    return np.broadcast_to(counts, counts.shape)


FORMS = [np.ndarray.tolist, np.asfortranarray, read_only, untidy, untidy_csr, lambda c: c * 1e-11, lambda c: c * 1e30]
FORMS += [
    getattr(sparse, f"{name}_{kind}")
    for name in ("csr", "csc", "coo", "lil", "dok", "bsr")
    for kind in ("array", "matrix")
]
FORMS += [
    lambda c, dtype=dtype: c.astype(dtype) for dtype in (np.uint8, np.int16, np.float16, np.float32, np.longdouble)
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [5, 70])
def test_counts_in_any_form(make, form, size):
    counts = random_counts(np.random.default_rng(7), size)
    given = form(counts)
    before = pickle.dumps(given)
    np.testing.assert_allclose(
        fitted(make, given).transition_matrix, fitted(make, counts).transition_matrix, atol=1e-10
    )
    assert pickle.dumps(given) == before


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        ([[1, -2], [1, 1]], "negative count .* from state 0 to state 1"),
        ([[1, 1], [np.nan, 1]], "NaN .* from state 1 to state 0"),
        ([[1, 1], [1, np.inf]], "infinite"),
        ([[1, 1, 1], [1, 1, 1]], "square"),
        ([[0, 0], [0, 0]], "None of the strongly connected sets"),
    ],
)
def test_bad_counts_name_their_cause(make, container, counts, cause):
    with pytest.raises(ValueError, match=cause):
        make().fit_from_counts(container(np.array(counts)))


@pytest.mark.parametrize(
    ("pi", "cause"), [([0.5, 0.25, 0.25], "length 2"), ([-0.5, 1], "negative"), ([2, 1], r"\[0, 1\]"), ([0, 0], "zero")]
)
def test_bad_distributions_name_their_cause(make, pi, cause):
    with pytest.raises(ValueError, match=cause):
        make(stationary_distribution_constraint=pi).fit(np.ones((2, 2)))


SCATTERED = np.zeros((10, 10))
SCATTERED[:2, :2], SCATTERED[3:6, 3:6] = [[5, 2], [1, 7]], [[4, 2, 1], [3, 9, 2], [2, 1, 8]]
SCATTERED[7, 7], SCATTERED[8, 0], SCATTERED[8, 9], SCATTERED[9, 8] = 3, 2, 1, 4


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"use_lcc": True},
        {"allow_disconnected": True},
        {"connectivity_threshold": 2},
        {"stationary_distribution_constraint": np.arange(1, 11) / 55},
        {"reversible": False, "use_lcc": True, "connectivity_threshold": 2},
    ],
)
@pytest.mark.parametrize("counts", [SCATTERED, np.pad([[4.0]], (0, 9))])
def test_empty_states_and_disconnected_sets_are_as_in_deeptime(make, counts, keywords):
    model = make(**keywords).fit_fetch(counts)
    revip.unregister()
    expected = MaximumLikelihoodMSM(maxerr=1e-14, **keywords).fit_fetch(counts)
    assert model.n_connected_msms == expected.n_connected_msms
    for k in range(model.n_connected_msms):
        model.select(k), expected.select(k)
        np.testing.assert_array_equal(model.state_symbols(), expected.state_symbols())
        np.testing.assert_array_equal(model.count_model.count_matrix, expected.count_model.count_matrix)
        np.testing.assert_allclose(model.transition_matrix, expected.transition_matrix, atol=1e-7)
        np.testing.assert_allclose(model.stationary_distribution, expected.stationary_distribution, atol=1e-7)


@pytest.mark.parametrize("pi", [None, np.arange(1, 11) / 55])
def test_allow_disconnected_takes_sparse_integer_counts(make, pi):
    keywords = {"allow_disconnected": True, "stationary_distribution_constraint": pi}
    model = make(sparse=True, **keywords).fit_fetch(sparse.csr_array(SCATTERED.astype(int)))
    assert model.sparse
    np.testing.assert_allclose(dense(model.transition_matrix), make(**keywords).fit_fetch(SCATTERED).transition_matrix)
    np.testing.assert_allclose(
        model.stationary_distribution @ model.transition_matrix, model.stationary_distribution, atol=1e-12
    )


@pytest.mark.parametrize("mode", ["sliding", "sliding-effective", "sample", "effective"])
def test_trajectories_are_counted_as_in_deeptime(make, mode):
    rng = np.random.default_rng(8)
    dtrajs = [rng.integers(5, size=size) for size in (200, 2, 101)]
    counts = make(lagtime=3).fit_fetch(dtrajs, count_mode=mode).count_model
    expected = TransitionCountEstimator(3, mode).fit_fetch(dtrajs, n_jobs=1)
    np.testing.assert_allclose(counts.count_matrix, expected.count_matrix)
    np.testing.assert_array_equal(counts.state_histogram, expected.state_histogram)
    assert (counts.lagtime, counts.counting_mode) == (3, mode)


@pytest.mark.parametrize(("label", "cause"), [(2_000_000_000, "stray label"), (1_000_000, "sparse=True")])
def test_a_stray_label_is_refused_before_any_large_allocation(make, label, cause):
    tracemalloc.start()
    with pytest.raises(ValueError, match=cause):
        make(lagtime=1).fit([np.array([0, 1, 0, label, 1])])
    assert tracemalloc.get_traced_memory()[1] < 1e6
    tracemalloc.stop()


def test_a_large_sparse_chain_is_exact():
    counts = revip.datasets.birth_death(100_000).counts
    matrix = revip.MaximumLikelihoodMSM(sparse=True).fit_fetch(counts).transition_matrix
    assert abs(matrix - counts / 10_000).max() < 1e-10
    with pytest.raises(ValueError, match=r"schur-direct.*limit"):
        revip.MaximumLikelihoodMSM(sparse=True, solver=revip.SolverOptions("schur-direct")).fit(counts)


def test_real_alanine_matches_converged_deeptime(data_folder):
    dtrajs, lag = real_data.alanine(data_folder)
    counts = TransitionCountEstimator(lag, "sliding").fit_fetch(dtrajs).submodel_largest()
    expected = MaximumLikelihoodMSM(maxerr=1e-14).fit_fetch(counts)
    model = revip.MaximumLikelihoodMSM(lagtime=lag).fit_fetch(dtrajs)
    np.testing.assert_allclose(model.stationary_distribution, expected.stationary_distribution, rtol=1e-8)
    np.testing.assert_allclose(model.timescales(3), expected.timescales(3), rtol=1e-8)


def test_real_alanine_with_a_given_distribution(data_folder):
    dtrajs, lag, pi = real_data.alanine_given_pi(data_folder)
    counts = TransitionCountEstimator(lag, "sliding", n_states=pi.size).fit_fetch(dtrajs)
    model = fitted(revip.MaximumLikelihoodMSM, counts, stationary_distribution_constraint=pi)
    inside = model.count_model.count_matrix
    expected = transition_matrix(inside, reversible=True, mu=model.stationary_distribution, maxerr=1e-11)
    np.testing.assert_allclose(model.transition_matrix, expected, atol=1e-8)
    assert log_likelihood(inside, model.transition_matrix) == pytest.approx(log_likelihood(inside, expected), abs=1e-6)


@pytest.mark.parametrize("size", [30, 450])
def test_a_dense_model_is_the_one_that_deeptime_would_build(size):
    counts = random_counts(np.random.default_rng(0), size, density=0.05)
    ours, theirs = revip.MaximumLikelihoodMSM().fit_fetch(counts), MaximumLikelihoodMSM().fit_fetch(counts)
    stored = pickle.loads(pickle.dumps(ours))  # without the methods that ours carries
    for mine, other in ((stored, theirs), (ours.count_model, theirs.count_model)):
        assert {k: type(v) for k, v in vars(mine).items()} == {k: type(v) for k, v in vars(other).items()}
    np.testing.assert_array_equal(ours.count_model.count_matrix, counts)
    assert not np.shares_memory(ours.count_model.count_matrix, counts)
    np.testing.assert_allclose(ours.eigenvalues(), theirs.eigenvalues(), atol=1e-6)
    ours.select(0)
    assert not ours.sparse

"""The shortcut for the potentials of a few ensembles gives what the loop gives, or leaves them to it."""

import numpy as np
import pytest
from scipy.special import logsumexp

import deeptime_revip as revip
from deeptime_revip.mbar.few_frames import fit_few_frames
from deeptime_revip.solver.loop import Settings
from tests.mbar.potentials import wells

SETTINGS = Settings(100, 1e-8, revip.SolverOptions())


def windows(sizes, spacing=1.0):
    """In any order, with a large constant for each frame and for each ensemble."""
    rng, centres = np.random.default_rng(0), spacing * np.arange(len(sizes))
    x = rng.permutation(np.repeat(centres, sizes) + rng.normal(size=sum(sizes)))
    constants = 100 * rng.normal(size=x.size) + 900 * rng.normal(size=(centres.size, 1))
    return 0.5 * (x - centres[:, None]) ** 2 + constants, np.array(sizes)


@pytest.mark.parametrize(
    ("sizes", "is_taken"),
    [
        ([1000, 1000], True),
        ([3, 900, 40], True),
        ([200] * 8, True),
        ([25_000] * 2, True),
        ([25_001] * 2, False),
        ([500, 0, 500], True),
        ([0, 500], True),
    ],
)
def test_the_model_and_the_report_are_those_of_the_loop(sizes, is_taken):
    u_kn, sizes = windows(sizes, 0.7)
    given = u_kn.copy()
    assert (fit_few_frames(u_kn, sizes, SETTINGS) is not None) == is_taken
    quick = revip.MBAR().fit_from_potentials(u_kn, sizes)
    loop = revip.MBAR(solver=revip.SolverOptions("direct")).fit_from_potentials(u_kn, sizes)
    for name, value in vars(loop.model).items():
        np.testing.assert_allclose(getattr(quick.model, name), value, rtol=0, atol=1e-8)
    np.testing.assert_allclose(quick.report.effective_frames, loop.report.effective_frames, rtol=1e-8)
    assert quick.report.converged and quick.report.error <= 1e-8
    np.testing.assert_array_equal(u_kn, given)

    energies = quick.model.therm_state_energies
    log_weights = -u_kn - logsumexp(energies[:, None] - u_kn, b=sizes[:, None], axis=0)
    np.testing.assert_allclose(-logsumexp(log_weights, axis=1), energies, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("n_ensembles", "is_taken"), [(48, True), (49, False)])
def test_its_start_follows_a_long_row_of_ensembles(n_ensembles, is_taken):
    sizes = np.full(n_ensembles, 40)
    assert (fit_few_frames(wells(sizes)[0], sizes, SETTINGS) is not None) == is_taken


def test_too_little_overlap_still_warns():
    u_kn, sizes = windows([300, 300], spacing=6.0)
    assert fit_few_frames(u_kn, sizes, SETTINGS) is not None
    with pytest.warns(revip.ReweightingWarning, match="overlap too little"):
        revip.MBAR().fit_from_potentials(u_kn, sizes)
    assert fit_few_frames(*windows([300, 300], spacing=9.0), SETTINGS) is None


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("ensemble", [0, 1])
def test_what_is_not_finite_is_left_to_the_loop(value, ensemble):
    u_kn, sizes = windows([50, 50])
    u_kn[ensemble, 7] = value
    assert fit_few_frames(u_kn, sizes, SETTINGS) is None


@pytest.mark.parametrize("clash", [1e13, 1e18])
@pytest.mark.parametrize("ensemble", [0, 1])
def test_a_clash_takes_no_digits_from_the_other_ensembles(clash, ensemble):
    """As in the coupled state of an alchemical path, on frames of the decoupled one."""
    u_kn, _ = wells([200] * 4)
    u_kn[ensemble, 700:750] = 1e3
    expected = revip.MBAR().fit((u_kn, [200] * 4)).model.therm_state_energies
    u_kn[ensemble, 700:750] = clash
    found = revip.MBAR().fit((u_kn, [200] * 4)).model.therm_state_energies
    np.testing.assert_allclose(found, expected, atol=1e-9)

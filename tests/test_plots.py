"""The plots."""

import numpy as np
import pytest

import deeptime_revip as revip
from tests.problems import random_counts, small_tram

COUNTS = random_counts(np.random.default_rng(0), 6)
DATA = small_tram(0, swap_every=20)


def test_plots_draw_the_data_on_the_given_axes():
    first, second, third = pytest.importorskip("matplotlib.figure").Figure().subplots(1, 3)
    comparison, errors = (
        revip.compare(revip.MaximumLikelihoodMSM(), COUNTS),
        revip.bootstrap(revip.TRAM(), DATA, 5, seed=0),
    )
    assert revip.plot_convergence(comparison, "time", ax=first) is first
    assert (first.get_xlabel(), first.lines[1].get_ydata()[-1]) == ("time (s)", comparison.deeptime.error)
    assert revip.plot_free_energy(errors, ax=second) is second
    assert (second.get_ylabel(), len(second.collections)) == ("free energy (kT)", 1)
    np.testing.assert_array_equal(second.lines[0].get_ydata(), errors.estimate)
    assert revip.plot_overlap(revip.TRAM().fit_fetch(DATA), ax=third) is third
    np.testing.assert_allclose(third.images[0].get_array().diagonal(), 1)

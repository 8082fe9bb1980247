"""Each safeguard is switched off here, and some fit must then fail, or take far more work.

What only saves time is in ``benchmarks/safeguards.py``.
"""

import warnings
from functools import partial

import numpy as np
import pytest

from .cases import (
    banded,
    capped,
    constrained,
    deep_tree,
    far_dtram,
    far_mbar,
    framed,
    in_windows,
    sparse_cells,
    to_round_off,
)

#: So many times the work is far more.
FAR_MORE = 1.3


def steps(report):
    return report.iterations


def iterations(report):
    return sum(iteration.linear_iterations for iteration in report.history)


def methods(report):
    return len({iteration.linear_solver for iteration in report.history})


def nothing(*arguments, **keywords):
    return 0.0


def by(solver, fit):
    return partial(fit, solver=solver)


#: For each safeguard: what switches it off, the fit, its seeds, and the work that is counted. A rough fit's way depends
#: on the processor's rounding, so there are several seeds, of which one must show the need.
SAFEGUARDS = {
    "solver.newton._with_raised_multipliers": (lambda point, expected: point, banded, [26, 56], steps),
    "solver.newton._in_logarithm": (nothing, banded, [126, 51], steps),
    "solver.newton._lower_aim": (nothing, banded, [2407], steps),
    "solver.newton._DEGENERACY": (np.inf, sparse_cells, [0], steps),
    "solver.newton._LINK_REGULARISATION": (0.0, by("schur", banded), [12, 40, 86, 7], steps),
    "solver.newton._FAR_RESIDUAL": (np.inf, far_mbar, [27, 35, 3], steps),
    "solver.newton._STEP_PER_RESIDUAL": (np.inf, by("gmres", banded), [8, 19, 10], steps),
    "solver.newton.Conditions.is_linear": (lambda *arguments: True, banded, [19, 48], steps),
    "solver.control._SHORTEST_TAIL_STEP": (np.inf, to_round_off, [8, 20], steps),
    "solver.control._NARROWING": (1.0, banded, [63, 55], steps),
    "solver.control._WIDEST_RADIUS": (0.0, far_dtram, [10, 22], steps),
    "solver.control._BLOCKED_LENGTH": (0.0, far_dtram, [0, 7], steps),
    "solver.control._MAX_RESTARTS": (0, far_mbar, [9, 11], steps),
    "solver.control._OVERRUN": (np.inf, capped, [15, 1], steps),
    "solver.constraints._SOFTENING": (0.0, constrained, [373, 250, 321, 471], steps),
    "solver.linear.bordered._RIDGE": (0.0, constrained, [249, 242], iterations),
    "solver.linear.iterative._SHORT_STEP": (np.inf, by("minres", constrained), [70, 91, 4], steps),
    "solver.linear.patches._SOFT": (np.inf, in_windows, [40], iterations),
    "solver.linear.patches._STIFF": (np.inf, sparse_cells, [0, 1, 3], iterations),
    "solver.linear.preconditioners._ROUNDING": (0.0, by("schur-direct", banded), [12, 10, 40, 32], methods),
    "solver.linear.preconditioners._PROBED_RANGE": (np.inf, by("schur probing", deep_tree), range(12), steps),
    "solver.linear.route._KEPT_VECTORS": (0, by("schur probing", deep_tree), range(3), iterations),
    "solver.linear.substitution.stiffness": (nothing, by("gmres", framed), [125, 43, 51], iterations),
    "linalg.krylov._LINEAR_FORCING": (np.inf, in_windows, [40], steps),
    "linalg.krylov._QUADRATIC_FORCING": (np.inf, by("gmres", banded), [18, 30], steps),
}


def work_unless_wrong(fit, seed, work):
    try:
        report = fit(seed)
    except AssertionError:  # the fit's own check of its answer
        return np.inf
    return work(report) if report.converged else np.inf


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_some_fit_needs_the_safeguard(name, monkeypatch):
    switched_off, fit, seeds, work = SAFEGUARDS[name]
    warnings.simplefilter("ignore")
    reports = [fit(seed) for seed in seeds]
    assert all(report.converged for report in reports)
    monkeypatch.setattr(f"deeptime_revip.{name}", switched_off)
    pairs = zip(seeds, reports, strict=True)
    assert any(work_unless_wrong(fit, seed, work) > FAR_MORE * work(report) for seed, report in pairs)

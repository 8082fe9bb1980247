"""How long a fixed-point solver needs to come within 1e-6 kT. Runs in every environment, so it needs only NumPy."""

from time import perf_counter

import numpy as np

GOAL = 1e-6


def distance(energies, optimum):
    """Half the spread of the difference, over the entries at which the optimum is finite."""
    known = np.isfinite(optimum)
    return float(np.ptp(np.asarray(energies)[known] - optimum[known]) / 2)


def time_to_goal(run, optimum, budget):
    """``run(sweeps, push)`` gives the energies after so many sweeps: from a cold start, or with ``push`` from the
    optimum displaced by that many kT along the direction in which the cold start was last wrong.

    If the goal lies beyond the budget, the rate of convergence is measured near the optimum and extrapolated. Fast
    modes add to that rate, and set-up is not counted, so the result favours the peer.
    """

    def measured(sweeps, push=None):
        began = perf_counter()
        error = distance(run(sweeps, push), optimum)
        return perf_counter() - began, error

    first, extra = measured(1)[0], 3
    while (longer := measured(1 + extra)[0]) < first + 0.05 * budget:
        extra *= 4
    sweep = (longer - first) / extra
    sweeps = max(int(budget / sweep), 24)
    error = measured(sweeps)[1]
    if error < GOAL:
        low, high = 0, sweeps
        while high - low > 0.1 * high + 1:
            middle = (low + high) // 2
            low, high = (low, middle) if measured(middle)[1] < GOAL else (middle, high)
        return {"sweep": sweep, "seconds": high * sweep, "mark": "", "error": error}
    push = min(0.1 / error, 1.0)
    early, late = measured(sweeps // 2, push)[1], measured(sweeps, push)[1]
    rate = np.log(early / late) / (sweeps - sweeps // 2)
    if not rate > 0:  # too few sweeps to settle after the push, so the cold start's rate has to do
        rate = np.log(measured(sweeps // 2)[1] / error) / (sweeps - sweeps // 2)
    if not rate > 0:
        return {"sweep": sweep, "seconds": sweeps * sweep, "mark": ">", "error": error}
    return {"sweep": sweep, "seconds": (sweeps + np.log(error / GOAL) / rate) * sweep, "mark": "~", "error": error}


class Displacement:
    """Remembers where the last cold start ended, to push the optimum towards it."""

    def __init__(self, optimum):
        self.optimum, self.direction = optimum, 0.0

    def start(self, push):
        return np.where(np.isfinite(self.optimum), self.optimum + push * self.direction, self.optimum)

    def note(self, energies, push):
        if push is None:
            with np.errstate(invalid="ignore"):
                self.direction = np.nan_to_num(energies - self.optimum, posinf=0.0, neginf=0.0)

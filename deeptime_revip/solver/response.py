"""How an optimum moves with its data, to first order: one solve with the last Newton matrix for each change."""

from dataclasses import replace

import numpy as np

from ..numerics.arrays import Floats, sum_by
from ..numerics.threads import serial_blas
from .linear.choice import repeated_solver
from .loop import Solution
from .options import SolverOptions
from .point import Point

_LEAST_X = 0.02  # of what it was, where the step would take x past its bound
_LONG = 0.5  # kT across a link, as the root mean square over the changes
_NEGLIGIBLE = 0.02  # of the data
_CORRECTIONS = 40


class Response:
    """Changes come as columns: ``totals`` of each node's ``Q``, and ``nets`` of its ``Q - counts``, at fixed ``u``."""

    def __init__(self, solution: Solution, options: SolverOptions, n_solves: int) -> None:
        self.point, self.program, self.limits = solution.point, solution.conditions.program, solution.conditions.limits
        system = solution.conditions.matrix()
        if self.program.vary_y:  # what the data leave open stays where it is
            system = replace(system, y_excess=system.y_excess + self.program.unit * (solution.islands > 0))
        with serial_blas(), np.errstate(all="ignore"):
            self._solver = repeated_solver(system, options, n_solves)

    def _solve(self, b_x: Floats, b_y: Floats) -> tuple[Floats, Floats]:
        program = self.program
        with serial_blas(), np.errstate(all="ignore"):
            xi, dy = self._solver(b_x if program.vary_x else b_x[:0], b_y if program.vary_y else b_y[:0])
        return xi if program.vary_x else 0.0 * b_x, dy if program.vary_y else 0.0 * b_y

    def steps(self, totals: Floats, nets: Floats) -> tuple[Floats, Floats]:
        """``dx / x`` and ``dy``."""
        program = self.program
        b_y = -np.array([sum_by(program.owner, column, program.n_y) for column in nets.T]).T
        return self._solve(totals, b_y)

    def probes(self, count: int) -> tuple[Floats, Floats]:
        """For some random averages of the unknowns, as rows: how much each total, and each net, moves them."""
        program, rng = self.program, np.random.default_rng(0)
        volume = program.y_volume if program.vary_y else program.volume
        forces = rng.standard_normal((volume.size, count)) * volume[:, None]
        forces -= np.outer(volume, forces.sum(axis=0)) / volume.sum()
        xi, dy = self._solve(*((np.zeros((program.owner.size, count)), forces) if program.vary_y else (forces, forces)))
        if program.vary_x:
            return xi.T, -dy[program.owner].T
        direct = forces / self.point.x[:, None]  # x is held at the counts, so y also follows those
        return direct.T, -(dy + direct).T

    def moved(self, xi: Floats, dy: Floats) -> Point:
        """The point after one step. Active constraints, which the step meets to first order, are met again in full."""
        limits = self.limits
        for _ in range(0 if limits is None else _CORRECTIONS):
            assert limits is not None
            miss = np.where(limits.active, limits.constraints.values(limits.constraints.levels(self.point.y + dy)), 0.0)
            if not 1e-10 < np.abs(miss).max() < 10.0:
                break
            more = self._solve(np.zeros((xi.size, 1)), limits.force(limits.stiffness * miss)[:, None])
            xi, dy = xi + more[0][:, 0], dy + more[1][:, 0]
        return Point(self.point.x * np.maximum(1.0 + xi, _LEAST_X), self.point.y + dy)

    def doubt(self, xi: Floats, points: list[Point]) -> str:
        """Why these steps are too long to be linear, or nothing."""
        program, limits = self.program, self.limits
        if limits is not None:
            misses = [limits.constraints.values(limits.constraints.levels(point.y)) for point in points]
            share = np.mean([np.where(limits.constraints.equality, np.abs(miss), miss).max() > 1e-6 for miss in misses])
            if share > 0.05:
                return f"{share:.0%} of them cross a constraint"
        graph, volume = (program.y_graph, program.y_volume) if program.vary_y else (program.graph, program.volume)
        steps = [point.y - self.point.y for point in points[:30]] if program.vary_y else xi.T[:30]
        stretch = np.sqrt(sum(graph.differences(step) ** 2 for step in steps) / len(steps))
        count, label = graph.components(stretch < _LONG)
        share = 1.0 - sum_by(label, volume, count).max() / volume.sum()
        return f"{share:.0%} of the data lie behind links that they stretch by over {_LONG} kT" * bool(
            share > _NEGLIGIBLE
        )

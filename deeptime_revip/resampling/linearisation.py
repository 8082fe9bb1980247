"""The optimum of each resample, by one Newton step from the fit to all the data."""

import numpy as np

from ..numerics.arrays import Floats
from ..solver.loop import Solution
from ..solver.options import SolverOptions
from ..solver.point import Point
from ..solver.response import Response
from .block_sums import BlockSums

_PROBES = 6


class Linearisation:
    """One optimum, and what each block adds to its conditions."""

    def __init__(self, solution: Solution, sums: BlockSums, options: SolverOptions) -> None:
        self.solution, self.sums, self.options = solution, sums, options

    def influences(self) -> Floats:
        on_totals, on_nets = Response(self.solution, self.options, _PROBES).probes(_PROBES)
        return (self.sums.totals.T @ on_totals.T + self.sums.nets.T @ on_nets.T).T

    def points(self, weights: Floats) -> tuple[list[Point], str]:
        """The optimum of each resample, and any doubt. If blocks are fewer than resamples, each takes one solve."""
        _, first, same = np.unique(weights[:, 0], return_index=True, return_inverse=True)
        few = first.size < weights.shape[1] and np.array_equal(weights[first][same], weights)
        changes, mix = (np.eye(first.size)[same], weights[first] - 1.0) if few else (weights - 1.0, None)
        response = Response(self.solution, self.options, changes.shape[1])
        xi, dy = response.steps(self.sums.totals @ changes, self.sums.nets @ changes)
        xi, dy = (xi, dy) if mix is None else (xi @ mix, dy @ mix)
        points = [response.moved(*step) for step in zip(xi.T, dy.T, strict=True)]
        return points, response.nonlinearity(xi, points)

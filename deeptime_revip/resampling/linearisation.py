"""The optimum of each resample, by one Newton step from the fit to all the data."""

import numpy as np

from ..numerics.arrays import Floats
from ..solver.loop import Solution
from ..solver.options import SolverOptions
from ..solver.point import Point
from ..solver.response import Response
from .block_sums import BlockSums

# So many random averages of the unknowns stand for all that a statistic might depend on.
_PROBES = 6


class Linearisation:
    """One optimum, and what each block adds to its conditions."""

    def __init__(self, solution: Solution, sums: BlockSums, options: SolverOptions) -> None:
        self.solution = solution
        self.sums = sums
        self.options = options

    def influences(self) -> Floats:
        """(averages, blocks): how much each block moves some random averages of the unknowns."""
        by_total, by_net = Response(self.solution, self.options, _PROBES).probes(_PROBES)
        return self.sums.effects(by_total, by_net)

    def points(self, weights: Floats) -> tuple[list[Point], str]:
        """From (blocks, resamples): the optimum of each resample, and why those steps are too long, if they are."""
        # Short blocks that make up one long block have the same weights.
        _, first, long_block = np.unique(weights[:, 0], return_index=True, return_inverse=True)
        fewer_blocks_than_resamples = first.size < weights.shape[1]
        if fewer_blocks_than_resamples and np.array_equal(weights[first][long_block], weights):
            # One solve for each long block will do, and each resample is a sum of those.
            response, xi, dy = self._steps(np.eye(first.size)[long_block])
            xi = xi @ (weights[first] - 1.0)
            dy = dy @ (weights[first] - 1.0)
        else:
            response, xi, dy = self._steps(weights - 1.0)
        points = [response.moved(*step) for step in zip(xi.T, dy.T, strict=True)]
        return points, response.nonlinearity(xi, dy, points)

    def _steps(self, changes: Floats) -> tuple[Response, Floats, Floats]:
        response = Response(self.solution, self.options, changes.shape[1])
        xi, dy = response.steps(*self.sums.under(changes))
        return response, xi, dy

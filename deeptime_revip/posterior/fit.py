"""Samples of the reversible posterior of one connected count matrix, and the report on them."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._messages import warn
from ..exceptions import SamplingWarning
from ..likelihood.transitions import Probabilities, TransitionTerm
from ..msm.problem import fit_free
from ..numerics.arrays import Floats
from ..numerics.sparsity import Matrix, components
from ..numerics.threads import serial_blas
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.report import SamplerReport, independent_report
from .chains import Chains
from .diagnostics import mixing
from .problem import Matrices

#: The default limit on the moves of a chain from one sample to the next.
MOST_MOVES = 20
# The chains are exact from any start, so the fit that starts them need not be.
_ROUGH_FIT = Settings(maxiter=100, maxerr=1e-4, options=SolverOptions())
# A report rests on at least so many draws of each chain, and on at most about so many of the latest.
_FEWEST_DRAWS = 10
_KEPT_DRAWS = 1000
# Beyond any of these there is a warning.
_POOR_ACCEPTANCE = 0.4
_POOR_AUTOCORRELATION = 0.6
_POOR_R_HAT = 1.25


class Posterior:
    """An endless supply of samples. They come from each chain in turn."""

    def __init__(self, counts: Matrix, most_moves: int, rng: np.random.Generator) -> None:
        n_sets, _ = components(counts, directed=True)
        if n_sets > 1:
            raise ValueError(
                f"The counts are not connected: they fall into {n_sets} strong sets. Restrict them to one."
            )
        self.term = TransitionTerm.from_matrix(counts)
        self._matrices = Matrices(self.term)
        self._rng = rng
        self._chains: Chains | None = None  #: None for a single state
        self._unused_draws: list[Floats] = []
        self._traces: list[Floats] = []  #: the slow populations of each draw
        if counts.shape[0] > 1:
            solution = fit_free(self.term, _ROUGH_FIT).solution
            assert solution is not None
            mode = np.log(solution.point.x) - solution.point.y
            with serial_blas(), np.errstate(all="ignore"):
                self._chains = Chains(self.term, mode, rng)
                for u in self._chains.warm_up(most_moves):
                    self._keep(self._chains, u)

    def _advance(self, chains: Chains) -> None:
        with serial_blas(), np.errstate(all="ignore"):
            self._keep(chains, chains.advance())

    def _keep(self, chains: Chains, u: Floats) -> None:
        self._unused_draws.extend(u)
        self._traces = [*self._traces[-_KEPT_DRAWS:], chains.slow_populations(u)]

    def draws(self, count: int) -> Iterator[Callable[[], tuple[Probabilities, Floats]]]:
        """Calls that give a transition matrix and its distribution. Each has its own random numbers, for any thread."""
        for _ in range(count):
            if self._chains is None:
                yield lambda: (Probabilities.of_one_state(self.term), np.ones(1))
                continue
            if not self._unused_draws:
                self._advance(self._chains)
            own_rng = np.random.Generator(np.random.SFC64(self._rng.integers(2**63)))
            yield partial(self._matrices.draw, self._unused_draws.pop(0), own_rng)

    def report(self, n_samples: int) -> SamplerReport:
        """On the samples so far. If they are few, the chains run on to be judged."""
        chains = self._chains
        if chains is None:
            return independent_report(n_samples)
        while len(self._traces) < _FEWEST_DRAWS:
            self._advance(chains)
        autocorrelation, r_hat = mixing(np.array(self._traces))
        acceptance = float(np.mean(chains.accepted))
        worth = np.clip(independent_samples(n_samples, autocorrelation), chains.n_chains, n_samples)
        return SamplerReport(
            converged=acceptance > _POOR_ACCEPTANCE and autocorrelation < _POOR_AUTOCORRELATION and r_hat < _POOR_R_HAT,
            acceptance_rate=acceptance,
            effective_sample_size=float(worth),
            r_hat=r_hat,
            autocorrelation=autocorrelation,
            n_samples=n_samples,
            n_chains=chains.n_chains,
            n_steps=chains.spacing,
            step_size=float(chains.step_size),
        )


def independent_samples(n_samples: int, autocorrelation: float) -> float:
    """What the samples of a process of first order are worth."""
    autocorrelation = max(autocorrelation, 0.0)
    return n_samples * (1.0 - autocorrelation) / (1.0 + autocorrelation)


def warn_unless_mixed(report: SamplerReport) -> None:
    if report.converged:
        return
    message = (
        f"The posterior's {report.n_samples} samples are worth about {report.effective_sample_size:.0f} independent "
        f"ones: on the slow populations their autocorrelation is {report.autocorrelation:.2f} and the chains' R-hat "
        f"{report.r_hat:.2f}, with {report.acceptance_rate:.0%} of the moves accepted. The error bars may be too "
        "small. Raise n_samples or n_steps, or drop states with very few counts."
    )
    warn(SamplingWarning(message))

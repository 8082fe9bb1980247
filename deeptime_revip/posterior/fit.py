"""Samples of the reversible posterior, from one connected count matrix."""

from collections.abc import Iterator

import numpy as np

from ..exceptions import SamplingWarning
from ..likelihood.transitions import Probabilities, TransitionTerm
from ..msm.problem import fit_free
from ..numerics.arrays import Floats
from ..numerics.sparsity import Matrix, components
from ..numerics.threads import serial_blas
from ..solver.loop import Settings
from ..solver.options import SolverOptions
from ..solver.report import SamplerReport
from .chains import Chains, mixing
from .problem import draw_matrix

MOST_MOVES = 20
_LEAST_DRAWS = 10  # of each chain, for a report
_POOR_ACCEPTANCE, _POOR_AUTOCORRELATION, _POOR_R_HAT = 0.4, 0.6, 1.25


class Posterior:
    """An endless supply of samples. They come from each chain in turn."""

    def __init__(self, counts: Matrix, most_moves: int, rng: np.random.Generator) -> None:
        n_sets = components(counts, directed=True)[0]
        if n_sets > 1:
            raise ValueError(
                f"The counts are not connected: they fall into {n_sets} strong sets. Restrict them to one."
            )
        self.term, self._rng = TransitionTerm.from_matrix(counts), rng
        self._chains: Chains | None = None
        self._waiting: list[Floats] = []
        self._traces: list[Floats] = []
        if counts.shape[0] > 1:
            # The chains are exact from any start, so the fit need not be.
            solution = fit_free(self.term, Settings(100, 1e-4, SolverOptions())).solution
            assert solution is not None
            with serial_blas(), np.errstate(all="ignore"):
                self._chains = Chains(self.term, np.log(solution.point.x) - solution.point.y, rng)
                self._chains.warm_up(most_moves)

    def _advance(self, chains: Chains) -> Floats:
        with serial_blas(), np.errstate(all="ignore"):
            u = chains.advance()
        self._traces = [*self._traces[-1000:], chains.slow_populations(u)]
        return u

    def samples(self, count: int) -> Iterator[tuple[Probabilities, Floats]]:
        """Transition matrices with their stationary vectors."""
        for _ in range(count):
            if self._chains is None:
                yield Probabilities(self.term, self.term.forward, self.term.backward, np.ones(1)), np.ones(1)
                continue
            self._waiting = self._waiting or list(self._advance(self._chains)[::-1])
            yield draw_matrix(self.term, self._waiting.pop(), self._rng)

    def report(self, n_samples: int) -> tuple[SamplerReport, list[Warning]]:
        """On the samples so far. If they are few, the chains run on to be judged."""
        chains = self._chains
        if chains is None:
            return SamplerReport(True, 1.0, float(n_samples), 1.0, 0.0, n_samples, 1, 0, 0.0), []
        while len(self._traces) < _LEAST_DRAWS:
            self._advance(chains)
        (memory, r_hat), acceptance = mixing(np.array(self._traces)), float(np.mean(chains.accepted))
        kept = max(memory, 0.0)
        size = min(max(n_samples * (1.0 - kept) / (1.0 + kept), chains.n_chains), n_samples)
        sound = acceptance > _POOR_ACCEPTANCE and memory < _POOR_AUTOCORRELATION and r_hat < _POOR_R_HAT
        figures = (
            acceptance,
            float(size),
            r_hat,
            memory,
            n_samples,
            chains.n_chains,
            chains.spacing,
            float(chains.step_size),
        )
        message = (
            f"The posterior's {n_samples} samples are worth about {size:.0f} independent ones: on the slow populations "
            f"their autocorrelation is {memory:.2f} and the chains' R-hat {r_hat:.2f}, with {acceptance:.0%} of the "
            "moves accepted. The error bars may be too small. Raise n_samples or n_steps, or drop states with very "
            "few counts."
        )
        return SamplerReport(sound, *figures), [] if sound else [SamplingWarning(message)]

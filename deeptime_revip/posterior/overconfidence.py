"""By how much the posterior of effective counts is too narrow for the slowest process.

Effective counts correct each pair of states for its own correlation. They miss that the sliding windows count one slow
crossing again in many pairs. With the slowest right eigenvector ``psi``, the frames ``h`` and the counts ``c``::

    r = sum_ij c_ij (psi_i - psi_j)^2  /  sum_ij (h_i / lag) p_ij (psi_i - psi_j)^2

is how often that process is counted, against windows that do not overlap. The interval is about ``sqrt(r)`` too narrow.
"""

import warnings
from typing import NamedTuple

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov.msm import MarkovStateModel

from .._messages import is_quiet, warn
from ..counting.transitions import gain_of_overlap
from ..exceptions import SamplingWarning
from ..inputs.checks import clean_counts
from ..likelihood.transitions import TransitionTerm
from ..numerics.arrays import TINY, Floats
from ..solver.report import OVERCONFIDENT
from .diagnostics import slow_vectors

# The inverse iteration finds a single vector in so many steps.
_ITERATIONS = 16
# Counts without any memory have eigenvalues up to sqrt(2 states / counts). One within so many times that is noise,
# unless it is above the second.
_NOISE_EDGES = 2.5
_HIGHEST_NOISE = 0.5


def overconfidence(prior: MarkovStateModel) -> float | None:
    """None unless the counts know their frames."""
    count_model = prior.count_model
    if count_model.state_histogram is None:
        return None
    counts = TransitionTerm.from_matrix(clean_counts(count_model.count_matrix))
    graph = counts.graph
    if not graph.n_edges:
        return 1.0
    matrix = prior.transition_matrix.tocsr() if prior.sparse else prior.transition_matrix
    along = np.asarray(matrix[graph.tail, graph.head]).ravel()
    against = np.asarray(matrix[graph.head, graph.tail]).ravel()

    # The frames stand for the populations, so that the process is one that the trajectories have seen.
    frames = np.maximum(count_model.state_histogram, 1.0)
    moves = frames[graph.tail] * along + frames[graph.head] * against
    psi = slow_vectors(graph, 0.5 * moves, frames, count=1, n_iterations=_ITERATIONS)[:, 0]
    squares = graph.differences(psi) ** 2
    lag = count_model.lagtime
    times_counted = (counts.both @ squares) / max(moves @ squares / lag, TINY)

    eigenvalue = 1.0 - 0.5 * (moves @ squares) / (frames @ psi**2)
    noise = min(_NOISE_EDGES * np.sqrt(2.0 * graph.size / counts.counts.sum()), _HIGHEST_NOISE)
    return float(np.sqrt(times_counted / gain_of_overlap(eigenvalue if eigenvalue > noise else 0.0, lag)))


class _Scan(NamedTuple):
    """The fits of one data set that have had their warning."""

    frames: Floats  #: of each state, which are the same at every lag
    filters: object  #: the list of warning filters; ``warnings.catch_warnings`` makes a new one
    lags: set[int]

    def goes_on_with(self, counts: TransitionCountModel) -> bool:
        is_same_data = np.array_equal(self.frames, counts.state_histogram_full)
        return is_same_data and self.filters is warnings.filters and counts.lagtime not in self.lags


_scan = _Scan(np.empty(0), None, set())


def line_for_blocks(lagtime: int) -> str:
    """To copy from a warning."""
    return (
        f'deeptime_revip.BayesianMSM(lagtime={lagtime}, sampling="blocks").fit_fetch(dtrajs), or with PyEMMA\'s calls '
        f'deeptime_revip.pyemma.msm.bayesian_markov_model(dtrajs, {lagtime}, sampling="blocks")'
    )


def warn_if_overconfident(factor: float | None, counts: TransitionCountModel) -> None:
    """Once for a scan of lags. Python would repeat the warning, since its text differs from lag to lag."""
    global _scan
    if factor is None or factor < OVERCONFIDENT or is_quiet():
        return
    if not _scan.goes_on_with(counts):
        message = (
            f"The posterior's intervals for the slowest process are about {factor:.1f} times too narrow at "
            f"lagtime={counts.lagtime}, and usually more at longer lags: the sliding windows count each slow crossing "
            f"many times. Resample the trajectories instead: {line_for_blocks(counts.lagtime)}"
        )
        warn(SamplingWarning(message))
        _scan = _Scan(np.array(counts.state_histogram_full), warnings.filters, set())
    _scan.lags.add(counts.lagtime)

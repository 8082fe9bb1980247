"""deeptime's models out of the samples of a posterior."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from deeptime.markov.msm import BayesianMSMPosterior, MarkovStateModel
from deeptime.util import QuantityStatistics
from scipy import sparse

from .._handles import Overrides
from ..inputs.host_containers import host_sparse
from ..likelihood.transitions import Probabilities
from ..numerics.arrays import Floats, Ints
from ..numerics.sparsity import Matrix
from ..numerics.threads import thread_count, thread_map

#: The most memory that dense samples may take together.
MAX_DENSE_BYTES = 8e9
# Beyond so many states, one dense sample of sparse counts takes over 100 MB, and its spectrum takes seconds.
_MOST_DENSE_STATES = 4000
# With fewer states, a sample's time goes to Python's own work, which threads cannot share.
_STATES_WORTH_THREADS = 240
_HOST_EVALUATE = BayesianMSMPosterior.evaluate_samples

#: Gives the probabilities of one sample, and its stationary distribution if it is reversible.
Draw: TypeAlias = Callable[[], tuple[Probabilities, Floats | None]]


def already_drawn(sample: tuple[Probabilities, Floats | None]) -> Draw:
    return lambda: sample


def _dense_bytes(n_states: int, n_samples: int) -> float:
    return 8.0 * n_samples * n_states**2


def check_dense_samples(
    n_states: int, n_samples: int, remedy: str = "Pass sparse=True, or take fewer samples."
) -> None:
    n_bytes = _dense_bytes(n_states, n_samples)
    if n_bytes > MAX_DENSE_BYTES:
        raise ValueError(
            f"{n_samples:,} dense samples of {n_states:,} states would take {1e-9 * n_bytes:,.0f} GB; "
            f"the limit is {1e-9 * MAX_DENSE_BYTES:g} GB. {remedy}"
        )


def are_sparse(prior: MarkovStateModel, n_samples: int, at_any_size: bool) -> bool:
    """Whether the samples of a sparse prior are: ``at_any_size``, or else only if dense ones would be too large."""
    is_large = prior.n_states > _MOST_DENSE_STATES or _dense_bytes(prior.n_states, n_samples) > MAX_DENSE_BYTES
    is_sparse = bool(prior.sparse and (at_any_size or is_large))
    if not is_sparse:
        check_dense_samples(prior.n_states, n_samples)
    return is_sparse


def threads_for(n_states: int) -> int:
    """For work on many samples."""
    return thread_count(None) if n_states >= _STATES_WORTH_THREADS else 1


def posterior_samples(
    prior: MarkovStateModel, draws: Iterable[Draw], is_sparse: bool, after_sample: Callable[[], None]
) -> list[MarkovStateModel]:
    def as_matrix(draw: Draw) -> tuple[Matrix, Floats | None]:
        probabilities, stationary = draw()
        return host_sparse(probabilities.sparse()) if is_sparse else probabilities.dense(), stationary

    samples: list[MarkovStateModel] = []
    for matrix, stationary in thread_map(as_matrix, draws, threads_for(prior.n_states)):
        samples.append(_sample(prior, matrix, stationary, samples[0] if samples else None))
        after_sample()
    return samples


def _sample(
    prior: MarkovStateModel, matrix: Matrix, stationary: Floats | None, earlier: MarkovStateModel | None
) -> MarkovStateModel:
    """``earlier`` is an unused sample of the same posterior, whose copy saves the constructor's checks.

    A sample without a ``stationary`` distribution is not reversible.
    """
    if earlier is None:
        tolerance = prior.transition_matrix_tolerance
        is_reversible = stationary is not None
        # A dense sample gives all its timescales unless it is asked for fewer, and so does a sparse one of that size.
        n_eigenvalues = prior.n_states if is_reversible and prior.n_states <= _MOST_DENSE_STATES else None
        return MarkovStateModel(matrix, stationary, is_reversible, n_eigenvalues, None, prior.count_model, tolerance)
    model = copy.copy(earlier)
    model._transition_matrix = matrix
    model._stationary_distribution = stationary
    return model


def attach_statistics(posterior: BayesianMSMPosterior) -> None:
    """deeptime's statistics cannot read the transition matrices of sparse samples, and so get dense ones."""
    if type(posterior) is BayesianMSMPosterior and _has_sparse_samples(posterior):
        _OVERRIDES.attach(posterior)


def _has_sparse_samples(posterior: BayesianMSMPosterior) -> bool:
    return bool(posterior.samples) and getattr(posterior.samples[0], "sparse", False)


def evaluate_samples(
    self: BayesianMSMPosterior, quantity: str | None, delimiter: str = "/", *args: Any, **kwargs: Any
) -> object:
    if not _has_sparse_samples(self):
        return None
    values = _HOST_EVALUATE(self, quantity, delimiter, *args, **kwargs)
    if not sparse.issparse(values[0]):
        return values
    check_dense_samples(values[0].shape[0], len(values), remedy="Read the samples one by one.")
    return np.array([value.toarray() for value in values])


def gather_stats(
    self: BayesianMSMPosterior,
    quantity: str | None,
    store_samples: bool = False,
    delimiter: str = "/",
    confidence: float = 0.95,
    *args: Any,
    **kwargs: Any,
) -> QuantityStatistics | None:
    values = evaluate_samples(self, quantity, delimiter, *args, **kwargs)
    return None if values is None else QuantityStatistics(values, quantity, confidence, store_samples)


def _submodel(self: BayesianMSMPosterior, states: Ints) -> BayesianMSMPosterior:
    posterior = type(self).submodel(self, states)
    attach_statistics(posterior)
    return posterior


#: Each returns None unless the samples are sparse.
STATISTICS = (evaluate_samples, gather_stats)
_OVERRIDES = Overrides(BayesianMSMPosterior, {**{each.__name__: each for each in STATISTICS}, "submodel": _submodel})

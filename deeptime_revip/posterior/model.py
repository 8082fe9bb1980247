"""deeptime's models out of the samples of a posterior."""

import copy

from deeptime.markov.msm import MarkovStateModel

from ..numerics.arrays import Floats
from ..numerics.sparsity import Matrix

#: The most memory that dense samples may take together.
MAX_DENSE_BYTES = 8e9
# Beyond so many states, one dense sample of sparse counts takes over 100 MB, and its spectrum takes seconds.
_MOST_DENSE_STATES = 4000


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


def samples_are_sparse(prior: MarkovStateModel, n_samples: int) -> bool:
    """deeptime's samples are always dense, and sparse models offer less. So ours are dense too where they can be."""
    is_large = prior.n_states > _MOST_DENSE_STATES or _dense_bytes(prior.n_states, n_samples) > MAX_DENSE_BYTES
    return bool(prior.sparse and is_large)


def posterior_sample(
    prior: MarkovStateModel, matrix: Matrix, stationary: Floats, earlier: MarkovStateModel | None
) -> MarkovStateModel:
    """``earlier`` is an unused sample of the same posterior, whose copy saves the constructor's checks."""
    if earlier is None:
        tolerance = prior.transition_matrix_tolerance
        return MarkovStateModel(
            matrix, stationary, True, count_model=prior.count_model, transition_matrix_tolerance=tolerance
        )
    model = copy.copy(earlier)
    model._transition_matrix = matrix
    model._stationary_distribution = stationary
    return model

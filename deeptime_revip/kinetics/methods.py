"""Our versions of the methods of deeptime's ``MarkovStateModel``. :data:`METHODS` at the end lists them.

Each returns None where it has nothing better than deeptime's own, which then runs. Each reads the matrix anew, so that
one that was changed in place gives new answers. Only the eigenvalues and vectors are kept, by deeptime itself.
"""

import math
from collections.abc import Callable
from numbers import Real

import numpy as np
from deeptime.markov import PCCAModel, ReactiveFlux
from deeptime.markov.msm import MarkovStateModel
from deeptime.util.types import ensure_array
from numpy.typing import ArrayLike

from .._messages import warn
from ..exceptions import PrecisionWarning
from ..inputs.aliases import PerTrajectory, States
from ..numerics.arrays import Floats, Ints
from ..numerics.sparsity import Matrix
from . import functions, propagation
from .chain import is_stochastic, read_chain, read_network
from .network import Network
from .passage import mean_passage_time, read_states

# Without a longest time, deeptime follows a relaxation for so many times the slowest timescale.
_DEFAULT_SPAN = 5
# Closer to 1 than this, deeptime calls a timescale infinite.
_NEAR_ONE = 1.0 - 2e-14
_HOST_POWER = MarkovStateModel._transition_matrix_power


def _given_stationary(self: MarkovStateModel) -> Floats | None:
    """The one that the model was made with. Asking for the attribute would have deeptime compute one."""
    given: Floats | None = self._stationary_distribution
    return given


def _declared_reversible(self: MarkovStateModel) -> bool:
    """A model that was made with ``reversible=False`` keeps deeptime's normalisation and types."""
    return self._is_reversible is None or bool(self._is_reversible)


def network_of(self: MarkovStateModel) -> Network | None:
    if not _declared_reversible(self):
        return None
    return read_network(self.transition_matrix, _given_stationary(self))


def _compute_eigenvalues(self: MarkovStateModel, neig: int) -> bool | None:
    if not _declared_reversible(self):
        return None
    values = functions.eigenvalues(self.transition_matrix, neig, reversible=True, mu=_given_stationary(self))
    if values is None:
        return None
    self._eigenvalues = values
    return True


def _compute_eigendecomposition(self: MarkovStateModel, n_eigenvalues: int) -> functions.Decomposition | None:
    if not _declared_reversible(self):
        return None
    return functions.rdl_decomposition(self.transition_matrix, n_eigenvalues, mu=_given_stationary(self))


def timescales(self: MarkovStateModel, k: int | None = None) -> Floats | None:
    """deeptime's formula, whose checks take longer than the eigenvalues of a small model. It keeps the rare cases."""
    values = self.eigenvalues(None if k is None else k + 1)
    magnitudes = np.abs(values[1:])
    if values.dtype != np.float64 or not magnitudes.size:
        return None
    are_finite = magnitudes.min() > 0.0 and magnitudes.max() < _NEAR_ONE
    return -self.lagtime / np.log(magnitudes) if are_finite else None


def _whole_steps(self: MarkovStateModel, steps: float) -> int | None:
    """None for a fraction, and for a model that is not ours. deeptime's CK test passes whole numbers as floats."""
    is_whole = isinstance(steps, Real) and steps >= 1 and float(steps).is_integer()
    return int(steps) if is_whole and is_stochastic(self.transition_matrix) else None


def _transition_matrix_power(self: MarkovStateModel, power: float) -> Matrix | None:
    steps = _whole_steps(self, power)
    if steps is None:
        dense = _dense_twin(self) if power else None
        return None if dense is None else _HOST_POWER(dense, power)
    if self.sparse:
        return _HOST_POWER(self, steps)
    return propagation.matrix_power(self.transition_matrix, steps)


def _dense_twin(self: MarkovStateModel) -> MarkovStateModel | None:
    """Of a sparse model that is to give all its eigenvectors, as small samples do, for what deeptime does densely."""
    if not (self.sparse and self.n_eigenvalues == self.n_states):
        return None
    matrix = self.transition_matrix.toarray()
    return MarkovStateModel(matrix, _given_stationary(self), self._is_reversible, count_model=self.count_model)


def hmm(self: MarkovStateModel, dtrajs: PerTrajectory, nhidden: int, return_estimator: bool = False) -> object:
    dense = _dense_twin(self)
    return None if dense is None else dense.hmm(dtrajs, nhidden, return_estimator)


def propagate(self: MarkovStateModel, p0: ArrayLike, k: int) -> Floats | None:
    start = ensure_array(p0, ndim=1, size=self.n_states)
    steps = _whole_steps(self, k)
    if steps is not None:
        distribution = propagation.propagated(self.transition_matrix, np.asarray(start), steps)
        distribution /= distribution.sum()
        return distribution
    # A fraction of a step is defined only through the eigenvectors.
    network = network_of(self) if k > 0 else None
    if network is not None and not propagation.can_use_modes(network, start):
        message = f"From such rare states, double precision cannot give {k} steps accurately. Take a whole number."
        warn(PrecisionWarning(message))
    return None


def mfpt(self: MarkovStateModel, A: States, B: States) -> np.float64 | None:
    chain = read_chain(self.transition_matrix, _given_stationary(self))
    if chain is None:
        return None
    origin = read_states(A, "A", chain.graph.size)
    target = read_states(B, "B", chain.graph.size)
    return np.float64(self.lagtime * mean_passage_time(chain, target, origin))


def committor_forward(self: MarkovStateModel, A: States, B: States) -> Floats | None:
    return functions.committor(self.transition_matrix, A, B, forward=True, mu=_given_stationary(self))


def committor_backward(self: MarkovStateModel, A: States, B: States) -> Floats | None:
    return functions.committor(self.transition_matrix, A, B, forward=False, mu=_given_stationary(self))


def reactive_flux(self: MarkovStateModel, source_states: States, target_states: States) -> ReactiveFlux | None:
    return functions.reactive_flux(self.transition_matrix, source_states, target_states, _given_stationary(self))


def _n_modes(self: MarkovStateModel, k: int | None) -> int | None:
    """A sparse model may have been told to compute them all."""
    return self.n_states if k is None and self.n_eigenvalues == self.n_states else k


def _steps_up_to(self: MarkovStateModel, maxtime: float | None) -> Ints:
    if maxtime is None:
        maxtime = _DEFAULT_SPAN * self.timescales()[0]
    return np.arange(math.ceil(maxtime / self.lagtime))


def correlation(
    self: MarkovStateModel,
    a: ArrayLike,
    b: ArrayLike | None = None,
    maxtime: float | None = None,
    k: int | None = None,
    ncv: int | None = None,
) -> tuple[Ints, Floats] | None:
    steps = _steps_up_to(self, maxtime)
    values = functions.correlation(self.transition_matrix, a, b, steps, _n_modes(self, k))
    return None if values is None else (steps * self.lagtime, values)


def relaxation(
    self: MarkovStateModel,
    p0: ArrayLike,
    a: ArrayLike,
    maxtime: float | None = None,
    k: int | None = None,
    ncv: int | None = None,
) -> tuple[Ints, Floats] | None:
    steps = _steps_up_to(self, maxtime)
    values = functions.relaxation(self.transition_matrix, p0, a, steps, _n_modes(self, k))
    return None if values is None else (steps * self.lagtime, values)


def fingerprint_correlation(
    self: MarkovStateModel, a: ArrayLike, b: ArrayLike | None = None, k: int | None = None, ncv: int | None = None
) -> functions.Fingerprint | None:
    return functions.fingerprint_correlation(self.transition_matrix, a, b, self.lagtime, _n_modes(self, k))


def fingerprint_relaxation(
    self: MarkovStateModel, p0: ArrayLike, a: ArrayLike, k: int | None = None, ncv: int | None = None
) -> functions.Fingerprint | None:
    return functions.fingerprint_relaxation(self.transition_matrix, p0, a, self.lagtime, _n_modes(self, k))


def pcca(self: MarkovStateModel, n_metastable_sets: int) -> PCCAModel | None:
    if not _declared_reversible(self):
        return None
    return functions.pcca(self.transition_matrix, n_metastable_sets, _given_stationary(self))


METHODS: tuple[Callable[..., object], ...] = (
    _compute_eigenvalues,
    _compute_eigendecomposition,
    _transition_matrix_power,
    timescales,
    propagate,
    mfpt,
    committor_forward,
    committor_backward,
    reactive_flux,
    correlation,
    relaxation,
    fingerprint_correlation,
    fingerprint_relaxation,
    pcca,
    hmm,
)

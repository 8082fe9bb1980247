"""PyEMMA's names for results. The analysis itself is deeptime's."""

from typing import Any

import numpy as np
from deeptime.markov import PCCAModel
from deeptime.markov.msm import MarkovStateModel

from .._public import public_in
from ..numerics.arrays import Floats, Ints, logsumexp
from ..numerics.caching import cached_property
from ..numerics.sparsity import Matrix, to_dense
from ._arguments import TimeText, TimeUnit
from ._storage import Saveable


class _Distribution(Saveable):
    """Free energies and probabilities on ``active_set``, and padded to all states."""

    active_set: Ints
    nstates_full: int
    f: Floats
    pi: Floats

    def _padded(self, values: Floats, fill: float) -> Floats:
        result = np.full((self.nstates_full, *values.shape[1:]), fill)
        result[self.active_set] = values
        return result

    @property
    def nstates(self) -> int:
        return len(self.active_set)

    @property
    def stationary_distribution(self) -> Floats:
        return self.pi

    @property
    def free_energies(self) -> Floats:
        return self.f

    @property
    def pi_full_state(self) -> Floats:
        return self._padded(self.pi, 0.0)

    @property
    def f_full_state(self) -> Floats:
        return self._padded(self.f, np.inf)

    stationary_distribution_full_state = pi_full_state
    free_energies_full_state = f_full_state

    def expectation(self, a: Any) -> float:
        """The equilibrium mean of a value for each active state."""
        return float(np.asarray(a) @ self.pi)


@public_in("deeptime_revip.pyemma.thermo")
class StationaryModel(_Distribution):
    """A distribution over states. ``f`` keeps the zero that it was given."""

    def __init__(self, f: Floats, active_set: Ints, nstates_full: int, label: str = "ground state") -> None:
        self.f, self.active_set, self.nstates_full, self.label = f, active_set, nstates_full, label
        self.pi = np.exp(-f - logsumexp(-f)) if np.isfinite(f).any() else np.zeros(f.size)


@public_in("deeptime_revip.pyemma.msm")
class MSM(_Distribution):
    """A Markov state model of a transition matrix, whose times are in the unit of ``dt_model``.

    ``deeptime_model`` is the model inside.
    """

    def __init__(
        self,
        P: Any,
        pi: Any = None,
        reversible: bool | None = None,
        dt_model: Any = "1 step",
        neig: int | None = None,
        ncv: int | None = None,
    ) -> None:
        model = MarkovStateModel(P, pi, reversible, neig, ncv)
        self._wrap(model, np.arange(model.n_states), model.n_states, TimeUnit.parse(dt_model))

    @classmethod
    def around(cls, model: MarkovStateModel, active_set: Ints, nstates_full: int, timestep: TimeUnit) -> "MSM":
        """``timestep`` is the time of one frame."""
        wrapper = cls.__new__(cls)
        wrapper._wrap(model, active_set, nstates_full, timestep)
        return wrapper

    def _wrap(self, model: MarkovStateModel, active_set: Ints, nstates_full: int, timestep: TimeUnit) -> None:
        self.deeptime_model, self.active_set, self.nstates_full, self._dt = model, active_set, nstates_full, timestep.dt
        vars(self)["timestep_model"] = timestep.get_scaled(model.lagtime)
        for name in ("pi", "f"):
            vars(self).pop(name, None)

    @cached_property
    def pi(self) -> Floats:  # type: ignore[override]
        return self.deeptime_model.stationary_distribution

    @cached_property
    def f(self) -> Floats:  # type: ignore[override]
        with np.errstate(divide="ignore"):
            return -np.log(self.pi)

    @cached_property
    def reversible(self) -> bool:
        return self.is_reversible

    @cached_property
    def sparse(self) -> bool:
        return self.is_sparse

    @property
    def P(self) -> Matrix:
        return self.deeptime_model.transition_matrix

    transition_matrix = P

    @property
    def dt_model(self) -> TimeText:
        """The time of one step of the model."""
        return vars(self)["timestep_model"].text()

    @dt_model.setter
    def dt_model(self, value: Any) -> None:
        vars(self)["timestep_model"] = step = TimeUnit.parse(value)
        self._dt = step.dt / self.deeptime_model.lagtime

    timestep_model = dt_model

    @property
    def is_reversible(self) -> bool:
        return bool(self.deeptime_model.reversible)

    @property
    def is_sparse(self) -> bool:
        return bool(self.deeptime_model.sparse)

    def timescales(self, k: int | None = None) -> Floats:
        return self._dt * self.deeptime_model.timescales(k)

    def eigenvalues(self, k: int | None = None) -> Floats:
        return self.deeptime_model.eigenvalues(k)

    def eigenvectors_left(self, k: int | None = None) -> Floats:
        return self.deeptime_model.eigenvectors_left(k)

    def eigenvectors_right(self, k: int | None = None) -> Floats:
        return self.deeptime_model.eigenvectors_right(k)

    def eigenvectors_left_full_state(self, k: int | None = None) -> Floats:
        return self._padded(self.eigenvectors_left(k).T, np.inf).T

    def eigenvectors_right_full_state(self, k: int | None = None) -> Floats:
        return self._padded(self.eigenvectors_right(k), np.inf)

    def mfpt(self, A: Any, B: Any) -> float:
        return self._dt * self.deeptime_model.mfpt(A, B)

    def committor_forward(self, A: Any, B: Any) -> Floats:
        return self.deeptime_model.committor_forward(A, B)

    def committor_backward(self, A: Any, B: Any) -> Floats:
        return self.deeptime_model.committor_backward(A, B)

    def propagate(self, p0: Any, k: int) -> Floats:
        return self.deeptime_model.propagate(p0, k)

    def correlation(
        self, a: Any, b: Any = None, maxtime: float | None = None, k: int | None = None, ncv: int | None = None
    ) -> tuple[Floats, Floats]:
        times, values = self.deeptime_model.correlation(a, b, maxtime and maxtime / self._dt, k, ncv)
        return self._dt * times, values

    def relaxation(
        self, p0: Any, a: Any, maxtime: float | None = None, k: int | None = None, ncv: int | None = None
    ) -> tuple[Floats, Floats]:
        times, values = self.deeptime_model.relaxation(p0, a, maxtime and maxtime / self._dt, k, ncv)
        return self._dt * times, values

    def fingerprint_correlation(
        self, a: Any, b: Any = None, k: int | None = None, ncv: int | None = None
    ) -> tuple[Floats, Floats]:
        timescales, amplitudes = self.deeptime_model.fingerprint_correlation(a, b, k, ncv)
        return self._dt * timescales, amplitudes

    def fingerprint_relaxation(
        self, p0: Any, a: Any, k: int | None = None, ncv: int | None = None
    ) -> tuple[Floats, Floats]:
        timescales, amplitudes = self.deeptime_model.fingerprint_relaxation(p0, a, k, ncv)
        return self._dt * timescales, amplitudes

    def simulate(self, N: int, start: int | None = None, stop: Any = None, dt: int = 1) -> Ints:
        return self.deeptime_model.simulate(N, start, stop, dt, np.random.randint(2**31))  # noqa: NPY002

    def pcca(self, m: int) -> "PCCA":
        """Find ``m`` metastable sets by PCCA+, and set the attributes ``metastable_*``."""
        model = self.deeptime_model
        if model.sparse:
            model = MarkovStateModel(to_dense(self.P), self.pi, model.reversible)
        result = PCCA(model.pcca(m))
        self.n_metastable, self.metastable_memberships = m, result.memberships
        self.metastable_distributions, self.metastable_sets = result.output_probabilities, result.metastable_sets
        self.metastable_assignments = result.metastable_assignment
        return result


@public_in("deeptime_revip.pyemma.msm")
class PCCA(Saveable):
    """The result of PCCA+. ``deeptime_model`` is deeptime's."""

    def __init__(self, model: PCCAModel) -> None:
        self.deeptime_model, self.n_metastable, self.memberships = model, model.n_metastable, model.memberships
        self.output_probabilities, self.metastable_sets = model.metastable_distributions, model.sets
        self.metastable_assignment = model.assignments
        self.coarse_grained_transition_matrix = model.coarse_grained_transition_matrix
        self.coarse_grained_stationary_probability = model.coarse_grained_stationary_probability

"""One way to fit any of the three estimators again on resampled trajectories, without touching the user's."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from deeptime.markov import TransitionCountModel
from deeptime.markov import msm as host
from scipy import sparse

from ..backend import current_options
from ..estimators import dtram, msm, msm_fit, tram_fit
from ..estimators.constraints import Constraint, MissingStatesError, Population, as_constraints
from ..estimators.trajectories import Trajectories, read_trajectories
from ..solver.arrays import Floats
from ..solver.options import SolverOptions, as_options


def fresh_copy(estimator: Any) -> Any:
    """The same settings without results or a progress bar, with the solver options under which it would run."""
    if not isinstance(estimator, host.MaximumLikelihoodMSM | host.TRAM | dtram.DTRAM):
        raise TypeError(f"The estimator must be a MaximumLikelihoodMSM, DTRAM or TRAM, not {type(estimator).__name__}.")
    if not getattr(estimator, "reversible", True):
        raise ValueError("This needs a reversible estimator, but reversible=False.")
    clone = copy.copy(estimator)
    clone.solver = as_options(estimator.solver) if hasattr(estimator, "solver") else current_options()
    clone._model = clone.report = clone.progress = None
    clone.log_likelihoods, clone.energy_increments, clone.track_log_likelihoods = [], [], False
    return clone


def free_energies(model: Any) -> Floats:
    """Each state's free energy in kT, over all labels, with +inf for states that the model lacks."""
    if isinstance(model, host.TRAMModel):
        return model.markov_state_energies
    energies = np.full(model.count_model.n_states_full, np.inf)
    with np.errstate(divide="ignore"):
        energies[model.count_model.state_symbols] = -np.log(model.stationary_distribution)
    return energies


class Refit:
    """An estimator and its checked data."""

    def __init__(self, estimator: Any, data: Any) -> None:
        self.estimator = fresh_copy(estimator)
        self.lagtime = estimator.lagtime
        if isinstance(estimator, host.TRAM):
            self.data = tram_fit.read_data(data, estimator.lagtime, estimator.count_mode)
            self.trajectories, self.lagtime = self.data.trajectories, self.data.lagtime
        elif isinstance(estimator, dtram.DTRAM):
            self.trajectories, self.bias = dtram.read_data(data)
        elif msm.is_count_data(data) or estimator.lagtime is None:
            raise ValueError("This needs discrete trajectories, not counts, and an estimator with a lagtime.")
        else:
            self.trajectories = read_trajectories(data, one_ensemble=True)

    def fit_all(self) -> Any:
        """The estimator, fitted to all the data."""
        return self._fit(fresh_copy(self.estimator), self.trajectories, None)

    def fit_resample(self, trajectories: Trajectories, start: Any, options: SolverOptions) -> Any:
        """The estimator, fitted from the model ``start``. Constraints on sets go on without lost states."""
        estimator = fresh_copy(self.estimator)
        estimator.solver = options
        if not isinstance(estimator, host.MaximumLikelihoodMSM):
            # A state that a resample only enters or only leaves would take all the population, or none.
            estimator.connectivity = getattr(estimator, "connectivity", None) or "summed_count_matrix"
        while True:
            try:
                self._fit(estimator, trajectories, start)
                break
            except MissingStatesError as error:
                constraints = as_constraints(estimator.constraints)
                if error.constraint not in constraints:
                    raise
                estimator.constraints = [c for c in constraints if c != error.constraint] + _without_missing(error)
        if isinstance(estimator, host.MaximumLikelihoodMSM):
            estimator._model = _aligned(estimator._model, start)
        return estimator

    def _fit(self, estimator: Any, trajectories: Trajectories, start: Any) -> Any:
        if isinstance(estimator, host.TRAM):
            data = self.data
            if start is not None:
                energies = np.nan_to_num(start.therm_state_energies[: trajectories.n_ensembles], posinf=0.0)
                data = replace(data, trajectories=trajectories, count_models=None, ensemble_energies=energies)
            tram_fit.fit_data(estimator, data, start, estimator.solver)
        elif isinstance(estimator, dtram.DTRAM):
            dtram.fit_trajectories(estimator, trajectories, self.bias, None if start is None else free_energies(start))
        else:
            counts = msm_fit.count_trajectories(
                trajectories, self.lagtime, "sliding", msm_fit.counts_densely(estimator, trajectories)
            )
            msm_fit.fit_counts(estimator, *counts, estimator.solver, None if start is None else -free_energies(start))
        return estimator


def _without_missing(error: MissingStatesError) -> list[Constraint]:
    """What a constraint says about the other states. Raises the error again if it cannot hold without these."""
    constraint = error.constraint
    names = ("states",) if isinstance(constraint, Population) else ("a", "b")
    rest: dict[str, Any] = {name: sorted(set(getattr(constraint, name)) - set(error.missing)) for name in names}
    if all(rest.values()):
        return [replace(constraint, **rest)]
    if isinstance(constraint, Population) and constraint.bounds[0] <= 0:
        return []
    raise error


def _aligned(model: Any, reference: Any) -> Any:
    """An MSM on the reference's states, so that indices keep their meaning.

    A lost state has no population and is never entered. It is left at once, which adds no slow timescale.
    """
    labels = reference.count_model.state_symbols
    shared = [np.isin(model.state_symbols(k), labels).sum() for k in range(model.n_connected_msms)]
    model.select(int(np.argmax(shared)))
    counts = model.count_model
    if np.array_equal(counts.state_symbols, labels):
        return model
    if max(shared) < counts.n_states:
        raise ValueError("The resample's connected set is not part of the full model's.")
    size, places = labels.size, np.searchsorted(labels, counts.state_symbols)
    spread = sparse.csr_array((np.ones(places.size), (places, np.arange(places.size))), shape=(size, places.size))
    distribution, lost = spread @ model.stationary_distribution, np.setdiff1d(np.arange(size), places)
    leave = sparse.csr_array(
        (np.ones(lost.size), (lost, np.full(lost.size, distribution.argmax()))), shape=(size, size)
    )
    matrix, count_matrix = (
        spread @ sparse.csr_array(m) @ spread.T for m in (model.transition_matrix, counts.count_matrix)
    )
    matrix = matrix + leave
    if not model.sparse:
        matrix, count_matrix = matrix.toarray(), count_matrix.toarray()
    histogram = (spread @ counts.state_histogram).astype(np.int64)
    padded = TransitionCountModel(
        count_matrix,
        counts.counting_mode,
        counts.lagtime,
        histogram,
        labels,
        counts.count_matrix_full,
        counts.state_histogram_full,
    )
    return host.MarkovStateModelCollection([matrix], [distribution], True, [padded], model.transition_matrix_tolerance)

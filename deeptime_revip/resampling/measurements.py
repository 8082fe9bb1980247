"""The statistic of each resample, from refits or from linear steps."""

import math
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import joblib
import numpy as np
from numpy.typing import ArrayLike

from .._messages import quiet
from ..estimation.free_energies import free_energies
from ..numerics.arrays import Floats, Ints
from ..solver.options import SolverOptions
from .parcel import Parcel
from .protocol import Fitted, Resampler

# Each worker gets its resamples in so many rounds. The progress bar moves between them.
_ROUNDS = 10
# Two values are the same within this fraction, or within the second number.
_SAME_VALUE = 1e-6
_NEXT_TO_ZERO = 1e-12
# What a resample's fit or statistic may raise without ending the bootstrap.
_RESAMPLE_ERRORS = (ValueError, ArithmeticError, LookupError, RuntimeError, AssertionError)

Found = TypeVar("Found")
# Within a statistic: the choices that it has made on the full fit, and the keys that this run of it has asked for.
_choices: ContextVar[tuple[dict[Hashable, Any], list[Hashable]] | None] = ContextVar("choices", default=None)


def as_in_full_fit(key: Hashable, find: Callable[[], Found]) -> Found:
    """Within a statistic, what the same call gave for the fit to all the data. Elsewhere ``find`` is simply called."""
    current = _choices.get()
    if current is None:
        return find()
    choices, asked = current
    # A statistic may ask about several models, and does so in the same order each time.
    call = (key, asked.count(key))
    asked.append(key)
    if call not in choices:
        choices[call] = find()
    found: Found = choices[call]
    return found


class Measurement(NamedTuple):
    """Of one resample."""

    value: Floats | None  #: None if it failed
    lost: Ints  #: the states that it leaves undetermined, although all the data do not
    failure: str = ""


@dataclass(frozen=True)
class Statistic:
    function: Callable[[Any], ArrayLike] | None
    present: Callable[[Any], object]
    determined: Ints  #: the states whose free energy the fit to all the data fixes
    choices: dict[Hashable, Any] = field(default_factory=dict)  #: see :func:`as_in_full_fit`

    def value(self, model: object, energies: Floats) -> Floats:
        token = _choices.set((self.choices, []))
        try:
            found = energies if self.function is None else self.function(self.present(model))
        finally:
            _choices.reset(token)
        return np.array(found, dtype=np.float64)

    def measure(self, fit: Callable[[], Fitted]) -> Measurement:
        lost = np.zeros(0, dtype=np.intp)
        try:
            with quiet():
                model, undetermined, twin = fit()
                energies = free_energies(model).copy()
                if undetermined:
                    energies[np.intersect1d(undetermined, self.determined)] = np.nan
                lost = self.determined[~np.isfinite(energies[self.determined])]
                value = self.value(model, energies)
                if twin is not None:  # what depends on the stand-ins is unknown
                    is_known = np.isclose(value, self.value(twin, energies), _SAME_VALUE, _NEXT_TO_ZERO, equal_nan=True)
                    value = np.where(is_known, value, np.nan)
                return Measurement(value, lost)
        except _RESAMPLE_ERRORS as error:
            return Measurement(None, lost, f"{type(error).__name__}: {error}")


def refits(
    resampler: Resampler, statistic: Statistic, weights: Floats, n_jobs: int | None
) -> Iterator[list[Measurement]]:
    n_workers = joblib.effective_n_jobs(n_jobs)
    n_samples = weights.shape[1]
    options = replace(resampler.options, on_failure="raise")
    batch_size = 1
    if n_workers > 1:
        options = replace(options, n_threads=1)
        batch_size = math.ceil(n_samples / (_ROUNDS * n_workers))
    batches = [weights[:, first : first + batch_size] for first in range(0, n_samples, batch_size)]
    work = Parcel((resampler, statistic))
    with joblib.Parallel(n_jobs, require=None if resampler.portable else "sharedmem") as parallel:
        for first in range(0, len(batches), n_workers):
            one_round = batches[first : first + n_workers]
            yield from parallel(joblib.delayed(_refit)(work, batch, options) for batch in one_round)


def _refit(work: Parcel[tuple[Resampler, Statistic]], weights: Floats, options: SolverOptions) -> list[Measurement]:
    resampler, statistic = work.content
    return [statistic.measure(partial(resampler.refit, column, options)) for column in weights.T]


def stacked(measurements: list[Measurement], shape: tuple[int, ...]) -> tuple[Floats, dict[int, str]]:
    """The samples, and why each one that is NaN failed."""
    samples = np.full((len(measurements), *shape), np.nan)
    failures = {}
    for index, (value, _, failure) in enumerate(measurements):
        if value is None:
            failures[index] = failure
        elif value.shape != shape:
            failures[index] = f"The statistic has the shape {value.shape}."
        else:
            samples[index] = value
    return samples, failures

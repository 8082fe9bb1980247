"""The fit to all the data with its statistic, and that statistic under weights. Errors of any kind start from here.

The estimator is met only through ``protocol.py``. All its fits use one set of pieces of the trajectories. Longer
blocks, once their length is known, are simply runs of pieces with equal weights, so the data are passed over only once.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..estimation.free_energies import free_energies
from ..inputs.checks import whole_number
from ..numerics.arrays import Floats, Ints
from ..numerics.caching import cached_property
from .blocks import Strata
from .drift import Slices
from .linearity import statistic_nonlinearity
from .measurements import Measurement, Statistic, refits, stacked
from .protocol import Fitted, LinearFits, PreparedFit
from .result import standard_errors
from .scheme import Scheme

Advance: TypeAlias = Callable[[int], object]


class Measured(NamedTuple):
    measurements: list[Measurement]
    method: str  #: "linear" or "refit"
    nonlinearity: str = ""  #: why the linear steps were too long


class Study:
    """``cuts`` are frames at which pieces must begin."""

    def __init__(
        self,
        prepared: PreparedFit,
        statistic: Callable[[Any], ArrayLike] | None,
        block_length: int | None = None,
        n_jobs: int | None = None,
        cuts: Sequence[Ints] = (),
    ) -> None:
        series = prepared.timeseries()
        if block_length is not None:
            block_length = whole_number(block_length, "block_length, which must exceed the lag,", series.lagtime + 1)
        self.n_jobs = n_jobs

        # 1. The pieces.
        self.strata = Strata(series.trajectories)
        slices = Slices(self.strata)
        self.scheme = Scheme(series, self.strata, block_length, [slices.cuts.ravel(), *cuts])
        if self.scheme.short.size == self.strata.size:
            raise ValueError("Each ensemble has a single frame, which shows no scatter and so gives no error bar.")

        # 2. The fit to all the data, and its statistic.
        self.resampler = prepared.resampler(self.scheme.pieces)
        model, undetermined, _ = self.resampler.fitted
        prepared.check_reference(model)
        self.energies = free_energies(model)
        determined = np.setdiff1d(np.flatnonzero(np.isfinite(self.energies)), undetermined)
        if statistic is None:
            statistic = prepared.default_statistic
        self.statistic = Statistic(statistic, prepared.present, determined)
        self.estimate = self.statistic.value(model, self.energies)

        # 3. What each piece does to them. The statistic had to run first, since what it averages counts too.
        self.influences = np.nan_to_num(self.resampler.influences().T, posinf=0.0, neginf=0.0)
        self.discard = slices.discard(self.scheme.pieces, self.influences)

    @cached_property
    def shares_of_frames(self) -> Floats:
        """For each label."""
        frames = self.scheme.series.trajectories.as_given().labels.frames_per_state(self.energies.size)
        shares: Floats = frames / max(frames.sum(), 1)
        return shares

    def measure(self, weights: Floats, method: str, advance: Advance, checks: bool = True) -> Measured:
        """The statistic for each column of weights, by any of the three methods."""
        if method == "auto":
            measurements = self.linear_if_right(weights)
            if measurements:
                advance(len(measurements))
                return Measured(measurements, "linear")
        fits = self.resampler.linear(weights) if method == "linear" else None
        if fits is None:
            return Measured(self._refitted(weights, advance), "refit")
        measurements = self._stepped(fits, weights.shape[1], advance)
        reason = fits.nonlinearity or (self._miss_of_steps(measurements, weights) if checks else "")
        return Measured(measurements, "linear", reason)

    def linear_if_right(self, weights: Floats) -> list[Measurement]:
        """Those of linear steps, or none if the steps fail their check."""
        # The weights of few events range over decades, which no linear step follows.
        with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            fits = None if self.scheme.has_few_events else self.resampler.linear(weights)
            if fits is not None and not fits.nonlinearity:
                tries = (self.tried(partial(fits.fit, index)) for index in range(weights.shape[1]))
                measurements = list(filter(None, takewhile(bool, tries)))
                if len(measurements) == weights.shape[1] and not self._miss_of_steps(measurements, weights):
                    return measurements
        return []

    def tried(self, step: Callable[[], Fitted]) -> Measurement | None:
        """The statistic after a linear step, or None if it fails in any way.

        Such a model lacks some attributes of a fit's, so a sound statistic may raise anything. The fit that then takes
        its place raises what is really wrong.
        """
        with suppress(Exception), np.errstate(all="ignore"):
            measurement = self.statistic.measure(step)
            if measurement.value is not None and measurement.value.shape == self.estimate.shape:
                return measurement
        return None

    def _refitted(self, weights: Floats, advance: Advance) -> list[Measurement]:
        measurements: list[Measurement] = []
        for batch in refits(self.resampler, self.statistic, weights, self.n_jobs):
            measurements += batch
            advance(len(batch))
        return measurements

    def _stepped(self, fits: LinearFits, n_resamples: int, advance: Advance) -> list[Measurement]:
        measurements = []
        for index in range(n_resamples):
            measurements.append(self.statistic.measure(partial(fits.fit, index)))
            advance(1)
        return measurements

    def _miss_of_steps(self, measurements: list[Measurement], weights: Floats) -> str:
        """How refits of the most extreme resamples contradict them, or an empty string."""

        def refit(index: int) -> Floats:
            (batch,) = refits(self.resampler, self.statistic, weights[:, [index]], n_jobs=1)
            values, _ = stacked(batch, self.estimate.shape)
            return values

        samples, _ = stacked(measurements, self.estimate.shape)
        return statistic_nonlinearity(
            self.estimate, samples, standard_errors(samples), refit, self.scheme.has_few_events
        )

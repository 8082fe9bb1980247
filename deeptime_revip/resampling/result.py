"""The result of a bootstrap, with its standard errors and intervals."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from .._public import public
from ..numerics.arrays import Floats, Ints


@public
@dataclass(frozen=True)
class BootstrapResult:
    """A statistic and its scatter over resamples.

    ``std`` and :meth:`interval` use, for each entry, the samples in which it is finite.

    Attributes
    ----------
    estimate : ndarray
        The statistic of the fit to all the data.
    samples : ndarray
        The statistic of each resample, along the first axis. A failed resample is all NaN.
    block_length : int
        In frames.
    n_blocks : int
        The fewest blocks among which an ensemble's data were drawn.
    lost_states : dict
        For each state of the full fit that a resample left undetermined, how many did.
    failures : dict
        For each resample whose fit or statistic failed, the reason.
    degrees_of_freedom : float
        Of the standard error, from the number of blocks. Few of them widen the interval.
    """

    estimate: Floats
    samples: Floats = field(repr=False)
    block_length: int
    n_blocks: int
    lost_states: dict[int, int]
    failures: dict[int, str]
    degrees_of_freedom: float = np.inf

    @property
    def n_failed(self) -> int:
        """The number of failed resamples."""
        return len(self.failures)

    @property
    def n_finite(self) -> Ints:
        """For each entry of the statistic, the number of samples in which it is finite."""
        return np.isfinite(self.samples).sum(axis=0)

    def _over_finite(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Floats:
        enough = self.n_finite > 1
        samples = np.where(enough, np.where(np.isfinite(self.samples), self.samples, np.nan), 0.0)
        return np.where(enough, function(samples, *args, axis=0, **kwargs), np.nan)[()]

    @property
    def std(self) -> Floats:
        """The standard error. It is NaN where fewer than two samples are finite."""
        return self._over_finite(np.nanstd, ddof=1)

    def interval(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and the upper end of the percentile interval, expanded for few blocks (Hesterberg, 2015)."""
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
        tail = 0.5 - confidence / 2
        tail = ndtr(stdtrit(self.degrees_of_freedom, tail)) if np.isfinite(self.degrees_of_freedom) else tail
        # Of the definitions of a sample quantile, this one has the right coverage for few samples.
        lower, upper = self._over_finite(np.nanquantile, [tail, 1.0 - tail], method="weibull")
        return lower, upper

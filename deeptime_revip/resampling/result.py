"""The result of a bootstrap, with its standard errors and intervals."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr, stdtrit

from .._messages import FEW_LABELS, listing
from .._public import public
from ..numerics.arrays import Floats, Ints
from .block_length import FEW_BLOCKS
from .events import FEW_EVENTS

# A statistic of up to so many numbers is printed whole.
_SHOWN_ENTRIES = 4


def standard_errors(samples: Floats) -> Floats:
    return _over_finite(samples, lambda finite: np.asarray(np.nanstd(finite, axis=0, ddof=1)))


def _over_finite(samples: Floats, summarise: Callable[[Floats], Floats]) -> Floats:
    """``summarise`` skips NaN. It gets zeros for entries with too few samples, of which it would warn."""
    is_finite = np.isfinite(samples)
    enough = is_finite.sum(axis=0) > 1
    summary = summarise(np.where(enough, np.where(is_finite, samples, np.nan), 0.0))
    return np.where(enough, summary, np.nan)[()]


@public
@dataclass(frozen=True, repr=False)
class BootstrapResult:
    """A statistic and its scatter over resamples, as :func:`bootstrap` returns it.

    ``std`` and :meth:`interval` use, for each entry, the samples in which it is finite.

    Attributes
    ----------
    estimate : ndarray
        The statistic of the fit to all the data.
    samples : ndarray
        The statistic of each resample, along the first axis. A failed resample is all NaN.
    block_length : int
        In frames. If the ensembles have different ones, it is the longest.
    n_blocks : int
        The fewest blocks among which an ensemble's data were drawn. Blocks of unequal length count as fewer.
    lost_states : dict
        For each state of the full fit that a resample left undetermined, how many did.
    failures : dict
        For each resample whose fit or statistic failed, the reason.
    degrees_of_freedom : float
        Of the standard error, from the number of blocks. Few of them widen the interval. It is infinite where
        the weights allow for that themselves, as they do beside rare events.
    nonlinearity : str
        Under ``method="linear"``, why the steps were too long to be linear. It is empty if they were not.
    block_lengths : (trajectories,) ndarray
        The block length in each trajectory.
    blocks_correlated : bool
        Whether blocks of the given ``block_length`` were clearly too short, which makes the errors too small.
    contributions : (trajectories, ...) ndarray or None
        Under ``contributions=True``, each trajectory's share of the variance of each entry of the statistic. The
        shares sum to 1, but are NaN for an entry that is constant or not finite.
    method : str
        ``"linear"`` or ``"refit"``: how the samples were found. It is empty in a result from before release 0.4.0.
    n_events : float or None
        The independent crossings of the slowest process, in its rarer direction. Below five there is a warning. It is
        None where they are too many to matter, and for MBAR, which knows no transitions.
    discard : (trajectories,) ndarray or None
        How many first frames of each trajectory drift, and should be left out. It is 0 for one that has settled.
    """

    estimate: Floats
    samples: Floats
    block_length: int
    n_blocks: int
    lost_states: dict[int, int]
    failures: dict[int, str]
    degrees_of_freedom: float = np.inf
    nonlinearity: str = ""
    block_lengths: Ints | None = None
    blocks_correlated: bool = False
    contributions: Floats | None = None
    method: str = ""
    n_events: float | None = None
    discard: Ints | None = None

    @property
    def n_failed(self) -> int:
        """The number of failed resamples."""
        return len(self.failures)

    @property
    def n_finite(self) -> Ints:
        """For each entry of the statistic, the number of samples in which it is finite."""
        counts: Ints = np.isfinite(self.samples).sum(axis=0)
        return counts

    @property
    def std(self) -> Floats:
        """The standard error, in the statistic's shape and unit. It is NaN where fewer than two samples are finite."""
        return standard_errors(self.samples)

    def interval(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """The percentile interval, expanded for few blocks (Hesterberg, 2015).

        Parameters
        ----------
        confidence : float, default=0.95
            How often such an interval should hold the true value.

        Returns
        -------
        lower, upper : ndarray
            Each in the statistic's shape and unit.
        """
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
        tail = 0.5 - confidence / 2
        if np.isfinite(self.degrees_of_freedom):  # go as far out as Student's t would
            tail = ndtr(stdtrit(self.degrees_of_freedom, tail))
        # Of the definitions of a sample quantile, this one has the right coverage for few samples.
        lower, upper = _over_finite(
            self.samples, partial(np.nanquantile, q=[tail, 1.0 - tail], axis=0, method="weibull")
        )
        return lower, upper

    def __repr__(self) -> str:
        lines = [self._figures(), *self._caveats()]
        up_to = "up to " if self.block_lengths is not None and np.ptp(self.block_lengths) else ""
        head = f"BootstrapResult of {len(self.samples):,} resamples, in blocks of {up_to}{self.block_length:,} frames"
        return "\n".join([head, textwrap.indent("\n".join(lines), "  ")])

    def _figures(self) -> str:
        estimate = np.ravel(self.estimate)
        std = np.ravel(self.std)
        if estimate.size <= _SHOWN_ENTRIES:
            pairs = (f"{value:.4g} +- {error:.2g}" for value, error in zip(estimate, std, strict=True))
            return f"estimate +- std: {', '.join(pairs)}"
        finite = std[np.isfinite(std)]
        spread = f"std from {finite.min():.2g} to {finite.max():.2g}" if finite.size else "no finite std"
        return f"estimate of shape {np.shape(self.estimate)}, {spread}"

    def _caveats(self) -> list[str]:
        caveats = []
        if self.discard is not None and self.discard.any():
            caveats.append("NOT SETTLED: the first frames drift; see discard")
        if self.n_events is not None and self.n_events < FEW_EVENTS:
            caveats.append(f"FEW EVENTS: the slowest process rests on {max(self.n_events, 1):.0f}, so use interval()")
        if self.n_blocks < FEW_BLOCKS:
            caveats.append(f"ROUGH: an ensemble has only {self.n_blocks} blocks, so the errors may be too small")
        if self.blocks_correlated:
            caveats.append("TOO SMALL: the blocks are still correlated")
        if self.nonlinearity:
            caveats.append(f"NOT LINEAR: {self.nonlinearity}")
        if self.failures:
            caveats.append(f"{self.n_failed} resamples FAILED; see failures")
        if self.lost_states:
            caveats.append(f"some resamples lost the states {listing(list(self.lost_states), FEW_LABELS)}")
        return caveats or [f"no resample failed, and each ensemble has at least {self.n_blocks:,} blocks"]

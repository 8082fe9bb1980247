"""The one scheme of random weights, for the bootstrap and for ``sampling="blocks"``.

Each long block gets a weight. That alone fails for a basin with few visits, since a block scales a visit's dwelling
and its exit together, and so does not move their ratio, the rate. There the weights are built anew:

- The basin keeps its time, and each event that enters or leaves it gets an exponential weight. A rate is then a gamma
  variable over the time, which is the exact posterior of a Markov chain.
- The blocks still move the rate, but only by the share of the variance that single transitions do not explain.
- A basin that few blocks hold is cut into parts with weights of their own, so that its fast processes scatter too.

The weights are for *pieces*: the short blocks, cut again wherever any of this changes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ..counting.cells import diagonal_block
from ..numerics.arrays import EPS, Floats, Ints, Mask
from ..numerics.caching import cached_property
from ..numerics.sparsity import indicator
from .block_length import FEW_BLOCKS, Blocking, default_blocking, given_blocking, short_lengths
from .blocks import Strata, floors_and_shapes
from .events import FEW_EVENTS, Basin, count_events, rare_basins
from .memory import Influences
from .protocol import Timeseries
from .slow_processes import Runs, SlowProcesses, slow_processes

# Widened weights scatter enough for an interval up to this quantile.
_UPPER_QUANTILE = 0.975
# They are widened no more than this. It takes fewer than four blocks, which get a warning.
_MOST_WIDENING = 2.0


class _Rare(NamedTuple):
    """The rare basins of one stratum."""

    stratum: int
    basins: list[Basin]
    events: Ints  #: (2, events): the range of frames in which the transitions that count each one end


class Scheme:
    """``cuts`` are further frames at which pieces are to begin."""

    def __init__(
        self, series: Timeseries, strata: Strata, block_length: int | None = None, cuts: Sequence[Ints] = ()
    ) -> None:
        self.series = series
        self.is_given = block_length is not None
        self.strata = strata
        self.lengths = short_lengths(strata, series.lagtime, block_length)
        self.short = strata.cut(self.lengths)

        self.slow = [] if series.counts is None else list(map(self._slow_processes, range(strata.size)))
        self.rare = []
        all_cuts = list(cuts)
        for stratum, slow in enumerate(self.slow):
            basins = rare_basins(slow, series.lagtime)
            events = _counted_events(basins, strata.bounds, series.lagtime)
            if events.size:
                self.rare.append(_Rare(stratum, basins, events))
                all_cuts += [events.ravel(), *map(_cuts_into_parts, basins)]
        self.pieces = self.short.split(all_cuts)

    def _slow_processes(self, stratum: int | None) -> SlowProcesses:
        """Of one stratum, or of all together."""
        trajectories, lagtime, counts = self.series
        assert counts is not None
        is_chosen = self.strata.lengths > 0
        if stratum is not None:
            is_chosen &= self.strata.of_trajectory == stratum
        runs = Runs.among(trajectories.states, trajectories.bounds, np.flatnonzero(is_chosen))
        if stratum is None or self.strata.holds_replicas[stratum]:
            return slow_processes(runs, counts.summed(), lagtime)
        n_states = counts.n_states
        own = diagonal_block(counts.matrix, self.strata.labels[stratum], n_states, n_states)
        return slow_processes(runs, own, lagtime)

    def blocking(self, influences: Floats) -> Blocking:
        """The long blocks, from the influences of the pieces as (pieces, quantities)."""
        of_short = indicator(self.pieces.within(self.short), self.short.size) @ influences
        on_short = Influences(self.strata, self.lengths, self.short, of_short)
        if self.is_given:
            return given_blocking(on_short)
        return default_blocking(on_short, self.series.lagtime, self.slow)

    @property
    def has_events(self) -> Mask:
        """For each stratum."""
        return np.isin(np.arange(self.strata.size), [rare.stratum for rare in self.rare])

    @cached_property
    def n_events(self) -> float | None:
        """The independent events behind the slowest process of all the data, if they are few enough to be counted."""
        counts = self.series.counts
        if counts is None:
            return None
        slow = self.slow[0] if self.strata.size == 1 else self._slow_processes(None)
        return count_events(slow, are_biased=counts.n_ensembles > 1)

    @property
    def has_few_events(self) -> bool:
        return self.n_events is not None and self.n_events < FEW_EVENTS

    def doubts(self) -> list[str]:
        """One if the events are few."""
        if self.n_events is None or not self.has_few_events:
            return []
        number = max(round(self.n_events), 1)
        return [
            f"The slowest process rests on only {number} independent event{'s' * (number > 1)}, as crossings in its "
            "rarer direction. Its intervals allow for that, and so are wide and lopsided: quote them, and not a "
            "standard error. They cannot allow for what was never seen. Simulate for longer, or take fewer states if "
            "most are seldom visited."
        ]

    def draw(self, blocking: Blocking, rng: np.random.Generator, n_resamples: int, is_widened: Mask | bool) -> Floats:
        """(pieces, resamples). In widened strata the weights themselves allow for few blocks, as Student's t does."""
        widening = stdtrit(blocking.degrees_of_freedom(), _UPPER_QUANTILE) / ndtri(_UPPER_QUANTILE)
        inflation = blocking.inflation * np.where(is_widened, min(widening, _MOST_WIDENING) ** 2, 1.0)
        block = self.pieces.within(blocking.blocks)
        weights = blocking.blocks.draw(rng, n_resamples, inflation, has_floor=self.series.lagtime > 0)[block]
        if not self.rare:
            return weights
        for rare in self.rare:
            own = np.flatnonzero(self.pieces.stratum == rare.stratum)
            weights[own] = self._with_events(rare, own, block[own], weights[own], rng)
        return self.pieces.normalised(weights)

    def _with_events(self, rare: _Rare, own: Ints, block: Ints, of_blocks: Floats, rng: np.random.Generator) -> Floats:
        """The weights of the pieces of one stratum, from those that their blocks have."""
        bounds = self.pieces.piece_bounds
        frames = self.pieces.frames[own]
        basin = np.argmax([_time_inside(each, bounds[own], bounds[own + 1]) for each in rare.basins], axis=0)
        starts, stops = rare.events
        event = np.searchsorted(starts, bounds[own], "right") - 1
        in_event = (event >= 0) & (bounds[own] < stops[event])

        # The power of the blocks' weights that leaves them the unexplained share of a rate's variance.
        powers = np.sqrt([each.unexplained for each in rare.basins])
        weights: Floats = of_blocks ** powers[basin, None]
        weights[in_event] *= rng.standard_exponential((starts.size, weights.shape[1]))[event[in_event]]

        block_frames = np.bincount(block, frames)
        for index in np.unique(basin[~in_event]):
            dwelling = np.flatnonzero((basin == index) & ~in_event)
            shares = frames[dwelling] / frames[dwelling].sum()
            # Within the basin, the blocks' weights show only scatter about its own mean, and so lose the sum of their
            # squared shares. They make up for that sum over the whole stratum, and the parts supply the rest.
            lost = (np.bincount(block[dwelling], shares) ** 2).sum() - (block_frames**2).sum() / frames.sum() ** 2
            inner = of_blocks[dwelling] * _weights_of_parts(shares, max(lost, EPS), rng, weights.shape[1])
            weights[dwelling] = inner / (shares @ inner) * (shares @ of_blocks[dwelling]) ** powers[index]
        return weights


def _weights_of_parts(shares: Floats, variance: float, rng: np.random.Generator, n_resamples: int) -> Floats:
    """For pieces with these shares of a basin's time, in their order."""
    part = (FEW_BLOCKS * (np.cumsum(shares) - 0.5 * shares)).astype(np.intp)
    floor, shape = floors_and_shapes(np.array(FEW_BLOCKS), np.array(variance), has_floor=True)
    drawn = rng.dirichlet(np.full(FEW_BLOCKS, shape), n_resamples).T
    weights: Floats = floor + (1.0 - floor) * FEW_BLOCKS * drawn[part]
    return weights


def _counted_events(basins: list[Basin], bounds: Ints, lagtime: int) -> Ints:
    """Two basins see each event, perhaps in bins of unlike length, so those that overlap are one."""
    starts, stops = np.concatenate([np.zeros((2, 0), dtype=np.intp), *(basin.events() for basin in basins)], axis=1)
    if not starts.size:
        return np.zeros((2, 0), dtype=np.intp)
    order = np.argsort(starts)
    starts = starts[order]
    stops = np.maximum.accumulate(stops[order])
    is_first = np.append(True, starts[1:] >= stops[:-1])
    starts = starts[is_first]
    stops = stops[np.roll(is_first, -1)]

    # A transition belongs to its last frame, and the last one that sees an event ends a lag after it.
    next_starts = np.append(starts[1:], bounds[-1])
    run_ends = bounds[np.searchsorted(bounds, starts, "right")]
    return np.array([starts + 1, np.min([stops + lagtime, next_starts + 1, run_ends], axis=0)])


def _time_inside(basin: Basin, starts: Ints, stops: Ints) -> Floats:
    """The frames that some stretches spend in a basin."""
    ends = basin.bins.starts + basin.bins.lengths
    knots = np.column_stack((basin.bins.starts, ends)).ravel()
    so_far = np.cumsum(np.column_stack((np.zeros(ends.size), basin.frames_inside)).ravel())
    inside: Floats = np.interp(stops, knots, so_far) - np.interp(starts, knots, so_far)
    return inside


def _cuts_into_parts(basin: Basin) -> Ints:
    """Where a basin has had equal parts of its time."""
    so_far = np.cumsum(basin.frames_inside)
    cuts: Ints = basin.bins.starts[np.searchsorted(so_far, so_far[-1] * np.arange(1, FEW_BLOCKS) / FEW_BLOCKS)]
    return cuts

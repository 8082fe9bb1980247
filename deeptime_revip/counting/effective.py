r"""Statistically effective counts, with the numbers of deeptime's ``effective_count_matrix``.

For a pair ``(i, j)``, each trajectory gives the series "this window from ``i`` ends in ``j``". With ``p`` its mean,
``a(t)`` its autocovariance and ``N`` its greatest length, the pair's counts are divided by
``1 + 2 * mact * sum of a(t) (1 - t / N) / p`` over the lags before the first at which ``a`` is not positive.

The number of times that such a series is 1 at both ends of a lag has the second difference
``sum of d[m] d[n]`` over the pairs of its jumps ``d = +-1`` that lie this lag apart. So the work follows the number of
jumps, which is small in the long runs of equal values that keep a sum open for thousands of lags. All of it is done
in integers, so that only an exact zero is a close call.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, sparse

from ..numerics.arrays import Floats, Ints, Mask, max_by, offsets, ranges, relabel, stable_order, sum_by
from ..numerics.sparsity import Sparse, row_indices, with_values

AVERAGES = ("row", "all", "none")
_FIRST_LAGS, _GROWTH = 4, 4  # the lags of the first round, and the factor to the next
_BATCH = 2**21  # pairs of jumps, or entries of a table, that are held at once
_PAIRS_PER_ENTRY = 6  # beyond this many pairs of jumps for each entry of a series, its FFT is quicker


@dataclass(frozen=True)
class _Series:
    """The runs of ones in the series of some pairs, ordered by pair, by trajectory and by time."""

    pair: Ints
    start: Ints  #: within the trajectory's series
    stop: Ints
    length: Ints  #: of that series
    opens: Mask  #: whether the run is the first of its pair in its trajectory

    def of(self, chosen: Mask) -> "_Series":
        """Those of some pairs, which are numbered anew."""
        keep = np.flatnonzero(chosen[self.pair])
        pair = (np.cumsum(chosen) - 1)[self.pair[keep]]
        return _Series(pair, self.start[keep], self.stop[keep], self.length[keep], self.opens[keep])


def inefficiencies(
    states: Ints, starts: Ints, lengths: Ints, lag: int, n_states: int, mact: float = 1.0, truncate: bool = True
) -> tuple[Sparse, Floats]:
    """The sliding counts of the trajectories ``states[start : start + length]``, and each stored one's factor."""
    windows = np.maximum(lengths - lag, 0)
    frames = ranges(starts, windows)
    order = stable_order(states[frames], n_states)
    frames, trajectory = frames[order], np.repeat(np.arange(windows.size, dtype=np.int32), windows)[order]
    source, target = states[frames], states[frames + lag]
    del frames, order
    new_series = np.append(True, (source[1:] != source[:-1]) | (trajectory[1:] != trajectory[:-1]))
    series_starts = np.append(np.flatnonzero(new_series), source.size)
    runs = np.flatnonzero(new_series | np.append(True, target[1:] != target[:-1]))
    run_lengths, series = np.diff(runs, append=source.size), np.cumsum(new_series[runs]) - 1
    keys, pair = relabel(source[runs].astype(np.int64) * n_states + target[runs], n_states**2)
    counts = sum_by(pair, run_lengths, keys.size)
    rows, columns = np.divmod(keys, n_states)

    order = stable_order(pair, keys.size)
    pair, series = pair[order], series[order]
    start, series_lengths = runs[order] - series_starts[series], np.diff(series_starts)
    opens = np.append(True, (pair[1:] != pair[:-1]) | (series[1:] != series[:-1]))
    ones = _Series(pair, start, start + run_lengths[order], series_lengths[series], opens)
    sums = _damped_sums(ones, rows, counts, source[series_starts[:-1]], series_lengths, truncate)
    mean = counts / sum_by(rows, counts, n_states)[rows]
    index = np.int32 if keys.size < 2**31 else np.int64
    arrays = counts, columns.astype(index), offsets(np.bincount(rows, minlength=n_states)).astype(index)
    return sparse.csr_array(arrays, shape=(n_states, n_states)), 1.0 / (1.0 + 2.0 * mact * sums / mean)


def averaged(counts: Sparse, factors: Floats, average: str = "row") -> Sparse:
    """The effective counts, with one factor for each row, one for all, or each count's own."""
    if str(average).lower() not in AVERAGES:
        raise ValueError(f"average must be one of {AVERAGES}, not {average!r}.")
    if average.lower() != "none":
        group = row_indices(counts) * (average.lower() == "row")
        factors = sum_by(group, counts.data * factors, 1)[group] / sum_by(group, counts.data, 1)[group]
    return with_values(counts, counts.data * factors)


def _damped_sums(
    ones: _Series, rows: Ints, counts: Floats, series_rows: Ints, series_lengths: Ints, truncate: bool
) -> Floats:
    """For each pair, the sum of ``a(t) (1 - t / N)``. Each round takes more lags, for the pairs that are still open."""
    n_rows = int(rows[-1]) + 1
    totals, longest = sum_by(rows, counts, n_rows), max_by(series_rows, series_lengths.astype(np.float64), n_rows)
    sums, pairs, n_lags = np.zeros(counts.size), np.arange(counts.size), _FIRST_LAGS
    while pairs.size:
        still_open = np.zeros(pairs.size, dtype=bool)
        step = max(_BATCH // n_lags, 1)
        for first in range(0, pairs.size, step):
            here, batch = slice(first, first + step), np.arange(pairs.size) // step == first // step
            part, row, lags = ones if batch.all() else ones.of(batch), rows[pairs[here]], np.arange(n_lags)
            count, total = counts[pairs[here], None], totals[row, None]
            terms = _terms(row, series_rows, series_lengths, n_rows, n_lags)
            # This is the covariance times terms * total**2, and a whole number.
            scaled = total * (total * _coincidences(part, row.size, n_lags) - count * _ends(part, row.size, n_lags))
            scaled += count**2 * terms
            counted = np.logical_and.accumulate((terms > 0) & ((scaled > 0) | (not truncate)), axis=1)
            damped = scaled / np.maximum(terms, 1.0) * (1.0 - lags / longest[row, None]) * counted
            sums[pairs[here]], still_open[here] = damped[:, 1:].sum(axis=1) / totals[row] ** 2, counted[:, -1]
        ones, pairs = ones.of(still_open), pairs[still_open]
        n_lags = min(_GROWTH * n_lags, int(longest.max()) + 1)
    return sums


def _beyond(group: Ints, values: Ints, n_groups: int, n_lags: int) -> Floats:
    """For each group and lag ``t``, the sum of ``max(value - t, 0)``."""
    reaching = np.bincount(group * (n_lags + 1) + np.minimum(values, n_lags), minlength=n_groups * (n_lags + 1))
    above = np.cumsum(reaching.reshape(n_groups, -1)[:, :0:-1], axis=1)[:, ::-1]
    return sum_by(group, values, n_groups)[:, None] - (np.cumsum(above, axis=1) - above)


def _terms(rows: Ints, series_rows: Ints, series_lengths: Ints, n_rows: int, n_lags: int) -> Floats:
    """For each of some rows and each lag, the number of products in its covariances."""
    distinct, position = relabel(rows, n_rows)
    place = np.full(n_rows, -1)
    place[distinct] = np.arange(distinct.size)
    wanted = place[series_rows] >= 0
    return _beyond(place[series_rows[wanted]], series_lengths[wanted], distinct.size, n_lags)[position]


def _ends(ones: _Series, n_pairs: int, n_lags: int) -> Floats:
    """For each pair and lag, the ones that have a partner that far behind, plus those that have one that far ahead."""
    near = np.flatnonzero((ones.start < n_lags) | (ones.length - ones.stop < n_lags))
    pair, start, stop, length = ones.pair[near], ones.start[near], ones.stop[near], ones.length[near]
    both = np.concatenate((pair, pair))
    kept = _beyond(both, np.concatenate((stop, length - start)), n_pairs, n_lags)
    kept -= _beyond(both, np.concatenate((start, length - stop)), n_pairs, n_lags)
    return kept - kept[:, :1] + 2.0 * sum_by(ones.pair, ones.stop - ones.start, n_pairs)[:, None]


def _coincidences(ones: _Series, n_pairs: int, n_lags: int) -> Floats:
    """For each pair and lag, how often its series is 1 at both ends of the lag."""
    # All series on one axis, on which gaps that no lag bridges are shortened.
    sizes, gaps = ones.stop - ones.start, np.minimum(ones.start - np.roll(ones.stop, 1), n_lags)
    stop = np.cumsum(np.where(ones.opens, n_lags, gaps) + sizes)
    start = stop - sizes
    partners = np.searchsorted(start, stop + n_lags - 1) - np.arange(stop.size) - 1
    bounds = offsets(np.bincount(ones.pair, minlength=n_pairs))
    spans = stop[bounds[1:] - 1] - start[bounds[:-1]] + n_lags
    by_fft = 4.0 * sum_by(ones.pair, partners, n_pairs) > _PAIRS_PER_ENTRY * spans + 5000
    partners[by_fft[ones.pair]] = 0

    # Two runs add a trapezoid over the lags, which is four kinks. A run with itself adds half of a triangle.
    kinks, work = np.zeros(n_pairs * (n_lags + 1)), offsets(partners)
    cuts = np.unique(np.append(np.searchsorted(work, np.arange(0, work[-1], _BATCH), "right") - 1, stop.size))
    for low, high in pairwise(cuts):
        earlier = np.repeat(np.arange(low, high), partners[low:high])
        later = ranges(np.arange(low, high) + 1, partners[low:high])
        base, gap, first, second = (
            ones.pair[earlier] * (n_lags + 1),
            start[later] - stop[earlier],
            *sizes[[earlier, later],],
        )
        for place, sign in ((gap, 1), (gap + first, -1), (gap + second, -1), (gap + first + second, 1)):
            kinks += sign * np.bincount(base + np.minimum(place, n_lags), minlength=kinks.size)
    result = _beyond(ones.pair, sizes, n_pairs, n_lags)
    result[:, 1:] += np.cumsum(np.cumsum(kinks.reshape(n_pairs, -1)[:, : n_lags - 1], axis=1), axis=1)

    for pair in np.flatnonzero(by_fft):  # each of these is a long series of its own
        runs, size = slice(bounds[pair], bounds[pair + 1]), fft.next_fast_len(int(spans[pair]), real=True)
        values = np.zeros(size)
        values[ranges(start[runs] - start[runs.start], sizes[runs])] = 1.0
        result[pair] = np.rint(fft.irfft(np.abs(fft.rfft(values)) ** 2, size)[:n_lags])
    return result

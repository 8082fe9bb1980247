r"""The first pass over the biases: it finds values that cannot be used, and takes a sample of the frames.

The sample gives rough free energies of the ensembles, from which a fit starts. Two ensembles are bridged
through their geometric mean. With ``m[k, l]`` the logarithm of the mean of ``exp((bias_k - bias_l) / 2)`` over the
frames of ``k``::

    f_l - f_k = m[l, k] - m[k, l]       the difference of their free energies
    -(m[k, l] + m[l, k])                twice their Bhattacharyya distance, which is 0 if they are equal
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..biases.formulas import Columns
from ..biases.function import batches
from ..biases.stores.chunks import Chunk, FrameStore, joined, take_rows
from ..kernels.biases import all_finite
from ..kernels.logarithms import winsorised_log_sums
from ..numerics.arrays import HUGE, Floats, Ints, logsumexp
from ..numerics.graph import shortest_forest
from .sample import FrameSample, Picked, Picker

# This fraction of a sample is winsorised, so that a few frames from the wrong place do not decide its mean.
_WINSORISED = 0.1
# Two ensembles overlap enough to correct each other's estimate below this doubled distance.
_OVERLAPPING = 6.0
# A weak pull towards the first estimate, which keeps the least squares solvable.
_RIDGE = 1e-6


class BadBias(NamedTuple):
    frame: int  #: among all trajectories joined
    ensemble: int | None  #: None for a coordinate
    value: float


class _Found(NamedTuple):
    """What some chunks yield."""

    bad: BadBias | None  #: the first NaN, -inf, or +inf in a frame's own ensemble
    rows: list[Floats]  #: of the sample

    def merge(self, other: "_Found") -> "_Found":
        return _Found(self.bad or other.bad, self.rows + other.rows)


def survey(store: FrameStore, frames_per_ensemble: Floats, labelled: bool) -> BadBias | FrameSample:
    """The first unusable value, or else a sample. Unless ``labelled``, the frames' ensembles may not be their own."""
    picker = Picker(frames_per_ensemble, store.formula.n_ensembles)
    frames = np.sort(picker.pick(store.labels))  # from all at once, so that the chunks have no say in it
    origins = None
    if not labelled:
        has_sizes = frames_per_ensemble.size == store.formula.n_ensembles
        origins = np.flatnonzero(frames_per_ensemble) if has_sizes else np.arange(store.formula.n_ensembles)
    bad, rows = store.reduce(_survey_chunk, _Found.merge, frames, origins)
    if bad is not None:
        return bad
    sample = picker.sample(Picked(frames, np.concatenate(rows)), store.labels, store.formula)
    larger = partial(_larger_sample, store, frames_per_ensemble) if picker.has_larger else None
    sample = replace(sample, n_threads=store.n_threads, larger=larger)
    if sample.ensembles.size:
        store.formula.check(sample.rows[0])
    return sample


def _larger_sample(store: FrameStore, frames_per_ensemble: Floats) -> FrameSample:
    picker = Picker(frames_per_ensemble, store.formula.n_ensembles, closer=True)
    frames = np.sort(picker.pick(store.labels))
    rows = np.concatenate(store.reduce(_sample_chunk, joined, frames))
    return replace(picker.sample(Picked(frames, rows), store.labels, store.formula), n_threads=store.n_threads)


def _sample_chunk(chunk: Chunk, sampled: Ints) -> list[Floats]:
    return [_sampled_rows(chunk, chunk.read_parts(), sampled)]


def _sampled_rows(chunk: Chunk, parts: list[Floats], sampled: Ints) -> Floats:
    first, stop = np.searchsorted(sampled, [chunk.first, chunk.first + chunk.labels.states.size])
    return take_rows(parts, sampled[first:stop] - chunk.first)


def _survey_chunk(chunk: Chunk, sampled: Ints, origins: Ints | None) -> _Found:
    parts = chunk.read_parts()
    picked = _sampled_rows(chunk, parts, sampled)
    if chunk.formula.is_finite and all(map(all_finite, parts)):
        return _Found(None, [picked])
    return _Found(_first_bad_value(chunk, np.concatenate(parts), origins), [picked])


def _first_bad_value(chunk: Chunk, rows: Floats, origins: Ints | None) -> BadBias | None:
    formula = chunk.formula
    frames = np.flatnonzero(chunk.labels.states >= 0)
    if isinstance(formula, Columns):
        return _first_bad_bias(chunk, frames, rows[frames], origins)

    rows = rows[frames]
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        return BadBias(chunk.first + int(frames[row]), None, float(rows[row, column]))
    if formula.is_finite:
        return None
    for batch in batches(frames.size, formula.n_ensembles):
        biases = formula.evaluate_rows(rows[batch]).T
        bad = None if all_finite(biases) else _first_bad_bias(chunk, frames[batch], biases, origins)
        if bad is not None:
            return bad
    return None


def _first_bad_bias(chunk: Chunk, frames: Ints, biases: Floats, origins: Ints | None) -> BadBias | None:
    """``biases`` is (frames, ensembles). Without labels, a frame must be possible in one of the ``origins``."""
    wrong = ~(biases > -np.inf)  # NaN too
    own = (np.arange(frames.size), chunk.labels.ensembles[frames])
    if origins is None:
        wrong[own] |= biases[own] == np.inf
    else:
        wrong[own] |= biases[:, origins].min(axis=1) == np.inf
    if not wrong.any():
        return None
    row, column = divmod(int(wrong.argmax()), biases.shape[1])
    return BadBias(chunk.first + int(frames[row]), column, float(biases[row, column]))


def rough_energies(sample: FrameSample) -> Floats:
    """The free energy of each ensemble. The sample's groups are ensembles."""

    def of_groups(block: slice, biases: Floats) -> Floats:
        ensembles = sample.ensembles[block]
        own = biases[np.arange(ensembles.size), ensembles]
        logs = np.subtract(own[:, None], biases, out=biases)
        logs *= 0.5
        return _winsorised_log_mean(logs)

    size = sample.formula.n_ensembles
    log_means = np.full((size, size), -np.inf)
    if sample.ensembles.size:
        log_means[sample.ensembles] = sample.in_all_ensembles(of_groups)
    return _bridged(log_means)


class LabelFit(NamedTuple):
    """How well the rough free energies predict which ensemble each frame of a sample is said to be in."""

    energies: Floats
    #: The log-likelihood that the labels cost for each frame, against labels that are drawn from the fit itself.
    #: Right labels cost nothing but noise.
    cost: float


def label_fit(sample: FrameSample) -> LabelFit | None:
    """None if a frame is impossible in its own ensemble."""
    ensembles = sample.ensembles
    if np.isinf(sample.formula.evaluate(sample.rows, ensembles[:, None])).any():
        return None
    energies = rough_energies(sample)

    # The sample has equally many frames from each ensemble, so their numbers do not enter.
    def costs(block: slice, biases: Floats) -> Floats:
        logs = energies[ensembles, None] - biases[:, ensembles]
        logs -= logsumexp(logs, axis=1)[:, None]
        of_labels = logs[np.arange(len(logs)), np.arange(ensembles.size)[block]]
        expected = (np.exp(logs) * np.maximum(logs, -HUGE)).sum(axis=1)
        of_frames: Floats = expected - of_labels
        return of_frames

    return LabelFit(energies, float(sample.in_all_ensembles(costs).mean()))


def least_biases(sample: FrameSample) -> Floats:
    """Each ensemble's, which stands for its free energy where the frames' ensembles are not known."""
    least: Floats = sample.in_all_ensembles(lambda _, biases: biases.min(axis=2)).min(axis=0)
    return np.nan_to_num(least, posinf=0.0)


def _winsorised_log_mean(logs: Floats) -> Floats:
    """``log(mean(exp(logs)))`` along the last axis, with the largest few lowered to the next."""
    n_frames = logs.shape[-1]
    n_lowered = n_frames - 1 - int((1.0 - _WINSORISED) * (n_frames - 1))
    log_sums = winsorised_log_sums(logs.reshape(-1, n_frames), rank=n_lowered + 1)
    log_means: Floats = log_sums.reshape(logs.shape[:-1]) - np.log(n_frames)
    return log_means


def _bridged(log_means: Floats) -> Floats:
    """Free energies along the tree of the best overlaps, corrected by least squares over all pairs that overlap."""
    size = len(log_means)
    with np.errstate(invalid="ignore"):  # between two ensembles that have no frames
        rises = log_means.T - log_means
    distances = np.maximum(-log_means - log_means.T, 0.0)
    is_near = distances < _OVERLAPPING

    # Of many ensembles, most pairs lie far apart. The tree needs those only if the near ones leave gaps.
    for is_link in (is_near, np.isfinite(distances)):
        tail, head = pairs = np.nonzero(np.triu(is_link, 1))
        n_trees, _, energies = shortest_forest(size, tail, head, distances[pairs], rises[pairs])
        if n_trees == 1:
            break

    weights = np.where(is_near, np.exp(-distances), 0.0)
    misfits = np.where(is_near, energies - energies[:, None] - rises, 0.0)
    laplacian = np.diag(weights.sum(axis=1) + _RIDGE) - weights
    energies += np.linalg.solve(laplacian, (weights * misfits).sum(axis=1))
    return energies

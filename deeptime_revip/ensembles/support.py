"""Whether the frames support what a fit of several ensembles says: their overlap, and their effective number."""

import operator
from dataclasses import replace

import numpy as np

from .._messages import listing
from ..biases.harmonic import Harmonic
from ..biases.stores.chunks import Chunk, FrameStore
from ..exceptions import InputWarning, ReweightingWarning
from ..inputs.trajectories import Trajectories
from ..likelihood.survey import BadBias, survey, survey_unlabelled
from ..numerics.arrays import Floats, Ints, Mask, sum_by
from ..numerics.sparsity import components, indicator
from ..solver.report import SolverReport

_LINK = 1.0  # shared frames; fewer leave a standard error above 1 kT
HANDFUL = 20.0  # effective frames
_FAR_UP = 12.0  # kT for the median frame in its own window, beyond 1 kT for each coordinate


def check_biases(store: FrameStore, trajectories: Trajectories, frames: Floats) -> Floats:
    """Refuse unusable biases, and estimate the ensembles' free energies roughly. ``frames`` counts each one's."""
    bad, energies = survey(store, frames)
    if bad is not None:
        raise _unusable(bad, trajectories)
    return energies


def unlabelled_start(store: FrameStore, trajectories: Trajectories) -> Floats:
    """The same where the frames' ensembles are not known. The estimate is much rougher."""
    bad, energies = survey_unlabelled(store)
    if bad is not None:
        raise _unusable(bad, trajectories)
    return energies


def _unusable(bad: BadBias, trajectories: Trajectories) -> ValueError:
    if bad.ensemble is None:
        return ValueError(f"A coordinate or the energy of {trajectories.locate(bad.frame)} is {bad.value}.")
    what = (
        "NaN"
        if np.isnan(bad.value)
        else "-inf"
        if bad.value < 0
        else "+inf (infinite), although that is its own ensemble"
    )
    return ValueError(f"The bias of {trajectories.locate(bad.frame)} in ensemble {bad.ensemble} is {what}.")


def with_support(report: SolverReport, shared: Floats, effective_frames: Floats) -> SolverReport:
    """``shared`` holds, for each pair of ensembles, the sum over the frames of the product of their shares."""
    norms = np.sqrt(np.maximum(shared.diagonal(), 1e-300))
    overlap = np.minimum(shared / norms / norms[:, None], 1.0)
    np.fill_diagonal(overlap, 1.0)
    return replace(report, overlap=overlap, effective_frames=effective_frames)


def _groups(shared: Floats) -> tuple[Ints, Floats]:
    """Merge ensembles, and then whole groups, while they share a frame. Returns the labels and what groups share."""
    label = np.arange(len(shared))
    while True:
        count, merged = components(shared, directed=False, threshold=_LINK)
        if count == len(shared):
            return label, shared
        label, adder = merged[label], indicator(merged)
        shared = adder @ (adder @ shared).T


def doubts(shared: Floats, effective_frames: Floats, sampled: Mask, n_frames: float) -> list[Warning]:
    """Warnings for groups of ensembles that do not overlap, and for unsampled ones that rest on a few frames."""
    found: list[Warning] = []
    ensembles = np.flatnonzero(sampled)
    label, between = _groups(shared[np.ix_(ensembles, ensembles)])
    if len(between) > 1:
        most = (between - np.diag(between.diagonal())).max()
        groups = ", ".join(listing(ensembles[label == k], 8) for k in range(min(len(between), 6)))
        found.append(
            ReweightingWarning(
                f"The ensembles fall into {len(between)} groups that overlap too little: {groups}. Any two share at "
                f"most {most:.2g} frames, which leaves the free energy between them uncertain by "
                f"{f'{most**-0.5:.2g} kT or more' if most > 1e-12 else 'any amount'}. Add ensembles in between, or "
                "sample longer."
            )
        )
    numbers = effective_frames
    thin = np.flatnonzero(~sampled & (numbers > 0) & (numbers < min(HANDFUL, 0.5 * n_frames)))
    return [*found, too_far(f"Ensembles {listing(thin)}", numbers[thin].min())] if thin.size else found


def too_far(subject: str, frames: float) -> Warning:
    return ReweightingWarning(
        f"{subject}: there are no data there, and reweighting rests on as few as {frames:.2g} effective frames. Such "
        "free energies can be wrong by many kT, and error bars do not show it. Simulate closer to that ensemble."
    )


def misplaced_windows(store: FrameStore) -> list[Warning]:
    """A warning if most frames of some umbrella windows lie far up their own bias."""
    if not isinstance(store.formula, Harmonic):
        return []
    limit = _FAR_UP + store.formula.row_size
    far, total, heights = store.reduce(_heights, operator.add, limit)
    windows = np.flatnonzero(far > 0.5 * total)
    if not windows.size:
        return []
    return [
        InputWarning(
            f"Most frames of the windows {listing(windows)} lie more than {limit:g} kT up their own bias, on average "
            f"{heights[windows].sum() / total[windows].sum():.3g} kT. Check kT, the period, the units of the force "
            "constants and the order of the centres."
        )
    ]


def _heights(chunk: Chunk, limit: float) -> Floats:
    labels, size = chunk.labels, chunk.formula.n_ensembles
    step = int(np.clip(np.bincount(labels.ensembles).max() // 50, 1, 100))
    frames = step * np.flatnonzero(labels.states[::step] >= 0)
    own = labels.ensembles[frames]
    heights = chunk.formula.evaluate(chunk.read()[frames, None], own[:, None])[:, 0, 0]
    return step * np.array(
        [sum_by(own, values, size) for values in (1.0 * (heights > limit), 1.0 + 0.0 * own, heights)]
    )

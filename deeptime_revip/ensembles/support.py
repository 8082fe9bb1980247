"""Whether the frames support what a fit of several ensembles says: their overlap, and their effective number.

The likelihood has an optimum even if the ensembles hardly overlap, or if an ensemble lies far from all data. The fit
then converges, and only these checks tell that its answer rests on a handful of frames.
"""

import operator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._messages import listing
from ..biases.harmonic import Harmonic
from ..biases.stores.chunks import Chunk, FrameStore
from ..exceptions import InputWarning, ReweightingWarning
from ..inputs.trajectories import Trajectories
from ..likelihood.survey import BadBias, survey, survey_unlabelled
from ..numerics.arrays import TINY, Floats, Ints, sum_by
from ..numerics.sparsity import components, indicator
from ..solver.report import SolverReport

# Ensembles are linked if they have so many frames in common. Fewer leave a standard error above 1 kT.
_LINKING_FRAMES = 1.0
# With fewer frames in common than this, no standard error is worth quoting.
_NO_FRAMES = 1e-12
# A message lists so many groups, with so many ensembles each.
_SHOWN_GROUPS = 6
_SHOWN_ENSEMBLES = 8
# An ensemble without data needs so many effective frames, or half of all frames if that is less.
_LEAST_EFFECTIVE_FRAMES = 20.0

# In kT, beyond 1 kT for each coordinate. The median frame of a window does not lie this far up its own bias.
_FAR_UP = 12.0
# That is judged from about so many frames of the largest window in each chunk, at no longer a stride than this.
_JUDGED_FRAMES = 50
_LONGEST_STRIDE = 100


# Before a fit.


def check_biases(store: FrameStore, trajectories: Trajectories, frames: Floats) -> Floats:
    """Refuse unusable biases, and estimate the ensembles' free energies roughly. ``frames`` counts each one's."""
    bad, energies = survey(store, frames)
    if bad is not None:
        raise _unusable(bad, trajectories)
    return energies


def check_unlabelled_biases(store: FrameStore, trajectories: Trajectories) -> Floats:
    """The same where the frames' ensembles are not known. The estimate is much rougher."""
    bad, energies = survey_unlabelled(store)
    if bad is not None:
        raise _unusable(bad, trajectories)
    return energies


def _unusable(bad: BadBias, trajectories: Trajectories) -> ValueError:
    place = trajectories.locate(bad.frame)
    if bad.ensemble is None:
        return ValueError(f"A coordinate or the energy of {place} is {bad.value}.")
    if np.isnan(bad.value):
        what = "NaN"
    elif bad.value < 0:
        what = "-inf"
    else:
        what = "+inf (infinite), although that is its own ensemble"
    return ValueError(f"The bias of {place} in ensemble {bad.ensemble} is {what}.")


def misplaced_window_warnings(store: FrameStore) -> list[Warning]:
    """One if most frames of some umbrella windows lie far up their own bias."""
    if not isinstance(store.formula, Harmonic):
        return []
    limit = _FAR_UP + store.formula.row_size
    n_far_up, n_frames, summed_biases = store.reduce(_own_biases, operator.add, limit)
    windows = np.flatnonzero(n_far_up > 0.5 * n_frames)
    if not windows.size:
        return []
    message = (
        f"Most frames of the windows {listing(windows)} lie more than {limit:g} kT up their own bias, on average "
        f"{summed_biases[windows].sum() / n_frames[windows].sum():.3g} kT. Check kT, the period, the units of the "
        "force constants and the order of the centres."
    )
    return [InputWarning(message)]


def _own_biases(chunk: Chunk, limit: float) -> Floats:
    """For each window, estimates of its frames above the limit, of all its frames, and of the sum of their biases."""
    labels = chunk.labels
    stride = int(np.clip(np.bincount(labels.ensembles).max() // _JUDGED_FRAMES, 1, _LONGEST_STRIDE))
    frames = stride * np.flatnonzero(labels.states[::stride] >= 0)
    window = labels.ensembles[frames]
    biases = chunk.formula.evaluate_each(chunk.read()[frames], window[:, None])[:, 0]
    summands = (1.0 * (biases > limit), np.ones(frames.size), biases)
    return np.array([stride * sum_by(window, values, chunk.formula.n_ensembles) for values in summands])


# After a fit.


class Support(NamedTuple):
    common_frames: Floats  #: (ensembles, ensembles); see :meth:`FrameTerm.common_frames`
    effective_frames: Floats  #: of each ensemble
    frames: Floats  #: that each ensemble sampled itself

    def added_to(self, report: SolverReport) -> SolverReport:
        norms = np.sqrt(np.maximum(self.common_frames.diagonal(), TINY))
        overlap = np.minimum(self.common_frames / norms / norms[:, None], 1.0)
        np.fill_diagonal(overlap, 1.0)
        return replace(report, overlap=overlap, effective_frames=self.effective_frames)

    def warnings(self) -> list[Warning]:
        """For groups of ensembles that do not overlap, and for unsampled ones that rest on a few frames."""
        sampled = np.flatnonzero(self.frames > 0)
        found = _overlap_warnings(sampled, self.common_frames[np.ix_(sampled, sampled)])
        effective = self.effective_frames
        thin = np.flatnonzero((self.frames == 0) & (effective > 0) & (effective < enough_frames(self.frames.sum())))
        if thin.size:
            found.append(few_frames_warning(f"Ensembles {listing(thin)}", effective[thin].min()))
        return found


def enough_frames(n_frames: float) -> float:
    """The effective frames that reweighting to an ensemble without data needs, out of so many."""
    return min(_LEAST_EFFECTIVE_FRAMES, 0.5 * n_frames)


def few_frames_warning(subject: str, frames: float) -> Warning:
    return ReweightingWarning(
        f"{subject}: there are no data there, and reweighting rests on as few as {frames:.2g} effective frames. Such "
        "free energies can be wrong by many kT, and error bars do not show it. Simulate closer to that ensemble."
    )


def _overlap_warnings(ensembles: Ints, common_frames: Floats) -> list[Warning]:
    group, between = _overlapping_groups(common_frames)
    n_groups = len(between)
    if n_groups <= 1:
        return []
    most = (between - np.diag(between.diagonal())).max()
    uncertainty = f"{most**-0.5:.2g} kT or more" if most > _NO_FRAMES else "any amount"
    shown = [listing(ensembles[group == k], _SHOWN_ENSEMBLES) for k in range(min(n_groups, _SHOWN_GROUPS))]
    message = (
        f"The ensembles fall into {n_groups} groups that overlap too little: {', '.join(shown)}. Any two share at "
        f"most {most:.2g} frames, which leaves the free energy between them uncertain by {uncertainty}. Add ensembles "
        "in between, or sample longer."
    )
    return [ReweightingWarning(message)]


def _overlapping_groups(common_frames: Floats) -> tuple[Ints, Floats]:
    """Merge ensembles, and then whole groups, while they are linked. Returns the groups, and their frames."""
    group = np.arange(len(common_frames))
    while True:
        n_groups, merged = components(common_frames, directed=False, threshold=_LINKING_FRAMES)
        if n_groups == len(common_frames):
            return group, common_frames
        group = merged[group]
        add_up = indicator(merged)
        common_frames = add_up @ (add_up @ common_frames).T

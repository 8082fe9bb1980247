"""The tests, one after the other on a sample that each of them mends.

A wrong period looks like a wrong order, that looks like wrong units, and all put frames far up their bias. So each
remedy is applied to the sample, and the next test sees only what it has left. Then no mistake is named twice, and
none hides another. Sound data pay only for a first look. Whatever that finds is judged anew on a larger sample.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..counting.cells import CellCounts
from ..exceptions import InputWarning
from ..inputs.trajectories import Trajectories
from ..likelihood.sample import FrameSample
from ..numerics.arrays import Floats
from . import messages
from .neighbours import Neighbours, is_suspicious, neighbours_of
from .order import Reordering, doubted_orders, fitting_order
from .remedies import scaled
from .single import WrongEnsembles, wrong_ensembles
from .source import LEAST_FRAMES, Source
from .statistics import mean_biases
from .units import wrong_scale
from .windows import windows_of, wrong_periods

# A first look evaluates up to so many frames of each group in all ensembles, and with many ensembles fewer.
_FIRST_LOOK_FRAMES = 16
_LEAST_FIRST_LOOK_FRAMES = 4
_FIRST_LOOK_ENTRIES = 50_000
# Where the frames give no upper bound on the slope, this one stands for "too steep".
_STEEP_SLOPE = 4.0


class Diagnosis(NamedTuple):
    warnings: list[Warning]
    mended: FrameSample  #: the sample after every remedy that they name


def examine(sample: FrameSample, data: Trajectories | CellCounts, lagtime: int | None) -> Diagnosis:
    look = _Examination(sample, data, lagtime)
    if look.is_doubtful and sample.larger is not None:
        look = _Examination(sample.larger(), data, lagtime)
    if not look.is_doubtful:
        return Diagnosis([], sample)
    findings, mended = look.conclusion()
    return Diagnosis([InputWarning(finding) for finding in findings], mended if findings else sample)


class _Examination:
    """It runs the cheap tests at once, and leaves those on all neighbours to :meth:`conclusion`."""

    def __init__(self, sample: FrameSample, data: Trajectories | CellCounts, lagtime: int | None) -> None:
        self.of_periods, sample = wrong_periods(sample)
        self.whole = sample
        if sample.sizes.min() < LEAST_FRAMES:
            sample = sample.only(np.flatnonzero(sample.sizes >= LEAST_FRAMES))
        self.source = Source(data, lagtime, sample.ensembles)
        self.sample = sample  #: as far as it is mended
        self.order: Reordering | None = None
        self.of_units: list[str] = []
        self.is_suspicious = False
        if sample.ensembles.size > 1:
            means = self._mend_order(_first_look(sample))
            self._mend_units(means)
            self.is_suspicious = is_suspicious(self.sample, means)
        is_mended = self.order is not None or self.of_units
        self.far_up = _far_up(self.sample if is_mended else self.whole)

    @property
    def is_doubtful(self) -> bool:
        return bool(self.of_periods or self.order is not None or self.of_units or self.far_up or self.is_suspicious)

    def _mend_order(self, means: Floats) -> Floats:
        """Takes and returns the sample's first look."""
        groups, source = self.source.by_trajectory(self.sample)
        found = fitting_order(groups, means if groups is self.sample else _first_look(groups))
        if found is None:
            return means
        mended = replace(groups, ensembles=found.ensembles)
        if not source.confirms(groups, mended, found.inflation):
            return means
        self.order = found
        self.sample = mended
        self.source = source
        return _first_look(mended)

    def _mend_units(self, means: Floats) -> None:
        found = wrong_scale(self.sample, means)
        if found is None:
            return
        mended = scaled(self.sample, _STEEP_SLOPE if found.slope == np.inf else found.slope)
        if not self.source.confirms(self.sample, mended, found.inflation):
            return
        hint = messages.REPLICAS if found.slope < 1 and self.source.may_lack_ttrajs else ""
        self.of_units = [messages.wrong_scale(found, self.sample.formula) + hint]
        self.sample = mended

    def conclusion(self) -> tuple[list[str], FrameSample]:
        """All findings, and the mended sample."""
        sample = self.sample
        found = [*self.of_periods, *self.of_units]
        if sample.ensembles.size < 2:
            return found + self.far_up, self.whole
        neighbours = neighbours_of(sample)
        in_given_order = replace(sample, ensembles=self.source.ensembles)
        if self._ignores_biases(neighbours, in_given_order):
            return [*self.of_periods, messages.ignored_biases(self.source.has_ttrajs)], self.whole

        order = self.order
        single = wrong_ensembles(sample, neighbours)
        if single is not None and not self._confirms(single):
            single = None
        if order is not None:
            # A mistyped centre fits another ensemble too. But the exchange that follows from it leaves misfits.
            least_loss = neighbours.loss(sample) if single is None else single.loss(neighbours)
            for fewer in doubted_orders(order, self.source.ensembles, sample.formula.n_ensembles):
                trial = in_given_order if fewer is None else replace(self.sample, ensembles=fewer.ensembles)
                rival = wrong_ensembles(trial, neighbours)
                if rival is not None and rival.loss(neighbours) < least_loss:
                    order, sample, single = fewer, trial, rival
                    least_loss = rival.loss(neighbours)
            if single is None and neighbours.refute(sample):
                return [*self.of_periods, messages.no_order_fits(self.source.has_ttrajs)], self.whole
        if single is None:
            found += self.far_up
        else:
            found += _of_ensembles(single, sample)
            sample = single.mended
        if order is not None:
            found.insert(len(self.of_periods), self._of_order(order, neighbours, sample))
        return found, sample

    def _ignores_biases(self, neighbours: Neighbours, in_given_order: FrameSample) -> bool:
        """Even after the remedies, as the frames of replicas do whose ensembles are not told, or told wrongly."""
        source = self.source
        if not (source.has_ttrajs or source.may_lack_ttrajs) or not neighbours.ignore_biases(self.sample):
            return False
        return source.confirms(in_given_order, scaled(in_given_order, 0.0), _inflation(self.sample, neighbours))

    def _confirms(self, single: WrongEnsembles) -> bool:
        """Among the neighbours alone, since the two readings agree on all others."""
        groups = np.union1d(single.neighbours.first, single.neighbours.second)
        inflation = _inflation(self.sample, single.neighbours)
        return self.source.only(groups).confirms(self.sample.only(groups), single.mended.only(groups), inflation)

    def _of_order(self, order: Reordering, neighbours: Neighbours, mended: FrameSample) -> str:
        source = self.source
        if source.numbers is None or isinstance(source.data, CellCounts):
            message = messages.ensemble_order(order, source.ensembles, mended.formula.n_ensembles)
        else:
            message = messages.trajectory_order(order, source.ensembles, source.numbers, source.data.lengths.size)
        left = np.intersect1d(neighbours.misfitting(mended), source.ensembles[order.ensembles != source.ensembles])
        if left.size:
            message += messages.still_misfitting(left)
        return message


def _first_look(sample: FrameSample) -> Floats:
    n_groups, n_frames = sample.frames.shape
    affordable = _FIRST_LOOK_ENTRIES // (n_groups * sample.formula.n_ensembles)
    wanted = min(max(affordable, _LEAST_FIRST_LOOK_FRAMES), _FIRST_LOOK_FRAMES)
    return mean_biases(sample, stride=max(n_frames // wanted, 1))


def _inflation(sample: FrameSample, neighbours: Neighbours) -> float:
    """How many sampled frames make an independent one."""
    return float(sample.frames.shape[1] / np.median(neighbours.n_independent))


def _far_up(sample: FrameSample) -> list[str]:
    return [finding for term in windows_of(sample) for finding in term.far_up()]


def _of_ensembles(wrong: WrongEnsembles, sample: FrameSample) -> list[str]:
    """A window's centre is named if moving it does as well as the blend."""
    blends = {blend.ensemble: blend for blend in wrong.blends}
    centres = {}
    for ensemble, blend in blends.items():
        for term in windows_of(sample)[:1]:
            centre, sample = term.with_centre(blend)
            centres[ensemble] = term.formula.centres[ensemble], centre
    if not wrong.is_complete or wrong.beats(sample, wrong.neighbours):
        centres = {}
    return [messages.wrong_ensemble(ensemble, centres.get(ensemble)) for ensemble in blends]

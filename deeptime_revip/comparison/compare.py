"""This package beside deeptime, on the user's data."""

from collections.abc import Callable
from typing import Any, Protocol

from .._messages import quiet
from .._public import public
from ..backend import unregistered
from ..dtram.resample import DTRAMStudy
from ..mbar.resample import MBARStudy
from ..msm.resample import MarkovStudy
from ..posterior.resample import PosteriorStudy
from ..resampling.protocol import Study, study_of
from ..tram.resample import TRAMStudy
from .mbar import mbar_contest
from .msm import msm_contest
from .posterior import SamplerContest
from .result import Comparison, Run
from .tram import dtram_contest, tram_contest


class Contest(Protocol):
    """One problem for our code and for deeptime's."""

    @property
    def title(self) -> str: ...

    def ours(self) -> Run: ...

    def theirs(self, budget: float) -> Run:
        """The caller sees to it that deeptime's own code runs."""


#: For each kind of study, the function that poses its problem for both sides within a time budget.
_CONTESTS: dict[type[Study], Callable[[Any, float], Contest]] = {
    MarkovStudy: msm_contest,
    DTRAMStudy: dtram_contest,
    TRAMStudy: tram_contest,
    MBARStudy: mbar_contest,
    PosteriorStudy: lambda study, budget: SamplerContest(study),
}


@public
def compare(estimator: Any, data: Any, time_budget: float = 20.0) -> Comparison:
    """Fit the same problem with this solver and with deeptime's, and measure both against the optimum.

    Both get the estimator's ``maxiter`` and ``maxerr``, and the same counts on the same connected set. For dTRAM,
    deeptime's side is its TRAM with each frame given the bias of its state, and for MBAR the start of its TRAM.
    For a Bayesian MSM, both samplers get the same counts. Other threads keep their registration meanwhile.

    Parameters
    ----------
    estimator
        Ours, deeptime's, the PyEMMA layer's, or a subclass, without constraints other than a whole stationary
        distribution. It is left as it is.
    data
        As for the estimator's ``fit``.
    time_budget : float, default=20.0
        About the most seconds to spend on deeptime's side. Its sweeps cannot be interrupted, so it is run with ever
        higher limits, and the last run that fits the budget counts.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> result = revip.compare(revip.MaximumLikelihoodMSM(), revip.datasets.birth_death(20).counts)
    >>> result.revip.error < 1e-8 < result.deeptime.error
    True
    """
    if not time_budget > 0:
        raise ValueError(f"time_budget must be a positive number of seconds, not {time_budget!r}.")
    study = study_of(estimator, data)
    contest = _CONTESTS[type(study)](study, time_budget)
    with quiet():
        ours = contest.ours()
        with unregistered():
            return Comparison(contest.title, ours, contest.theirs(time_budget))

"""This package beside deeptime, on the user's data."""

from __future__ import annotations

from typing import Protocol

from deeptime.base import Estimator

from .._messages import quiet
from .._public import public
from ..backend.registry import unregistered
from ..dtram.resample import PreparedDTRAM
from ..mbar.resample import PreparedMBAR
from ..msm.resample import PreparedMSM
from ..posterior.resample import PreparedPosterior
from ..resampling.protocol import PreparedFit, prepare_fit
from ..tram.resample import PreparedTRAM
from .mbar import mbar_benchmark
from .msm import msm_benchmark
from .posterior import SamplerBenchmark
from .result import Comparison, Run
from .tram import dtram_benchmark, tram_benchmark


class Benchmark(Protocol):
    """One problem, posed for our code and for deeptime's."""

    @property
    def title(self) -> str: ...

    def run_revip(self) -> Run: ...

    def run_deeptime(self, budget: float) -> Run:
        """In about ``budget`` seconds. The caller sees to it that deeptime's own code runs."""


@public
def compare(estimator: Estimator, data: object, time_budget: float = 20.0) -> Comparison:
    """Fit the same problem with this solver and with deeptime's, and measure both against the optimum.

    Both get the estimator's ``maxiter`` and ``maxerr``, and the same counts on the same connected set. For dTRAM,
    deeptime's side is its TRAM with each frame given the bias of its state, and for MBAR the start of its TRAM.
    For a Bayesian MSM, both samplers get the same counts. Other threads keep their registration meanwhile.

    Parameters
    ----------
    estimator : estimator
        Ours, deeptime's, the PyEMMA layer's, or a subclass, without constraints other than a whole stationary
        distribution. It is left as it is.
    data : object
        As for the estimator's ``fit``.
    time_budget : float, default=20.0
        About the most seconds to spend on deeptime's side. Its sweeps cannot be interrupted, so it is run with ever
        higher limits, and the last run that fits the budget counts.

    Returns
    -------
    Comparison
        It prints as a table.

    Examples
    --------
    >>> import deeptime_revip as revip
    >>> result = revip.compare(revip.MaximumLikelihoodMSM(), revip.datasets.birth_death(20).counts)
    >>> result.revip.error < 1e-8 < result.deeptime.error
    True
    """
    if not time_budget > 0:
        raise ValueError(f"time_budget must be a positive number of seconds, not {time_budget!r}.")
    benchmark = _benchmark(prepare_fit(estimator, data), time_budget)
    with quiet():
        ours = benchmark.run_revip()
        with unregistered():
            theirs = benchmark.run_deeptime(time_budget)
    return Comparison(benchmark.title, ours, theirs)


def _benchmark(prepared: PreparedFit, budget: float) -> Benchmark:
    if isinstance(prepared, PreparedMSM):
        return msm_benchmark(prepared)
    if isinstance(prepared, PreparedDTRAM):
        return dtram_benchmark(prepared, budget)
    if isinstance(prepared, PreparedTRAM):
        return tram_benchmark(prepared, budget)
    if isinstance(prepared, PreparedMBAR):
        return mbar_benchmark(prepared)
    assert isinstance(prepared, PreparedPosterior)
    return SamplerBenchmark(prepared)

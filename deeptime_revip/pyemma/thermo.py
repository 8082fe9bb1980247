"""``pyemma.thermo``: WHAM, MBAR, dTRAM and TRAM, and their wrappers for umbrellas and temperatures.

Arguments, units and results are PyEMMA's. Several lags give a list of results.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._messages import warn
from ..ensembles.data import read_frames
from ..ensembles.state_biases import state_biases
from ..ensembles.support import HANDFUL, too_far
from ..inputs.checks import whole_number
from ..inputs.containers import items_of
from ..numerics.arrays import logsumexp
from ..numerics.threads import thread_count
from . import _biases
from ._arguments import require
from ._ensemble_estimators import DTRAM, MBAR, TRAM, WHAM
from ._models import StationaryModel

__all__ = [
    "DTRAM",
    "MBAR",
    "TRAM",
    "WHAM",
    "StationaryModel",
    "dtram",
    "estimate_multi_temperature",
    "estimate_umbrella_sampling",
    "mbar",
    "tram",
    "wham",
]

Result = TypeVar("Result", DTRAM, TRAM)
Results: TypeAlias = WHAM | MBAR | DTRAM | TRAM | list[DTRAM] | list[TRAM]
_STEERING = {"direct_space", "N_dtram_accelerations"}
_KEYWORDS = {
    "wham": set(),
    "mbar": set(),
    "dtram": {"count_mode", "connectivity"},
    "tram": {
        "count_mode",
        "connectivity",
        "connectivity_factor",
        "nn",
        "equilibrium",
        "overcounting_factor",
        "callback",
    },
}


def _for_lags(lag: Any, unbiased_state: int | None, estimate: Callable[[int], Result]) -> Result | list[Result]:
    results = [estimate(whole_number(one, "lag", 1)) for one in np.ravel(lag).tolist()]
    for result in results:
        if unbiased_state is not None and not 0 <= unbiased_state < result.nthermo:
            raise ValueError(
                f"unbiased_state must be an ensemble from 0 to {result.nthermo - 1}, not {unbiased_state}."
            )
        result.unbiased_state = unbiased_state
    return results[0] if len(results) == 1 else results


def wham(
    ttrajs: Any,
    dtrajs: Any,
    bias: Any,
    maxiter: int = 100000,
    maxerr: float = 1e-15,
    save_convergence_info: int = 0,
    dt_traj: str = "1 step",
) -> WHAM:
    """WHAM. ``bias`` is (ensembles, states), in kT."""
    return WHAM(bias, maxiter, maxerr, save_convergence_info, dt_traj).estimate((ttrajs, dtrajs))


def mbar(
    ttrajs: Any,
    dtrajs: Any,
    bias: Any,
    maxiter: int = 100000,
    maxerr: float = 1e-15,
    save_convergence_info: int = 0,
    dt_traj: str = "1 step",
    direct_space: bool = False,
) -> MBAR:
    """MBAR. ``bias`` holds a (frames, ensembles) array for each trajectory, in kT."""
    return MBAR(maxiter, maxerr, save_convergence_info, dt_traj, direct_space).estimate((ttrajs, dtrajs, bias))


def dtram(
    ttrajs: Any,
    dtrajs: Any,
    bias: Any,
    lag: Any,
    unbiased_state: int | None = None,
    count_mode: str = "sliding",
    connectivity: str | None = "reversible_pathways",
    maxiter: int = 10000,
    maxerr: float = 1e-15,
    save_convergence_info: int = 0,
    dt_traj: str = "1 step",
    init: str | None = None,
    init_maxiter: int = 10000,
    init_maxerr: float = 1e-8,
) -> DTRAM | list[DTRAM]:
    """dTRAM. ``bias`` is (ensembles, states), in kT.

    Examples
    --------
    >>> from deeptime_revip.pyemma import thermo
    >>> result = thermo.dtram([[0] * 6], [[0, 0, 1, 1, 1, 0]], [[0.0, 0.0]], lag=1, unbiased_state=0)
    >>> result.msm.pi.round(3)
    array([0.4, 0.6])
    """
    shared = count_mode, connectivity, maxiter, maxerr, save_convergence_info, dt_traj, init, init_maxiter, init_maxerr
    return _for_lags(lag, unbiased_state, lambda one: DTRAM(bias, one, *shared).estimate((ttrajs, dtrajs)))


def tram(
    ttrajs: Any,
    dtrajs: Any,
    bias: Any,
    lag: Any,
    unbiased_state: int | None = None,
    count_mode: str = "sliding",
    connectivity: str | None = "post_hoc_RE",
    maxiter: int = 10000,
    maxerr: float = 1e-15,
    save_convergence_info: int = 0,
    dt_traj: str = "1 step",
    connectivity_factor: float = 1.0,
    nn: int | None = None,
    direct_space: bool = False,
    N_dtram_accelerations: int = 0,
    callback: Callable[..., object] | None = None,
    init: str | None = "mbar",
    init_maxiter: int = 10000,
    init_maxerr: float = 1e-8,
    equilibrium: Any = None,
    overcounting_factor: float = 1.0,
) -> TRAM | list[TRAM]:
    """TRAM, or with ``equilibrium`` TRAMMBAR. ``bias`` holds a (frames, ensembles) array for each trajectory, in kT."""

    def estimate(one: int) -> TRAM:
        return TRAM(
            one,
            count_mode,
            connectivity,
            None,
            equilibrium,
            maxiter,
            maxerr,
            save_convergence_info,
            dt_traj,
            nn,
            connectivity_factor,
            direct_space,
            N_dtram_accelerations,
            callback,
            init,
            init_maxiter,
            init_maxerr,
            overcounting_factor,
        ).estimate((ttrajs, dtrajs, bias))

    return _for_lags(lag, unbiased_state, estimate)


def _dispatch(
    estimator: str, ensembles: _biases.Ensembles, dtrajs: Any, lag: Any, common: dict[str, Any], extra: dict[str, Any]
) -> Results:
    require("estimator", estimator, *_KEYWORDS)
    for name in extra.keys() - _KEYWORDS[estimator] - _STEERING:
        raise TypeError(f"estimator={estimator!r} takes no argument {name!r}.")
    keywords = common | {name: value for name, value in extra.items() if name not in _STEERING}
    if estimator in ("dtram", "tram"):
        keywords |= {"lag": lag, "unbiased_state": ensembles.unbiased_state}
    bias: Any = ensembles.biases
    if estimator in ("wham", "dtram"):
        data = read_frames((dtrajs, bias, ensembles.ttrajs))
        (bias, notices), dtrajs = (
            state_biases(data, thread_count(None)),
            data.trajectories.split(data.trajectories.states),
        )
        for notice in notices:
            warn(notice)
    functions: dict[str, Callable[..., Results]] = {"wham": wham, "mbar": mbar, "dtram": dtram, "tram": tram}
    results = functions[estimator](ensembles.ttrajs, dtrajs, bias, **keywords)
    for result in results if isinstance(results, list) else [results]:
        result.__dict__.update(ensembles.attributes)
    return results


def estimate_umbrella_sampling(
    us_trajs: Any,
    us_dtrajs: Any,
    us_centers: Any,
    us_force_constants: Any,
    md_trajs: Any = None,
    md_dtrajs: Any = None,
    kT: float | None = None,
    maxiter: int = 10000,
    maxerr: float = 1e-15,
    save_convergence_info: int = 0,
    estimator: str = "wham",
    lag: Any = 1,
    dt_traj: str = "1 step",
    init: str | None = None,
    init_maxiter: int = 10000,
    init_maxerr: float = 1e-8,
    width: Any = None,
    **kwargs: Any,
) -> Results:
    """Umbrella sampling with the biases ``d @ k @ d / 2``, where ``d`` is the offset from a centre.

    ``k`` is divided by ``kT`` if that is given. ``width`` holds each dimension's period, or None. One force
    constant serves all windows.
    """
    given = us_trajs, us_dtrajs, md_trajs, md_dtrajs
    us_trajs, us_dtrajs, md_trajs, md_dtrajs = (
        [] if paths is None else items_of(paths, "Trajectories") for paths in given
    )
    if len(us_trajs) != len(us_dtrajs) or len(md_trajs) != len(md_dtrajs):
        raise ValueError(
            "Each of us_trajs and md_trajs needs as many discrete trajectories, in us_dtrajs and md_dtrajs."
        )
    ensembles = _biases.umbrellas(us_trajs, us_centers, us_force_constants, md_trajs, kT, width)
    common = {"maxiter": maxiter, "maxerr": maxerr, "save_convergence_info": save_convergence_info, "dt_traj": dt_traj}
    return _dispatch(estimator, ensembles, [*us_dtrajs, *md_dtrajs], lag, common, kwargs)


def estimate_multi_temperature(
    energy_trajs: Any,
    temp_trajs: Any,
    dtrajs: Any,
    energy_unit: str = "kcal/mol",
    temp_unit: str = "K",
    reference_temperature: float | None = None,
    maxiter: int = 10000,
    maxerr: float = 1e-15,
    save_convergence_info: int = 0,
    estimator: str = "wham",
    lag: Any = 1,
    dt_traj: str = "1 step",
    init: str | None = None,
    init_maxiter: int = 10000,
    init_maxerr: float = 1e-8,
    **kwargs: Any,
) -> Results:
    """Simulations at several temperatures, with the biases ``(1 / kT - 1 / kT_reference) * energy``."""
    ensembles = _biases.temperatures(energy_trajs, temp_trajs, energy_unit, temp_unit, reference_temperature)
    common = {"maxiter": maxiter, "maxerr": maxerr, "save_convergence_info": save_convergence_info, "dt_traj": dt_traj}
    results = _dispatch(estimator, ensembles, dtrajs, lag, common, kwargs)
    if ensembles.unbiased_state is None:  # here the zero of the biases is the ensemble that was asked for
        logs = -np.concatenate((results[0] if isinstance(results, list) else results).pointwise_free_energies())
        frames = float(np.exp(2.0 * logsumexp(logs) - logsumexp(2.0 * logs)))
        if frames < min(HANDFUL, 0.5 * logs.size):
            warn(too_far(f"The reference temperature {reference_temperature}", frames))
    return results

"""Passage times, committors and reactive fluxes between sets of states. Times are in steps of the model.

With the target states absorbing, the mean passage times ``t`` solve ``(I - P) t = 1``. With both sets absorbing, the
chance ``q`` to end in one of them solves ``(I - P) q = P @ (its indicator)``. Transition path theory (Metzner, Schütte
and Vanden-Eijnden, 2009) gives the reactive flux ``pi_i (1 - q_i) P_ij q_j``.
"""

from typing import NamedTuple

import numpy as np

from .._messages import listing, warn
from ..exceptions import PrecisionWarning
from ..numerics.arrays import Floats, Ints, Mask, distribution_of
from .absorption import Transient, probability_into
from .network import UNDERFLOW, Network

# The net flux is unresolved if a state's inflow and outflow differ by this fraction of the total.
_IMBALANCE = 1e-6


class Committors(NamedTuple):
    """They sum to 1, but each is solved for by itself: ``1 - q`` would lose the digits of a small one."""

    forward: Floats
    backward: Floats


class Flux(NamedTuple):
    committors: Committors
    #: For each edge, from tail to head and from head to tail.
    gross: tuple[Floats, Floats]
    net: tuple[Floats, Floats]


def read_states(states: object, name: str, size: int) -> Ints:
    """As indices from 0 on. A negative one counts from the end, as in NumPy."""
    indices = np.ravel(np.asarray(sorted(states) if isinstance(states, set | frozenset) else states))
    if not indices.size:
        raise ValueError(f"The set {name} is empty.")
    if indices.dtype.kind not in "iu":
        raise ValueError(f"The set {name} must hold the indices of states, but its type is {indices.dtype}.")
    indices = indices.astype(np.intp)
    outside = indices[(indices >= size) | (indices < -size)]
    if outside.size:
        raise ValueError(f"The set {name} has the states {listing(outside)}, but the model's end at {size - 1}.")
    from_zero: Ints = indices % size
    return from_zero


def passage_times(network: Network, target: Ints, origin: Ints) -> Floats:
    """From each state of ``origin``. They are 0 within the target."""
    is_transient = _connected_to(network, target)
    stranded = origin[~is_transient[origin]]
    if stranded.size:
        raise ValueError(f"The target {listing(target)} cannot be reached from the states {listing(stranded)}.")
    is_transient[target] = False
    transient = Transient(network, is_transient)
    times = np.zeros(network.graph.size)
    times[transient.states] = transient.solve(np.ones((transient.states.size, 1)))[:, 0]

    wanted = times[origin]
    if not np.isfinite(wanted).all():
        warn(PrecisionWarning("A passage time is beyond the range of double precision, and is given as infinite."))
        wanted[np.isnan(wanted)] = np.inf
    return wanted


def mean_passage_time(network: Network, target: Ints, origin: Ints) -> float:
    """From equilibrium within ``origin``."""
    times = passage_times(network, target, origin)
    if np.isinf(times).any():
        return np.inf
    return float(distribution_of(network.log_stationary[origin]) @ times)


def committors(network: Network, source: Ints, target: Ints) -> Committors:
    in_source = _indicator(network, source)
    in_target = _indicator(network, target)
    if (in_source & in_target).any():
        shared = listing(np.flatnonzero(in_source & in_target))
        raise ValueError(f"Sets A and B have to be disjoint, but both hold the states {shared}.")
    stranded = np.flatnonzero(~_connected_to(network, np.append(source, target)))
    if stranded.size:
        raise ValueError(f"Neither A nor B can be reached from the states {listing(stranded)}. Leave those out.")

    transient = Transient(network, ~(in_source | in_target))
    into_each = np.column_stack((probability_into(network, in_target), probability_into(network, in_source)))
    solved = transient.solve(into_each[transient.states])
    if not np.isfinite(solved).all():
        lost = listing(transient.states[~np.isfinite(solved).all(axis=1)])
        raise ValueError(f"From the states {lost}, the chance to reach A or B is below the range of double precision.")
    result = Committors(in_target.astype(np.float64), in_source.astype(np.float64))
    result.forward[transient.states], result.backward[transient.states] = np.minimum(solved, 1.0).T
    return result


def reactive_flux(network: Network, source: Ints, target: Ints) -> Flux:
    if not _connected_to(network, source)[target].any():
        raise ValueError(f"The set B, {listing(target)}, cannot be reached from the set A, {listing(source)}.")
    graph = network.graph
    both = committors(network, source, target)
    forward, backward = both
    equilibrium = network.stationary[graph.tail] * network.forward
    along = equilibrium * backward[graph.tail] * forward[graph.head]
    against = equilibrium * backward[graph.head] * forward[graph.tail]

    # The net flux follows the rise of the committor, which is taken from whichever of the two is small there.
    is_near_source = forward[graph.tail] + forward[graph.head] < 1.0
    net = equilibrium * np.where(is_near_source, graph.differences(forward), -graph.differences(backward))
    _warn_if_unresolved(graph.outflows(net), source, target)
    return Flux(both, (along, against), (np.maximum(net, 0.0), np.maximum(-net, 0.0)))


def _warn_if_unresolved(outflows: Floats, source: Ints, target: Ints) -> None:
    total = outflows[np.unique(source)].sum()
    imbalance = np.abs(outflows)
    imbalance[source] = imbalance[target] = 0.0
    if total < UNDERFLOW:
        warn(PrecisionWarning("The flux from A to B is below the range of double precision, so its rate is not right."))
    elif imbalance.max() > _IMBALANCE * total:
        states = listing(np.flatnonzero(imbalance > _IMBALANCE * total))
        message = (
            f"Around the states {states} the committors differ by less than double precision can hold, so the net flux "
            "and the pathways are not resolved there. The committors, the total flux and the rate are right."
        )
        warn(PrecisionWarning(message))


def _indicator(network: Network, states: Ints) -> Mask:
    is_member = np.zeros(network.graph.size, dtype=bool)
    is_member[states] = True
    return is_member


def _connected_to(network: Network, states: Ints) -> Mask:
    is_reached = _indicator(network, network.component[states])
    return is_reached[network.component]

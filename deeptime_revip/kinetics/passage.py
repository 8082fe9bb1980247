"""Passage times, committors and reactive fluxes between sets of states. Times are in steps of the model.

With the target states absorbing, the mean passage times ``t`` solve ``(I - P) t = 1``. With both sets absorbing, the
chance ``q`` to end in one of them solves ``(I - P) q = P @ (its indicator)``. Transition path theory (Metzner, Schütte
and Vanden-Eijnden, 2009) gives the reactive flux ``pi_i q-_i P_ij q_j``, where the *backward* committor ``q-`` is the
chance that a walk in equilibrium has come from the source. In a reversible chain it is the chance to go there.
"""

from typing import NamedTuple

import numpy as np

from .._messages import listing, warn
from ..exceptions import InputWarning, PrecisionWarning
from ..kernels.chains import reactive_fluxes
from ..numerics.arrays import Floats, Ints, Mask, distribution_of
from .absorption import eliminated, solve_absorbed
from .chain import Chain, indicator_of
from .network import UNDERFLOW
from .stationary import has_population, stationary_of

# The two committors must sum to 1 within this much. Otherwise some walks end in neither set.
_LOST = 1e-9
# The net flux is unresolved if a state's inflow and outflow differ by this fraction of the total.
_IMBALANCE = 1e-6


class Flux(NamedTuple):
    stationary: Floats
    forward: Floats  #: the committor
    backward: Floats
    gross: Floats  #: (2, edges): from tail to head, and from head to tail
    net: Floats


def read_states(states: object, name: str, size: int) -> Ints:
    """As indices from 0 on. A negative one counts from the end, as in NumPy."""
    indices = np.asarray(sorted(states) if isinstance(states, set | frozenset) else states).ravel()
    if not indices.size:
        raise ValueError(f"The set {name} is empty.")
    if indices.dtype.kind not in "iu":
        raise ValueError(f"The set {name} must hold the indices of states, but its type is {indices.dtype}.")
    listed = indices.tolist()  # on a few states, Python is done before NumPy has begun
    lowest = min(listed)
    if lowest < -size or max(listed) >= size:
        outside = indices[(indices >= size) | (indices < -size)]
        raise ValueError(f"The set {name} has the states {listing(outside)}, but the model's end at {size - 1}.")
    indices = indices.astype(np.intp)
    return indices % size if lowest < 0 else indices


def passage_times(chain: Chain, target: Ints, origin: Ints | slice) -> Floats:
    """From each state of ``origin``. They are 0 within the target, and infinite where a walk may never arrive."""
    size = chain.graph.size
    in_target = indicator_of(target, size)
    steps = (~in_target).astype(np.float64)
    times: Floats = solve_absorbed(chain, in_target, steps[None])[0]
    if times.max() < 1.0 / UNDERFLOW:
        return times[origin]

    is_trap = ~chain.can_reach(in_target)
    if is_trap[origin].any():
        stranded = np.arange(size)[origin][is_trap[origin]]
        raise ValueError(f"The target {listing(target)} cannot be reached from the states {listing(stranded)}.")
    is_endless = chain.can_reach(times >= 1.0 / UNDERFLOW, avoiding=in_target)
    if (is_endless & ~chain.can_reach(is_trap, avoiding=in_target))[origin].any():
        warn(PrecisionWarning("A passage time is beyond the range of double precision, and is given as infinite."))
    times[is_endless] = np.inf
    return times[origin]


def mean_passage_time(chain: Chain, target: Ints, origin: Ints) -> float:
    """From equilibrium within ``origin``."""
    times = passage_times(chain, target, origin)
    if origin.size == 1:
        return float(times[0])
    weights = origin_weights(chain, origin)
    if not weights.all():  # such states may have infinite times
        times, weights = times[weights > 0], weights[weights > 0]
    return float(weights.dot(times))


def origin_weights(chain: Chain, origin: Ints) -> Floats:
    """The equilibrium within some states, also where their populations are zero or have underflowed."""
    if origin.size == 1:
        return np.ones(1)
    weights: Floats = stationary_of(chain)[origin]
    if not min(weights.tolist()) > UNDERFLOW:
        if chain.network is not None:
            return distribution_of(chain.network.log_stationary[origin])
        if not weights.max() > UNDERFLOW:
            _warn_of_no_population(chain, origin, "They count equally as origins.")
            weights = np.ones(origin.size)
    weights /= weights.sum()
    return weights


def _warn_of_no_population(chain: Chain, states: Ints, consequence: str) -> None:
    if has_population(chain)[states].any():
        cause = "have populations below the range of double precision"
        warn(PrecisionWarning(f"The states {listing(states)} {cause}. {consequence}"))
    else:
        warn(InputWarning(f"The states {listing(states)} have no population in equilibrium. {consequence}"))


def ending_chances(chain: Chain, source: Ints, target: Ints) -> Floats:
    """(2, states): the chance to reach the target before the source, and the other way round.

    Each is solved for by itself, since ``1 - q`` would lose the digits of a small one.
    """
    ends = np.zeros((2, chain.graph.size))
    ends[0, target] = 1.0
    ends[1, source] = 1.0
    if ends[0, source].any():
        shared = listing(np.intersect1d(source, target))
        raise ValueError(f"Sets A and B have to be disjoint, but both hold the states {shared}.")
    absorbs = ends[0] != ends[1]
    chances = solve_absorbed(chain, absorbs, ends)
    if not (chances[0] + chances[1]).min() > 1.0 - _LOST:
        _check_losses(chain, absorbs)
    return np.minimum(chances, 1.0, out=chances)


def _check_losses(chain: Chain, absorbs: Mask) -> None:
    """Walks may end in a trap, such as a third absorbing state. Then both chances are rightly 0 there."""
    _, part = chain.graph.components()
    stranded = np.flatnonzero(~np.isin(part, part[absorbs]))
    if stranded.size:
        raise ValueError(f"Neither A nor B can be reached from the states {listing(stranded)}. Leave those out.")
    with_traps = absorbs | ~chain.can_reach(absorbs)
    ending = solve_absorbed(chain, with_traps, with_traps[None].astype(np.float64))[0]
    if not ending.min() > 1.0 - _LOST:
        lost = listing(np.flatnonzero(~(ending > 1.0 - _LOST)))
        raise ValueError(f"From the states {lost}, the chance to reach A or B is below the range of double precision.")


def backward_committor(chain: Chain, source: Ints, target: Ints) -> Floats:
    chances = ending_chances(chain, source, target)
    to_source: Floats = chances[1]
    if chain.network is not None:
        return to_source
    committor, is_defined = _from_source(chain, stationary_of(chain), source, target, to_source)
    # In a closed set without A or B, no walk has come from either, and the committor is rightly 0.
    undefined = np.flatnonzero(~is_defined & chances.any(axis=0))
    if undefined.size:
        _warn_of_no_population(chain, undefined, "Their backward committor is given as the chance to reach A before B.")
    return committor


def _from_source(
    chain: Chain, stationary: Floats, source: Ints, target: Ints, otherwise: Floats
) -> tuple[Floats, Mask]:
    """The backward committor, and where it is defined. It splits a state's population by the set that it last saw."""
    size = chain.graph.size
    in_source = indicator_of(source, size)
    in_target = indicator_of(target, size)
    absorbs = in_source | in_target
    departures = np.array([chain.inflows(stationary * in_source), chain.inflows(stationary * in_target)])
    of_source, of_target = eliminated(chain, absorbs).solve(departures, transposed=True)
    population = of_source + of_target
    committor = np.divide(of_source, population, out=otherwise.copy(), where=(population > 0) & ~absorbs)
    return committor, (population > 0) | absorbs


def reactive_flux(chain: Chain, source: Ints, target: Ints) -> Flux:
    graph = chain.graph
    if not chain.is_two_way and not chain.can_reach(indicator_of(target, graph.size))[source].any():
        raise ValueError(f"The set B, {listing(target)}, cannot be reached from the set A, {listing(source)}.")
    forward, backward = ending_chances(chain, source, target)
    stationary = stationary_of(chain)
    is_reversible = chain.network is not None
    if not is_reversible:
        _refuse_without_equilibrium(chain, stationary, source, target)
        backward, _ = _from_source(chain, stationary, source, target, backward)
    (gross, net), outflows = reactive_fluxes(graph.edges, chain.jumps, is_reversible, stationary, backward, forward)
    _warn_if_unresolved(outflows, source, target)
    return Flux(stationary, forward, backward, gross, net)


def _refuse_without_equilibrium(chain: Chain, stationary: Floats, source: Ints, target: Ints) -> None:
    for name, states in (("A", source), ("B", target)):
        if not (stationary[states].any() or has_population(chain)[states].any()):
            raise ValueError(
                f"The set {name}, {listing(states)}, has no population in equilibrium, so there is no steady flux from "
                "A to B. For an absorbing model, use committor_forward and mfpt."
            )


def _warn_if_unresolved(outflows: Floats, source: Ints, target: Ints) -> None:
    total = outflows @ indicator_of(source, outflows.size)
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

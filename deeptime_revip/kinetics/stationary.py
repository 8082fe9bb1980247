"""The stationary distribution of any chain.

Let one state, the *pin*, absorb, and start walks from it. The time that they spend in each state until they return is
that state's population, relative to the pin's. It solves the transposed system of ``absorption.py``.
"""

import numpy as np

from ..numerics.arrays import Floats, Ints, Mask, argmax_by, sum_by
from ..numerics.sparsity import components, row_indices
from .absorption import eliminated
from .chain import Chain, indicator_of
from .network import UNDERFLOW

# A pin that is too rare is replaced by the state where its walks stayed longest. Each time gains 280 decades.
_MOST_PINS = 20


def stationary_of(chain: Chain) -> Floats:
    """The one that came with the chain, or else its own.

    A chain with several *closed* sets, which no jump leaves, has many. Its own is then the limit from equal weights.
    """
    if chain.network is not None:
        return chain.network.stationary
    if chain.given_stationary is not None:
        return chain.given_stationary

    size = chain.graph.size
    n_sets, label, is_closed = _strong_sets(chain)
    times = chain.inflows(np.ones(size))  # a first guess
    for _ in range(_MOST_PINS):
        pins = argmax_by(label, times, n_sets)[is_closed]
        is_pin = indicator_of(pins, size)
        factor = eliminated(chain, is_pin)
        times = factor.solve(chain.inflows(is_pin.astype(np.float64)), transposed=True)
        times[pins] = 1.0
        # What stays longer than this has lost a share of its time to the leak.
        if factor.solve(np.ones(size))[is_closed[label]].max() < 1.0 / UNDERFLOW:
            break
    else:
        raise ValueError("Some states take longer to reach each other than double precision can hold.")

    shares = np.zeros(n_sets)
    shares[is_closed] = factor.solve(np.ones(size), transposed=True)[pins] if pins.size > 1 else 1.0
    totals = np.maximum(sum_by(label, times, n_sets), 1.0)
    stationary: Floats = times * (shares / totals / shares.sum())[label]
    return stationary


def has_population(chain: Chain) -> Mask:
    """The states of the closed sets. All others are left for good, and a population of 0 there is no underflow."""
    _, label, is_closed = _strong_sets(chain)
    is_recurrent: Mask = is_closed[label]
    return is_recurrent


def _strong_sets(chain: Chain) -> tuple[int, Ints, Mask]:
    """Their number, each state's, and which are closed."""
    if chain.is_two_way:  # this saves SciPy's set-up
        return 1, np.zeros(chain.graph.size, dtype=np.intp), np.ones(1, dtype=bool)
    n_sets, label = components(chain.links, directed=True)
    from_set = label[row_indices(chain.links)]
    is_closed = np.ones(n_sets, dtype=bool)
    is_closed[from_set[from_set != label[chain.links.indices]]] = False
    return n_sets, label, is_closed

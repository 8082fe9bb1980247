"""Whether constraints were met by moving population into single states.

The cheapest way to give a set more population is often to slow the exits of one rarely left state. A search finds such
models, and a large shift can lead to one even from the free fit. They are rarely what the user meant.
"""

from collections.abc import Sequence

import numpy as np

from .._messages import listing
from ..exceptions import ConstraintWarning
from ..numerics.arrays import Floats, Ints, logsumexp_by, offsets
from .definitions import Average, Constraint

# In kT: a state that moves this far against its set is displaced...
_FAR = 3.0
# ...and that is worth a warning if such states hold this fraction of their set, before or after.
_NOTICEABLE = 0.05
_SHOWN_STATES = 10


def displacement_warnings(
    shift: Floats | None, log_pi: Floats, labels: Ints, constraints: Sequence[Constraint]
) -> list[Warning]:
    """``shift`` is how far the constraints moved each ``log pi``, or None if they moved nothing."""
    if shift is None:
        return []
    group = _groups(labels, constraints)
    before = _fractions_within(group, log_pi - shift)
    after = _fractions_within(group, log_pi)
    against_group = shift - _weighted_medians(shift, before, group)[group]

    prominence = np.maximum(before, after)
    displaced = np.abs(against_group) > _FAR
    displaced &= (np.bincount(group, displaced * prominence) > _NOTICEABLE)[group]
    if not displaced.any():
        return []
    states = np.flatnonzero(displaced)[np.argsort(-prominence[displaced], kind="stable")]
    worst = states[0]
    message = (
        f"The constraints are met by moving the states {listing(labels[states], _SHOWN_STATES)} by up to "
        f"{np.abs(against_group[displaced]).max():.1f} kT against the rest of their set; state {labels[worst]} goes "
        f"from {before[worst]:.2g} to {after[worst]:.2g} of it. That is an optimum, but rarely what is meant: they "
        "are left so seldom that moving them costs little. Bound these states' populations too, for example with "
        "Population(state, upper=...), or sample them better."
    )
    return [ConstraintWarning(message)]


def _groups(labels: Ints, constraints: Sequence[Constraint]) -> Ints:
    """States that the same constraints name form a group, as do those that none names."""
    named_sets = [states for constraint in constraints for states in _sets_of(constraint, labels)]
    # Each set adds a random number to its states, so equal sums mean the same sets.
    marks = np.random.default_rng(0).random(len(named_sets))
    signature = np.zeros(int(labels.max()) + 1)
    np.add.at(signature, np.concatenate(named_sets), np.repeat(marks, [len(states) for states in named_sets]))
    _, group = np.unique(signature[labels], return_inverse=True)
    return group


def _sets_of(constraint: Constraint, labels: Ints) -> Sequence[Sequence[int] | Ints]:
    """An average moves the states above the value that it asks for against those below."""
    if not isinstance(constraint, Average):
        return constraint.sets
    asked = min(constraint.bounds, key=abs)  # the finite one
    return [labels[constraint.array[labels] > asked]]


def _fractions_within(group: Ints, log_weights: Floats) -> Floats:
    fractions: Floats = np.exp(log_weights - logsumexp_by(group, log_weights, group.max() + 1)[group])
    return fractions


def _weighted_medians(values: Floats, fractions: Floats, group: Ints) -> Floats:
    """For each group. Its ``fractions`` sum to 1, so the running sum passes ``k + 1/2`` in the middle of group k."""
    order = np.lexsort((values, group))
    bounds = offsets(np.bincount(group))
    middle = np.searchsorted(np.cumsum(fractions[order]), np.arange(bounds.size - 1) + 0.5)
    medians: Floats = values[order[np.clip(middle, bounds[:-1], bounds[1:] - 1)]]
    return medians

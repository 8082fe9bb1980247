"""Which constraints belong to which connected set of states. Each set has a distribution of its own."""

import numpy as np

from ..exceptions import MissingStatesError
from ..numerics.arrays import Ints
from .definitions import Constraint, Population


def pinned_states(constraints: list[Constraint], labels: Ints) -> Ints:
    """The states whose own population is given. ``labels`` holds the user's label of each state."""
    exact = [each for each in constraints if isinstance(each, Population) and each.error is None]
    equalities = [each for each in exact if each.equals is not None]
    given = [states[0] for each in equalities for states in each.sets if len(states) == 1]
    if not given:
        return np.zeros(0, dtype=np.intp)
    return np.flatnonzero(np.isin(labels, given))


def distribute(constraints: list[Constraint], sets: list[Ints], labels: Ints, n_labels: int) -> list[list[Constraint]]:
    """The constraints of each set."""
    result: list[list[Constraint]] = [[] for _ in sets]
    if not constraints or sets[0].size == labels.size:
        return [constraints, *result[1:]]
    set_of_label = {label: k for k, states in enumerate(sets) for label in labels[states].tolist()}
    for constraint in constraints:
        named = [label for states in constraint.sets for label in states]
        missing = [label for label in named if label not in set_of_label]
        if missing:
            raise MissingStatesError(constraint, missing, n_labels)
        homes = {set_of_label[label] for label in named} or {0}  # an average is over the largest
        if len(homes) > 1:
            raise ValueError(f"{constraint} spans {len(homes)} connected sets, each of which has its own distribution.")
        result[homes.pop()].append(constraint)
    return result

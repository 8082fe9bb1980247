"""Which constraints belong to which connected set of states."""

from collections import defaultdict

import numpy as np

from ..exceptions import MissingStatesError
from ..numerics.arrays import Ints
from .definitions import Constraint, Population, states_of


def pinned_states(constraints: list[Constraint], labels: Ints) -> Ints:
    """The states whose own population is given."""
    given = [
        c.states[0] for c in constraints if c.equals is not None and isinstance(c, Population) and len(c.states) == 1
    ]
    return np.flatnonzero(np.isin(labels, given)) if given else labels[:0]


def distribute(constraints: list[Constraint], sets: list[Ints], labels: Ints, n_labels: int) -> list[list[Constraint]]:
    """The constraints of each set."""
    if not constraints or (len(sets) == 1 and sets[0].size == labels.size):
        return [constraints] + [[] for _ in sets[1:]]
    home = {label: k for k, states in enumerate(sets) for label in labels[states].tolist()}
    result = defaultdict(list)
    for constraint in constraints:
        homes = {home.get(state) for state in states_of(constraint)}
        if None in homes:
            raise MissingStatesError(constraint, [s for s in states_of(constraint) if s not in home], n_labels)
        if len(homes) > 1:
            raise ValueError(f"{constraint} spans {len(homes)} connected sets, each of which has its own distribution.")
        result[homes.pop()].append(constraint)
    return [result[k] for k in range(len(sets))]

"""Whether constraints were met by pouring population into single states."""

from collections.abc import Sequence

import numpy as np

from .._messages import listing
from ..exceptions import ConstraintWarning
from ..numerics.arrays import Floats, Ints, logsumexp_by, offsets
from .definitions import Constraint, Population

_FAR = 3.0  # kT
_NOTICEABLE = 0.05  # of the population of a set, before or after


def displaced_states(
    shift: Floats | None, log_pi: Floats, labels: Ints, constraints: Sequence[Constraint]
) -> list[Warning]:
    """``shift`` is how far the constraints moved each ``log pi``.

    States that the same constraints name form a set, as do those that none names. Its own move is that of its median
    state, weighted by the populations without constraints.
    """
    if shift is None:
        return []
    signature, rng = np.zeros(int(labels.max()) + 1), np.random.default_rng(0)
    named = [part for c in constraints for part in ((c.states,) if isinstance(c, Population) else (c.a, c.b))]
    marks = np.repeat(rng.random(len(named)), [len(part) for part in named])
    np.add.at(signature, np.concatenate(named), marks)
    group = np.unique(signature[labels], return_inverse=True)[1]
    before, after = (
        np.exp(logs - logsumexp_by(group, logs, group.max() + 1)[group]) for logs in (log_pi - shift, log_pi)
    )
    order, bounds = np.lexsort((shift, group)), offsets(np.bincount(group))
    middle = np.searchsorted(np.cumsum(before[order]), np.arange(bounds.size - 1) + 0.5)
    against = shift - shift[order[np.clip(middle, bounds[:-1], bounds[1:] - 1)]][group]
    far = np.abs(against) > _FAR
    far &= (np.bincount(group, far * np.maximum(before, after)) > _NOTICEABLE)[group]
    if not far.any():
        return []
    states = np.flatnonzero(far)[np.argsort(-np.maximum(before, after)[far], kind="stable")]
    return [
        ConstraintWarning(
            f"The constraints are met by moving the states {listing(labels[states], 10)} by up to "
            f"{np.abs(against[far]).max():.1f} kT against the rest of their set; state {labels[states[0]]} goes from "
            f"{before[states[0]]:.2g} to {after[states[0]]:.2g} of it. That is the most likely model, and rarely what "
            "is meant. Bound their populations too, for example with Population(state, upper=...)."
        )
    ]

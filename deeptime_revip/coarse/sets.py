"""The macrostates as sets of the user's labels, from PCCA+ or as they were given."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from deeptime.markov.msm import MarkovStateModel

from .._messages import listing, warn
from ..constraints.definitions import state_set
from ..exceptions import DroppedStatesWarning
from ..inputs.aliases import States
from ..inputs.checks import whole_number
from ..inputs.containers import scalar
from ..kinetics import methods
from ..numerics.arrays import Ints
from ..resampling.measurements import as_in_full_fit

SetsLike: TypeAlias = int | Iterable[States] | Mapping[Any, States]


class NamedSets(list[Ints]):
    """A list of arrays of labels, whose items can also be had by their names."""

    def __init__(self, sets: Iterable[Ints] = (), names: Iterable[Any] = ()) -> None:
        super().__init__(sets)
        self.names = list(names)

    def __getitem__(self, key: Any) -> Any:
        if key not in self.names:
            if not isinstance(key, int | np.integer | slice):
                raise KeyError(key)
            return super().__getitem__(key)
        position = self.names.index(key)
        if isinstance(key, int | np.integer) and key != position and -len(self) <= key < len(self):
            raise LookupError(
                f"{key} is the name of one set and the position of another. Take list(table.sets)[{key}] for the "
                "position, or name the sets with words."
            )
        return super().__getitem__(position)


def labels_of(model: MarkovStateModel) -> Ints:
    """The user's label of each state."""
    if model.count_model is None:
        return np.arange(model.n_states)
    return np.asarray(model.count_model.state_symbols)


def read_sets(model: MarkovStateModel, given: SetsLike) -> NamedSets:
    """Each holds only labels that the model has."""
    if isinstance(scalar(given), Real):
        n_sets = whole_number(given, "The number of sets", 2)
        # PCCA+ numbers its sets by chance, so a resample must not find its own.
        return as_in_full_fit(("macrostates", n_sets), lambda: _by_pcca(model, n_sets))

    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"sets must be a number, or a list or dict of sets of labels, not {given!r}.")
    members = list(given.values() if isinstance(given, Mapping) else given)
    names = list(given if isinstance(given, Mapping) else getattr(given, "names", range(len(members))))
    if not members:
        raise ValueError("sets is empty.")
    sets = [np.array(state_set(states, f"The set {name!r}")) for name, states in zip(names, members, strict=True)]
    named, times_named = np.unique(np.concatenate(sets), return_counts=True)
    if times_named.max() > 1:
        raise ValueError(f"The sets must not overlap, but the states {listing(named[times_named > 1])} are in several.")
    return NamedSets(_in_model(sets, names, labels_of(model)), names)


def _by_pcca(model: MarkovStateModel, n_sets: int) -> NamedSets:
    if n_sets > model.n_states:
        raise ValueError(f"A model of {model.n_states} states cannot have {n_sets} sets.")
    try:
        found = methods.pcca(model, n_sets) or model.pcca(n_sets)
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"PCCA+ failed: {error} It needs a reversible and connected model, such as ensemble_msm gives for TRAM. "
            "For any other, name the sets yourself."
        ) from error
    sets = [np.sort(labels_of(model)[found.assignments == index]) for index in range(n_sets)]
    if not all(states.size for states in sets):
        raise ValueError(f"PCCA+ leaves some of {n_sets} sets empty. Ask for fewer, or name the sets yourself.")
    return NamedSets(sets, range(n_sets))


def _in_model(sets: list[Ints], names: list[Any], labels: Ints) -> list[Ints]:
    kept = [states[np.isin(states, labels)] for states in sets]
    hint = "Sets hold the labels of the data, and not the model's indices, which deeptime's pcca gives."
    for name, states, own in zip(names, sets, kept, strict=True):
        if not own.size:
            raise ValueError(f"The model has none of the states {listing(states)} of the set {name!r}. {hint}")
    missing = np.setdiff1d(np.concatenate(sets), labels)
    if missing.size:
        warn(
            DroppedStatesWarning(f"The model lacks the states {listing(missing)}, so the table leaves them out. {hint}")
        )
    return kept

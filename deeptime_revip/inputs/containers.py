"""The containers in which people hold arrays, recognised by behaviour so that none of their packages is imported."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def is_dask(array: object) -> bool:
    graph = getattr(array, "__dask_graph__", None)
    return graph is not None and graph() is not None


def unlabelled(value: Any) -> Any:
    """The array inside a pandas or xarray object. An xarray that is still on disk stays as it is, to be sliced."""
    if hasattr(value, "iloc"):
        return value.to_numpy()
    if hasattr(value, "dims") and hasattr(value, "variable") and (is_dask(value) or value.variable._in_memory):
        return value.data
    return value


def items_of(collection: Any, name: str) -> list[Any]:
    """The members of any ordered collection, or the groups of a pandas ``groupby``."""
    if hasattr(collection, "ngroups"):
        return [group for _, group in collection]
    if isinstance(collection, Mapping):
        raise ValueError(f"{name} is a mapping, whose order is not clear. Pass a list of its values.")
    if isinstance(collection, str | bytes | set) or not isinstance(collection, Iterable):
        raise ValueError(f"{name} must be a list of arrays, not {collection!r}.")
    return list(collection)


def loaded(value: Any) -> Any:
    """As an ndarray, which is a masked one only if some entry is masked."""
    value = unlabelled(value)
    if isinstance(value, list | tuple) and value and isinstance(value[0], np.ndarray | list):
        value = np.ma.array(value) if any(map(np.ma.is_masked, value)) else value
    return value if np.ma.is_masked(value) else np.asarray(value)


def scalar(value: Any) -> Any:
    """The number inside an array without dimensions, which is how ``np.load`` returns one."""
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value

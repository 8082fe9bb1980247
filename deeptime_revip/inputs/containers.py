"""The containers in which people hold arrays, recognised by behaviour so that none of their packages is imported.

That is why the arguments here are ``Any``: each function finds out for itself what it was given.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def is_dask(array: object) -> bool:
    # An xarray has this method too, and it returns None unless a Dask array is inside.
    graph = getattr(array, "__dask_graph__", None)
    return graph is not None and graph() is not None


def unlabelled(value: Any) -> Any:
    """The array inside a pandas or xarray object. An xarray that is still on disk stays as it is, to be sliced."""
    is_pandas = hasattr(value, "iloc")
    if is_pandas:
        return value.to_numpy()
    is_xarray = hasattr(value, "dims") and hasattr(value, "variable")
    if is_xarray and (is_dask(value) or value.variable._in_memory):
        return value.data
    return value


def is_groupby(collection: object) -> bool:
    return hasattr(collection, "ngroups")


def items_of(collection: Any, name: str) -> list[Any]:
    """The members of any ordered collection, or the groups of a pandas ``groupby``."""
    if is_groupby(collection):
        return [group for _, group in collection]
    if isinstance(collection, Mapping):
        raise ValueError(
            f"{name} is a mapping, whose order is not clear. Pass a list in the order of the ensembles, such as "
            "[mapping[str(k)] for k in range(len(mapping))]. Its values() may be in another: names of files and of "
            "HDF5 groups sort as 0, 1, 10, 11, 2."
        )
    if isinstance(collection, str | bytes | set) or not isinstance(collection, Iterable):
        raise ValueError(f"{name} must be a list of arrays, not {collection!r}.")
    return list(collection)


def loaded(value: Any) -> np.ndarray:
    """As an ndarray, which is a masked one only if some entry is masked."""
    value = unlabelled(value)
    is_list_of_rows = isinstance(value, list | tuple) and value and isinstance(value[0], np.ndarray | list)
    if is_list_of_rows and any(map(np.ma.is_masked, value)):  # np.asarray would drop the rows' masks
        value = np.ma.array(value)
    return np.asanyarray(value) if np.ma.is_masked(value) else np.asarray(value)


def scalar(value: Any) -> Any:
    """The number inside an array without dimensions, which is how ``np.load`` returns one."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value.item()
    return value

"""Statistics over a model's samples, as PyEMMA defines them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..numerics.arrays import Floats
from ._models import MSM


def confidence_interval(samples: ArrayLike, conf: float = 0.95) -> tuple[Floats, Floats]:
    """Along the first axis. It holds the fraction ``conf`` of the samples on each side of their mean."""
    if not 0 <= conf <= 1:
        raise ValueError(f"conf must lie between 0 and 1, not {conf!r}.")
    ordered = np.sort(np.real(np.asarray(samples)), axis=0)
    mean = ordered.mean(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The rank of the mean lies between those of its two neighbours, unless they are equal.
        n_below = np.asarray((ordered < mean).sum(axis=0))
        below = _at_rank(ordered, n_below - 1)
        above = _at_rank(ordered, n_below)
        rank = n_below - 1 + (mean - below) / (above - below)
        rank = np.where(np.isfinite(rank), rank, n_below)
        lower = _between_ranks(ordered, rank * (1.0 - conf))
        upper = _between_ranks(ordered, rank + conf * (len(ordered) - n_below))
    # Indexing by () turns an array without axes into a number.
    return np.where(np.isnan(mean), np.nan, lower)[()], np.where(np.isnan(mean), np.nan, upper)[()]


def _at_rank(ordered: Floats, rank: ArrayLike) -> Floats:
    index = np.asarray(np.clip(rank, 0, len(ordered) - 1), dtype=np.intp)
    values: Floats = np.take_along_axis(ordered, index[None], axis=0)[0]
    return values


def _between_ranks(ordered: Floats, rank: Floats) -> Floats:
    """Equal neighbours are not interpolated, since they may be infinite."""
    low = _at_rank(ordered, np.floor(rank))
    high = _at_rank(ordered, np.ceil(rank))
    return np.where(low == high, low, low + rank % 1 * (high - low))


def evaluate_each(
    models: Iterable[object], name: str, args: tuple[object, ...], kwargs: dict[str, object]
) -> list[Any]:
    """An attribute, or the result of a method, of each model."""
    values = [getattr(model, name) for model in models]
    return [value(*args, **kwargs) if callable(value) else value for value in values]


def _dense(values: list[Any]) -> list[Any]:
    """NumPy's statistics cannot read the transition matrices of sparse samples."""
    return [value.toarray() if sparse.issparse(value) else value for value in values]


class Sampled:
    """The methods of a model that has samples."""

    samples: list[MSM]
    conf: float

    def sample_f(self, f: str | Callable[..., object], *args: object, **kwargs: object) -> list[Any]:
        """An attribute, or the result of a method, of each sample.

        Parameters
        ----------
        f : str
            Its name, such as ``"pi"`` or ``"mfpt"``.
        *args, **kwargs
            For the method.

        Returns
        -------
        list
        """
        return evaluate_each(self.samples, f if isinstance(f, str) else f.__name__, args, kwargs)

    def sample_mean(self, f: str, *args: object, **kwargs: object) -> Floats:
        """The mean of a quantity over the samples.

        Parameters
        ----------
        f, *args, **kwargs
            As for :meth:`sample_f`.

        Returns
        -------
        ndarray
            In the shape and unit of the quantity.
        """
        mean: Floats = np.mean(_dense(self.sample_f(f, *args, **kwargs)), axis=0)
        return mean

    def sample_std(self, f: str, *args: object, **kwargs: object) -> Floats:
        """The standard deviation of a quantity over the samples.

        Parameters
        ----------
        f, *args, **kwargs
            As for :meth:`sample_f`.

        Returns
        -------
        ndarray
            In the shape and unit of the quantity.
        """
        deviation: Floats = np.std(_dense(self.sample_f(f, *args, **kwargs)), axis=0)
        return deviation

    def sample_conf(self, f: str, *args: object, **kwargs: object) -> tuple[Floats, Floats]:
        """The interval that holds the fraction ``conf`` of a quantity's samples on each side of their mean.

        Parameters
        ----------
        f, *args, **kwargs
            As for :meth:`sample_f`.

        Returns
        -------
        lower, upper : ndarray
            In the shape and unit of the quantity.
        """
        return confidence_interval(_dense(self.sample_f(f, *args, **kwargs)), self.conf)

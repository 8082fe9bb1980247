"""Statistics over a model's samples, as PyEMMA defines them."""

from typing import Any

import numpy as np

from ..numerics.arrays import Floats
from ._models import MSM


def confidence_interval(samples: Any, conf: float = 0.95) -> tuple[Floats, Floats]:
    """Along the first axis. It holds the share ``conf`` of the samples on each side of their mean."""
    if not 0 <= conf <= 1:
        raise ValueError(f"conf must lie between 0 and 1, not {conf!r}.")
    ordered = np.sort(np.real(samples), axis=0)
    count, mean = len(ordered), ordered.mean(axis=0)

    def at(rank: Any) -> Floats:
        return np.take_along_axis(ordered, np.clip(rank, 0, count - 1).astype(np.intp)[None], axis=0)[0]

    def between(rank: Floats) -> Floats:
        low, high = at(np.floor(rank)), at(np.ceil(rank))
        return np.where(low == high, low, low + rank % 1 * (high - low))

    with np.errstate(invalid="ignore", divide="ignore"):
        below = np.asarray((ordered < mean).sum(axis=0))
        rank = below - 1 + (mean - at(below - 1)) / (at(below) - at(below - 1))
        rank = np.where(np.isfinite(rank), rank, below)
        ends = between(np.asarray(rank * (1.0 - conf))), between(np.asarray(rank + conf * (count - below)))
    lower, upper = (np.where(np.isnan(mean), np.nan, end)[()] for end in ends)
    return lower, upper


class Sampled:
    samples: list[MSM]
    conf: float

    def sample_f(self, f: str, *args: Any, **kwargs: Any) -> list[Any]:
        """An attribute, or the result of a method, of each sample."""
        values = [getattr(sample, f if isinstance(f, str) else f.__name__) for sample in self.samples]
        return [value(*args, **kwargs) if callable(value) else value for value in values]

    def sample_mean(self, f: str, *args: Any, **kwargs: Any) -> Floats:
        return np.mean(self.sample_f(f, *args, **kwargs), axis=0)

    def sample_std(self, f: str, *args: Any, **kwargs: Any) -> Floats:
        return np.std(self.sample_f(f, *args, **kwargs), axis=0)

    def sample_conf(self, f: str, *args: Any, **kwargs: Any) -> tuple[Floats, Floats]:
        return confidence_interval(self.sample_f(f, *args, **kwargs), self.conf)

r"""Constraints on ``y``: bounds on the difference of two *levels*.

A level is one ``y``, or the ``logsumexp`` of a set of them. A population is the level of its states less that of
all states, so every constraint holds for the normalised distribution and ignores a shift of ``y``. Each row reads
``h = scale * (level[plus] - level[minus] - bound) <= 0``, or ``= 0``, and has a multiplier ``nu``.

The multipliers add up to a force on each level. If no set's force is negative, the Lagrangian is concave in ``y``
and a stationary point is the global optimum.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ..numerics.arrays import Floats, Ints, Mask, largest, logsumexp, max_by, sum_by
from ..numerics.caching import cached_property
from ..numerics.graph import Graph
from .point import Point

# A row is at most this much stiffer than the counts that it acts on. This proximal term on the multipliers lets
# rows be redundant, and does not move the optimum.
_STIFFEST = 1e7
_MAX_COLUMNS = 300


@dataclass(frozen=True)
class Constraints:
    """Levels ``0 .. n - 1`` are the ``y``. Level ``n + k`` is ``logsumexp(y[members] + shift)`` of ``sets[k]``."""

    sets: list[tuple[Ints, Floats]]
    plus: Ints
    minus: Ints
    bound: Floats
    scale: Floats
    equality: Mask
    y_volume: Floats
    unit: float

    @property
    def n_y(self) -> int:
        return self.y_volume.size

    @cached_property
    def is_link(self) -> Mask:
        """The rows between two single ``y``."""
        return np.maximum(self.plus, self.minus) < self.n_y

    @cached_property
    def links(self) -> Ints | None:
        """Those rows' pairs, for :attr:`Program.links`."""
        return np.array([self.plus, self.minus])[:, self.is_link] if self.is_link.any() else None

    @cached_property
    def volume(self) -> Floats:
        """For each row, the counts of the best sampled ``y`` on its weaker side."""
        levels = np.concatenate((self.y_volume, [self.y_volume[members].max() for members, _ in self.sets]))
        return np.minimum(levels[self.plus], levels[self.minus])

    @cached_property
    def gauge(self) -> int:
        """The level that the most rows compare with. The linear algebra holds it still."""
        if not self.sets:
            return int(np.argmax(self.y_volume))
        return self.n_y + int(np.bincount(np.concatenate((self.plus, self.minus)))[self.n_y :].argmax())

    def levels(self, y: Floats) -> Floats:
        return np.concatenate((y, [logsumexp(y[members] + shift) for members, shift in self.sets]))

    def values(self, levels: Floats) -> Floats:
        return self.scale * (levels[self.plus] - levels[self.minus] - self.bound)

    def level_forces(self, nu: Floats) -> Floats:
        size, scaled = self.n_y + len(self.sets), self.scale * nu
        return sum_by(self.plus, scaled, size) - sum_by(self.minus, scaled, size)

    def certifies(self, nu: Floats) -> bool:
        """Whether these multipliers prove a stationary point to be the global optimum."""
        return bool((self.level_forces(nu)[self.n_y :] >= -1e-7 * self.unit).all())

    def clipped(self, y: Floats) -> Floats:
        """A start near ``y`` within the bounds on single ``y`` against the gauge, where that is a set."""
        if not self.sets:
            return y
        n, (members, shift) = self.n_y, self.sets[self.gauge - self.n_y]
        above, below = (self.plus < n) & (self.minus == self.gauge), (self.minus < n) & (self.plus == self.gauge)
        fixed = above & self.equality
        upper = -max_by(self.plus[above], -self.bound[above], n)
        lower = np.maximum(
            max_by(self.minus[below], -self.bound[below], n), max_by(self.plus[fixed], self.bound[fixed], n)
        )
        y = y - logsumexp(y[members] + shift)

        def excess(rise: float) -> float:
            return logsumexp(np.clip(y + rise, lower, upper)[members] + shift)

        reach = 50.0 + np.ptp(y)
        rise = brentq(excess, -reach, reach, xtol=1e-6) if excess(-reach) < 0 < excess(reach) else 0.0
        return np.clip(y + rise, lower, upper)


class Linearised:
    """The constraints at one point, and what they add to the Newton system there.

    Each inequality's slack and multiplier are first projected onto the central path, along the direction of an
    augmented Lagrangian. So a step may overrun a bound or a multiplier's zero, and the row then changes sides at once.
    """

    def __init__(self, constraints: Constraints, point: Point, mu: float) -> None:
        self.constraints = constraints
        self.levels = levels = constraints.levels(point.y)
        self.h = constraints.values(levels)
        penalty, target = 0.1 * constraints.unit, mu * constraints.unit
        pressure = point.nu + penalty * self.h
        larger = 0.5 * (np.abs(pressure) + np.sqrt(pressure**2 + 4.0 * penalty * target))
        self.nu = np.where(constraints.equality, point.nu, np.where(pressure > 0, larger, penalty * target / larger))
        self.slack = np.where(constraints.equality, 0.0, target / self.nu)
        self.shares = [
            (members, np.exp(point.y[members] + shift - level))
            for (members, shift), level in zip(constraints.sets, levels[constraints.n_y :], strict=True)
        ]
        compliance = np.where(constraints.equality, 0.0, self.slack / self.nu)
        # Far from feasible, the linearised rows may contradict each other, so they are only as stiff as the counts.
        miss = largest(np.where(constraints.equality | (pressure > 0), self.h, 0.0))
        give = np.clip(0.3 * miss**2, 1.0 / _STIFFEST, 1.0)
        self.stiffness = 1.0 / (compliance + give / constraints.volume)
        self.set_forces = constraints.level_forces(self.nu)[constraints.n_y :]

    def _set_changes(self, dy: Floats) -> list[float]:
        return [share @ dy[members] for members, share in self.shares]

    def change(self, dy: Floats) -> Floats:
        """The change of each row under a small step."""
        levels = np.concatenate((dy, self._set_changes(dy)))
        return self.constraints.scale * (levels[self.constraints.plus] - levels[self.constraints.minus])

    def force(self, nu: Floats) -> Floats:
        """The gradient of ``nu @ h``."""
        forces = self.constraints.level_forces(nu)
        result = forces[: self.constraints.n_y]
        for (members, share), force in zip(self.shares, forces[result.size :], strict=True):
            result[members] += force * share
        return result

    def violation(self) -> float:
        """How far rows are from holding, or from being either active or without force."""
        constraints = self.constraints
        return largest(np.where(constraints.equality, self.h, np.minimum(-self.h, self.nu / constraints.unit)))

    @cached_property
    def predicted_nu(self) -> Floats:
        """The multipliers after a step that leaves ``y`` as it is."""
        return self.nu + self.stiffness * (self.h + self.slack)

    def next_nu(self, dy: Floats) -> Floats:
        return self.predicted_nu + self.stiffness * self.change(dy)

    def multiply(self, dy: Floats, convex: bool) -> Floats:
        result = self.force(self.stiffness * self.change(dy))
        for (members, share), force, mean in zip(self.shares, self.set_forces, self._set_changes(dy), strict=True):
            if force > 0 or not convex:
                result[members] += force * share * (dy[members] - mean)
        return result

    @cached_property
    def _in_columns(self) -> Mask:
        """The rows that the sparse part cannot hold, or the stiffest of them."""
        constraints = self.constraints
        low, high = np.minimum(constraints.plus, constraints.minus), np.maximum(constraints.plus, constraints.minus)
        dense = ~constraints.is_link & ((low >= constraints.n_y) | (high != constraints.gauge))
        if np.count_nonzero(dense) > _MAX_COLUMNS:
            rank = np.where(dense, self.stiffness / constraints.volume, 0.0) * np.where(low >= constraints.n_y, 1e9, 1)
            dense[np.argsort(rank)[:-_MAX_COLUMNS]] = False
        return dense

    def sparse_part(self) -> tuple[Floats, Floats]:
        constraints = self.constraints
        weight, low = self.stiffness * constraints.scale**2, np.minimum(constraints.plus, constraints.minus)
        single = ~(self._in_columns | constraints.is_link) & (low < constraints.n_y)
        diagonal = sum_by(low[single], weight[single], constraints.n_y)
        for (members, share), force in zip(self.shares, self.set_forces, strict=True):
            diagonal[members] += max(force, 0.0) * share
        return diagonal, weight[constraints.is_link]

    def columns(self) -> tuple[Floats, Floats]:
        constraints, rows = self.constraints, np.flatnonzero(self._in_columns)
        vectors = np.zeros((rows.size + 1, constraints.n_y))
        ends = [(0, constraints.gauge, 1.0)]
        ends += [(k + 1, constraints.plus[row], constraints.scale[row]) for k, row in enumerate(rows)]
        ends += [(k + 1, constraints.minus[row], -constraints.scale[row]) for k, row in enumerate(rows)]
        for k, level, factor in ends:
            if k == 0 or level != constraints.gauge:
                members, share = self.shares[level - constraints.n_y] if level >= constraints.n_y else (level, 1.0)
                vectors[k, members] += factor * share
        return vectors, np.concatenate(([0.0], 1.0 / self.stiffness[rows]))

    @cached_property
    def active(self) -> Mask:
        """The rows that hold with equality, and bear a force."""
        return self.constraints.equality | (self.nu > -self.h * self.constraints.unit)

    def join(self, count: int, label: Ints) -> tuple[int, Ints]:
        """Merge the islands that an active row holds together.

        A set counts where most of its weight lies. Against a level that lies there too, the next island counts.
        """
        constraints = self.constraints
        ranked = [np.argsort(-sum_by(label[members], share, count))[:2] for members, share in self.shares]
        first, second = (np.append(label, [islands[k] for islands in ranked]).astype(np.intp) for k in (0, 1))
        plus, minus = constraints.plus[self.active], constraints.minus[self.active]
        other = np.where(first[plus] != first[minus], first[minus], second[np.maximum(plus, minus)])
        count, merged = Graph.from_pairs(count, first[plus], other)[0].components()
        return count, merged[label]

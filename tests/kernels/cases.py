"""Random frames for the kernels, beside the same in plain NumPy."""

import numpy as np

from deeptime_revip.kernels.biases import Frames, Quadratic, Rows
from deeptime_revip.kernels.responsibilities import Slots

# On both sides of every width of vector, and of a batch.
SIZES = [1, 2, 3, 4, 5, 7, 8, 9, 127, 128, 1, 64]


def logsumexp(logs, axis):
    return np.logaddexp.reduce(logs, axis=axis, initial=-np.inf)


def quadratic_biases(formula, rows):
    """(frames, ensembles)"""
    offsets = rows[:, None] - formula.centres
    for axis in np.flatnonzero(formula.periods):
        period = formula.periods[axis]
        offsets[..., axis] = (offsets[..., axis] + period / 2) % period - period / 2
    first, second = formula.pairs.T
    coupled = (formula.couplings * offsets[..., first] * offsets[..., second]).sum(axis=2)
    return (formula.curvatures * offsets**2 + formula.slopes * rows[:, None]).sum(axis=2) + coupled


def windows(centres, curvatures, periods):
    curvatures = np.broadcast_to(curvatures, centres.shape)
    no_pairs = np.zeros((0, 2), int), np.zeros((len(centres), 0))
    return Quadratic(np.array(periods, float), centres, curvatures, 0 * centres, *no_pairs, curvatures)


def random_formula(rng, n_ensembles):
    """A periodic axis coupled to a plain one, and a linear one."""
    curvatures = rng.uniform(5, 9, (n_ensembles, 3)) * [1, 1, 0]
    slopes = rng.normal(size=(n_ensembles, 3)) * [0, 0, 1]
    couplings = rng.uniform(-2, 2, (n_ensembles, 1))
    centres = rng.uniform(-6, 6, (n_ensembles, 3))
    return Quadratic(np.array([9.0, 0, 0]), centres, curvatures, slopes, np.array([[0, 1]]), couplings, curvatures / 2)


def unaligned(array):
    copy = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    copy[:] = array
    return copy


STORAGES = {
    "rows": lambda rows: [rows],
    "columns": lambda rows: [np.asfortranarray(rows)],
    "single": lambda rows: [rows.astype(np.float32)],
    "backwards": lambda rows: [rows[::-1, ::-1].copy()[::-1, ::-1]],
    "with gaps": lambda rows: [np.repeat(np.repeat(rows, 2, axis=0), 3, axis=1)[::2, ::3]],
    "parts": lambda rows: [part.copy() for part in np.split(rows, [0, 1, 40, 40, 200])],
    "unlike parts": lambda rows: [np.asfortranarray(rows[:50]), rows[50:].astype(np.float32)],
    "unaligned": lambda rows: [unaligned(rows)],
    "other byte order": lambda rows: [rows.astype(rows.dtype.newbyteorder())],
}


class Case:
    """``biases``, ``weights`` and ``u`` have a row for each frame, and ``u`` is -inf where a state has no slot."""

    def __init__(self, seed, n_ensembles, formula=None, storage="rows", weighted=True, depth=39.0, change=None):
        rng = self.rng = np.random.default_rng(seed)
        self.starts = np.append(0, np.cumsum(SIZES))
        self.batch_states = np.sort(rng.integers(4, size=len(SIZES)))
        self.states = np.repeat(self.batch_states, SIZES)
        n_frames = self.states.size

        # The frames of a batch lie close together, so that some slots are skipped.
        n_columns = n_ensembles if formula is None else formula.centres.shape[1]
        middles = rng.uniform(-6, 6, (len(SIZES), n_columns)) * (8 if formula is None else 1)
        rows = np.repeat(middles, SIZES, axis=0) + 0.4 * rng.normal(size=(n_frames, n_columns))
        rows = rows.astype(np.float32).astype(float)
        if change is not None:
            change(rows)
        with np.errstate(invalid="ignore"):
            self.biases = rows if formula is None else quadratic_biases(formula, rows)
        self.weights = rng.choice([0.5, 1.0, 3.0], n_frames) if weighted else np.ones(n_frames)

        numbers = rng.permutation(n_frames)
        stored = Rows(STORAGES[storage](rows[np.argsort(numbers)]))
        weights = self.weights if weighted else None
        self.frames = Frames(stored, formula, numbers, self.starts, self.batch_states, weights)

        self.is_slot = rng.random((4, n_ensembles)) < [[1.0], [0.7], [0.3], [0.0]]
        self.is_slot[:, 0] = True
        self.slot_u = 3 * rng.normal(size=self.is_slot.sum())
        slot_starts = np.append(0, np.cumsum(self.is_slot.sum(axis=1)))
        self.slots = Slots(slot_starts, np.nonzero(self.is_slot)[1], self.slot_u, np.full(4, depth))

    def exponents(self, change=0.0):
        u = np.full(self.is_slot.shape, -np.inf)
        u[self.is_slot] = self.slot_u + change
        return u[self.states] - self.biases

    def responsibilities(self, change=0.0):
        exponents = self.exponents(change)
        return np.exp(exponents - logsumexp(exponents, 1)[:, None])

    def log_weights(self, change=0.0):
        """(frames, ensembles + 1)"""
        return -logsumexp(self.exponents(change), 1)[:, None] - np.pad(self.biases, ((0, 0), (0, 1)))

    def by_state(self, logs):
        logs = logs + np.log(self.weights)[:, None]
        return np.array([logsumexp(logs[self.states == state], 0) for state in range(4)])

"""No argument gets through to a kernel that could make it leave its memory."""

import copy

import numpy as np
import pytest

from deeptime_revip.kernels import rows
from deeptime_revip.kernels.biases import BATCH, Frames, Rows
from deeptime_revip.kernels.chains import read_edges, symmetrise
from deeptime_revip.kernels.edges import Edges, fill_matrix, laplacian_product, sum_shares
from deeptime_revip.kernels.elimination import Factor, Panels
from deeptime_revip.kernels.forests import span_forest
from deeptime_revip.kernels.gram import gram_sums, sums_by_block
from deeptime_revip.kernels.lanczos import Krylov, tridiagonal_eigenvalues
from deeptime_revip.kernels.logarithms import add_logs, winsorised_log_sums
from deeptime_revip.kernels.ordering import Ordering
from deeptime_revip.kernels.responsibilities import Record, Slots, log_weights, records
from deeptime_revip.kernels.reweighting import Grid, add_resampled, add_reweighted
from deeptime_revip.kernels.sorting import sort_by_key
from deeptime_revip.kernels.transitions import Counts

from .cases import unaligned, windows

FORMULA = windows(np.zeros((2, 2)), 1.0, [0, 0])
AXIS = windows(np.zeros((2, 1)), 1.0, [0])


def frames(numbers=(0, 1, 2), starts=(0, 1, 3), states=(0, 1), weights=None, formula=None, n_columns=2):
    arrays = map(np.array, (numbers, starts, states))
    return Frames(Rows([np.zeros((3, n_columns))]), formula, *arrays, weights)


def slots(starts=(0, 1, 3), ensembles=(0, 0, 1), u=(0.0, 0.0, 0.0), depths=(39.0, 39.0)):
    return Slots(*map(np.array, (starts, ensembles, u, depths)))


def record(index=0, change=np.copy):
    arrays = list(next(records(frames(), slots(), 99)).arrays)
    arrays[index] = change(arrays[index])
    return Record(*arrays)


def reweight(bins=(0, 1), table=None, n_squares=3, grid=None, formula=FORMULA):
    table = np.zeros((2, 3)) if table is None else table
    add_reweighted(frames(formula=formula), slots(), grid, np.array(bins), table, np.zeros(n_squares))


def resample(n_slots=3, blocks=(0, 0, 1), bins=(0, 1), units=(2, 3), sums=(2, 4, 3)):
    weights = np.ones((n_slots, 4)), np.ones((2, 4))
    add_resampled(frames(), slots(), *weights, np.array(blocks), np.array(bins), np.zeros(units), np.zeros(sums))


PATH = Edges(3, np.array([0, 1]), np.array([1, 2]))


def panels(position=(0, 1, 2), firsts=(0, 2, 3), edges=PATH):
    return Panels(edges, np.array(position), np.array(firsts))


def krylov(first_rows=(2, 3), n_steps=1):
    return Krylov(PATH, np.ones(2), np.ones(3), np.eye(*first_rows), 2).extend(n_steps, 0.0)


def csr(values=(1.0, 1.0), columns=(1, 0), starts=(0, 1, 2)):
    return rows.Rows(np.array(values), np.array(columns, np.int32), np.array(starts))


COUNTS = Counts(PATH, np.ones(2), np.ones(2))


def test_the_unchanged_arguments_are_sound():
    assert Factor(panels(), np.ones(2), leak=1.0).solve(np.ones(3)) == pytest.approx(np.ones(3))
    assert krylov()
    assert rows.is_strongly_connected(csr()) and rows.pair_entries(csr()).tail.size == 1
    reweight(grid=Grid(AXIS, AXIS, np.array([[0, 1], [1, 1]])))
    resample()
    assert gram_sums([record()], slots(), np.ones(3), with_products=False).tolist() == [1.0, 1.0, 1.0]


REFUSED = {
    "rows of unlike width": lambda: Rows([np.zeros((2, 2)), np.zeros((2, 3))]),
    "rows of one dimension": lambda: Rows([np.zeros(2)]),
    "no rows": lambda: Rows([]),
    "complex rows": lambda: Rows([np.zeros((2, 2), complex)]),
    "a row beyond the end": lambda: frames(numbers=(0, 1, 3)),
    "a negative row": lambda: frames(numbers=(0, -1, 2)),
    "a fractional row": lambda: frames(numbers=(0, 0.5, 2)),
    "batches beyond the frames": lambda: frames(starts=(0, 1, 4)),
    "batches that run backwards": lambda: frames(starts=(0, 2, 1, 3), states=(0, 0, 0)),
    "an empty batch": lambda: frames(starts=(0, 0, 3)),
    "too long a batch": lambda: frames([0] * (BATCH + 1), (0, BATCH + 1), (0,)),
    "a negative state": lambda: frames(states=(0, -1)),
    "too few weights": lambda: frames(weights=np.ones(2)),
    "too few coordinates": lambda: frames(formula=FORMULA, n_columns=1),
    "a coupled axis that is missing": lambda: FORMULA._replace(pairs=np.array([[0, 2]])).struct(),
    "too few periods": lambda: FORMULA._replace(periods=np.zeros(1)).struct(),
    "an ensemble beyond the formula": lambda: FORMULA.evaluate(np.zeros((1, 1, 2)), np.array([[2]])),
    "a state without slots": lambda: log_weights(frames(states=(0, 2)), slots(), None),
    "a slot beyond the biases": lambda: log_weights(frames(), slots(ensembles=(0, 0, 2)), None),
    "an ensemble beyond the biases": lambda: log_weights(frames(), slots(), 2),
    "too few u": lambda: slots(u=(0.0, 0.0)),
    "slots beyond their end": lambda: slots(starts=(0, 1, 4)),
    "too few terms": lambda: record(5, lambda terms: terms[:-1]),
    "too few kept slots": lambda: record(4, lambda kept: kept[:-1]),
    "a kept slot beyond the end": lambda: gram_sums([record(4, lambda kept: kept + 1)], slots(), np.ones(3), True),
    "a kept slot of another state": lambda: gram_sums([record(4, np.flip)], slots(), np.ones(3), True),
    "a recorded state beyond the end": lambda: gram_sums([record(1, lambda s: s + 1)], slots(), np.ones(3), True),
    "too few factors": lambda: gram_sums([record()], slots(), np.ones(2), True),
    "too few blocks": lambda: sums_by_block(record(), slots(), np.zeros(2, int)),
    "a bin beyond the table": lambda: reweight(bins=(0, 2)),
    "too narrow a table": lambda: reweight(table=np.zeros((2, 2))),
    "a table in single precision": lambda: reweight(table=np.zeros((2, 3), np.float32)),
    "a table by columns": lambda: reweight(table=np.zeros((2, 3), order="F")),
    "a table that is not aligned": lambda: reweight(table=unaligned(np.zeros((2, 3)))),
    "a table that is read-only": lambda: reweight(table=np.frombuffer(bytes(48)).reshape(2, 3)),
    "too few squares": lambda: reweight(n_squares=2),
    "a part beyond the grid": lambda: reweight(grid=Grid(AXIS, AXIS, np.array([[0, 1], [1, 2]]))),
    "a grid of other axes": lambda: reweight(grid=Grid(AXIS, FORMULA, np.zeros((2, 2), int))),
    "a grid without a formula": lambda: reweight(grid=Grid(AXIS, AXIS, np.zeros((2, 2), int)), formula=None),
    "a block without weights": lambda: resample(blocks=(0, 0, 2)),
    "too few changes": lambda: resample(n_slots=2),
    "too few units": lambda: resample(units=(1, 3)),
    "too few resamples' sums": lambda: resample(sums=(2, 3, 3)),
    "a row beyond the logarithms": lambda: add_logs(np.zeros((2, 2)), np.array([2]), np.zeros((1, 2))),
    "the rank 0": lambda: winsorised_log_sums(np.zeros((2, 2)), 0),
    "a key beyond 32 bits": lambda: sort_by_key(np.array([2**32])),
    "a frame without a key": lambda: sort_by_key(np.array([0]), np.array([1])),
    "an edge beyond the nodes": lambda: Edges(2, np.array([0]), np.array([2])),
    "an edge that runs backwards": lambda: Edges(2, np.array([1]), np.array([0])),
    "an edge from a negative node": lambda: Edges(2, np.array([-1]), np.array([1])),
    "too few kept edges": lambda: span_forest(PATH, np.ones(1, bool)),
    "too few rises": lambda: span_forest(PATH, rise=np.ones(1)),
    "too few counts": lambda: Counts(PATH, np.ones(2), np.ones(1)),
    "too few entries of u": lambda: COUNTS.fractions(np.ones(2)),
    "fractions in one direction": lambda: COUNTS.net_flows(np.ones(2)),
    "too few multipliers": lambda: COUNTS.probabilities(np.ones((2, 2)), np.ones(2)),
    "a matrix that is not square": lambda: rows.compress_rows(np.ones((2, 3))),
    "too few columns": lambda: rows.pair_entries(csr(columns=(1,))),
    "a column beyond the end": lambda: rows.pair_entries(csr(columns=(2, 0))),
    "a negative column": lambda: rows.pair_entries(csr(columns=(1, -1))),
    "columns out of order": lambda: rows.pair_entries(csr(starts=(0, 2, 2))),
    "a row beyond the entries": lambda: rows.pair_entries(csr(starts=(0, 1, 3))),
    "a row that runs backwards": lambda: rows.is_strongly_connected(csr(starts=(0, 3, 2))),
    "a row before the entries": lambda: rows.is_strongly_connected(csr(starts=(-1, 1, 2))),
    "a jump beyond the states": lambda: rows.is_strongly_connected(csr(columns=(2, 0))),
    "tails out of order": lambda: rows.fill_rows(
        Edges(3, PATH.tail[::-1], PATH.head[::-1]), *np.ones((2, 2)), np.ones(3)
    ),
    "too few heads": lambda: Edges(3, np.array([0, 1]), np.array([2])),
    "too short a vector": lambda: laplacian_product(PATH, np.ones(2), np.ones(3), np.ones(2)),
    "too short rows": lambda: sum_shares(PATH, np.ones(2), np.ones((3, 2))),
    "too narrow a matrix": lambda: fill_matrix(PATH, np.ones(2), np.ones(2), None, np.zeros((3, 2))),
    "a matrix of other states": lambda: read_edges(PATH, np.ones((2, 2))),
    "jumps in one direction": lambda: symmetrise(PATH, np.ones(2)),
    "two nodes at one position": lambda: panels(position=(0, 1, 1)),
    "an empty panel": lambda: panels(firsts=(0, 0, 3)),
    "panels that end early": lambda: panels(firsts=(0, 2)),
    "too large a panel": lambda: panels(range(33), (0, 33), Edges(33, PATH.tail, PATH.head)),
    "too few jumps": lambda: Factor(panels(), np.ones(2), np.ones(1)),
    "too few exits": lambda: Factor(panels(), np.ones(2), exits=np.ones(2)),
    "too few flags": lambda: Factor(panels(), np.ones(2), absorbs=np.ones(2, bool)),
    "too few sources": lambda: Factor(panels(), np.ones(2), leak=1.0).solve(np.ones((3, 2))),
    "panels of an unfinished order": lambda: Ordering(PATH, 9).panels(0.0),
    "too short a start": lambda: krylov(first_rows=(2, 2)),
    "too many steps": lambda: krylov(n_steps=3),
    "too few entries beside the diagonal": lambda: tridiagonal_eigenvalues(np.ones(3), np.ones(1), np.arange(2)),
    "a copy of addresses": lambda: copy.deepcopy(frames()),
}


@pytest.mark.parametrize("call", REFUSED.values(), ids=REFUSED)
def test_a_bad_argument_is_refused(call):
    with pytest.raises((ValueError, IndexError, TypeError)):
        call()

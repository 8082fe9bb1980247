"""The slowest processes of either side's transition matrix, for the tables."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..kinetics.chain import read_chain
from ..kinetics.eigensolvers import relaxing
from ..kinetics.network import Network
from ..kinetics.symmetrised import Symmetrised
from ..numerics.arrays import TINY, Floats, Mask
from ..numerics.sparsity import Matrix, with_unit_rows

# Rounding may put a second eigenvalue at 1, whose timescale would be infinite.
_BELOW_ONE = 1.0 - 2e-16


class SlowProcesses(NamedTuple):
    timescales: Floats  #: the slowest first, of positive eigenvalues only
    side: Mask  #: the states on one side of the slowest process


def slowest_processes(matrix: Matrix, stationary: Floats, lagtime: int, count: int) -> SlowProcesses:
    """``stationary`` need only be rough. It serves where the matrix itself gives no distribution."""
    # Sweeps that were cut short leave rows that do not sum to 1. Scaling those keeps the chain reversible.
    rows = sparse.csr_array(matrix)
    chain = read_chain(with_unit_rows(rows))
    if chain is None:  # a single state
        return SlowProcesses(np.empty(0), np.ones(stationary.size, dtype=bool))
    network = chain.network or Network(chain.pattern, chain.jumps, np.maximum(stationary, TINY))

    # The solver ranks by magnitude. With half the jumps, an eigenvalue e becomes (1 + e) / 2, and none is negative.
    lazy = replace(network, jumps=0.5 * network.jumps)
    found = relaxing(Symmetrised(lazy), min(count, stationary.size - 1), with_vectors=True)
    values = 2.0 * found.values - 1.0
    timescales = -lagtime / np.log(np.minimum(values[values > 0], _BELOW_ONE))
    return SlowProcesses(timescales, found.vectors[:, 0] > 0)

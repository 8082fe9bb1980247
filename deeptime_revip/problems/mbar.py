"""MBAR: the frame term alone. Every frame is shared among all sampled ensembles, whatever its state."""

from dataclasses import dataclass

import numpy as np

from ..solver.arrays import Floats, Ints, logsumexp
from ..solver.loop import Settings, solve
from ..solver.point import Point
from ..solver.program import Program
from ..solver.report import SolverReport
from .chunks import FrameStore
from .frames import FrameTerm, reweight
from .tiles import Layout


@dataclass(frozen=True)
class MBARFit:
    cell_energies: Floats  #: (ensembles, states)
    state_energies: Floats  #: normalised
    log_modified_counts: Floats  #: for each ensemble, the log of its frames plus its free energy
    log_likelihood: float
    report: SolverReport
    unlinked: Ints  #: the ensembles that overlap with none of the bulk


def fit_mbar(
    pooled: FrameStore,
    by_state: FrameStore,
    n_states: int,
    frames: Floats,
    ensemble_energies: Floats,
    settings: Settings,
) -> MBARFit:
    """The stores hold the same frames, all in state 0 and in their own states. ``frames`` is per ensemble."""
    sampled = np.flatnonzero(frames)
    size, nodes = sampled.size, np.arange(sampled.size)
    term = FrameTerm(pooled, Layout(np.array([0, size]), nodes, sampled), frames[sampled], ensemble_energies[sampled])
    program = Program([term], nodes, np.zeros(size), size, vary_x=False)
    solution = solve(program, Point(term.counts, np.zeros(size)), settings)
    pooled.forget()

    u = term.base + program.argument(solution.point.x, solution.point.y)
    layout = Layout(size * np.arange(n_states + 1), np.tile(nodes, n_states), np.tile(sampled, n_states))
    reweighted = reweight(by_state, layout, u[layout.nodes])
    zero = logsumexp(reweighted.log_weights[:, -1])
    energies = np.ascontiguousarray(zero - reweighted.log_weights.T)
    modified = np.full(frames.size, -np.inf)
    modified[sampled] = u + zero
    likelihood = reweighted.log_likelihood - term.counts @ (logsumexp(-energies[sampled]) + zero)
    return MBARFit(energies[:-1], energies[-1], modified, likelihood, solution.report, sampled[solution.islands > 0])

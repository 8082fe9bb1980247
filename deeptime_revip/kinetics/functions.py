"""Our versions of the functions of ``deeptime.markov.tools.analysis``, with their signatures and conventions.

Each returns None where the matrix is not reversible, or the call is one that deeptime would refuse or warn of. The
caller then runs deeptime's own.
"""

from typing import TypeAlias

import numpy as np
from deeptime.markov import PCCAModel, ReactiveFlux
from deeptime.markov.tools.analysis import timescales_from_eigenvalues
from deeptime.util.types import ensure_array
from numpy.typing import ArrayLike

from ..inputs.aliases import States
from ..numerics.arrays import Floats
from ..numerics.graph import Graph
from ..numerics.sparsity import Matrix
from . import modes, passage, propagation
from .metastable import metastable_sets
from .network import Network, reversible_network

#: Right eigenvectors as columns, a diagonal matrix of eigenvalues, and left eigenvectors as rows.
Decomposition: TypeAlias = tuple[Floats, Floats, Floats]
#: Timescales and their amplitudes.
Fingerprint: TypeAlias = tuple[Floats, Floats]


def _connected(T: Matrix, mu: object = None) -> Network | None:
    network = reversible_network(T, mu)
    return network if network is not None and network.is_connected else None


def _n_modes(T: Matrix, k: object) -> int | None:
    """None unless deeptime would give just as many."""
    size: int = T.shape[0]
    is_dense = isinstance(T, np.ndarray)
    if k is None:
        return size if is_dense else None
    most = size if is_dense else size - 1
    return int(k) if isinstance(k, int | np.integer) and 1 <= k <= most else None


def _eigenproblem(T: Matrix, k: object, mu: object) -> tuple[Network, int] | None:
    network = _connected(T, mu)
    if network is None:
        return None
    count = _n_modes(T, k)
    return None if count is None else (network, count)


def _modes(T: Matrix, k: object, mu: object = None) -> modes.Modes | None:
    problem = _eigenproblem(T, k, mu)
    return None if problem is None else modes.modes(*problem)


def stationary_distribution(
    T: Matrix, ncv: int | None = None, mode: str = "fallback", check_inputs: bool = True, tol: float = 1e-12
) -> Floats | None:
    network = reversible_network(T) if mode == "fallback" else None
    return None if network is None else network.stationary


def pcca(P: Matrix, m: object, stationary_distribution: Floats | None = None) -> PCCAModel | None:
    network = _connected(P, stationary_distribution)
    if network is None or not (isinstance(m, int | np.integer) and 1 < m <= network.graph.size):
        return None
    return metastable_sets(P, network, int(m))


def eigenvalues(
    T: Matrix, k: int | None = None, ncv: int | None = None, reversible: bool = False, mu: Floats | None = None
) -> np.ndarray | None:
    problem = _eigenproblem(T, k, mu)
    if problem is None:
        return None
    values = modes.eigenvalues(*problem)
    return values if reversible else values.astype(complex)


def timescales(
    T: Matrix,
    tau: float = 1,
    k: int | None = None,
    ncv: int | None = None,
    reversible: bool = False,
    mu: Floats | None = None,
) -> Floats | None:
    values = eigenvalues(T, k, ncv, reversible, mu)
    return None if values is None else np.asarray(timescales_from_eigenvalues(values, tau))


def eigenvectors(
    T: Matrix,
    k: int | None = None,
    right: bool = True,
    ncv: int | None = None,
    reversible: bool = False,
    mu: Floats | None = None,
) -> Floats | None:
    """Without ``reversible``, each has the length 1."""
    found = _modes(T, k, mu)
    if found is None:
        return None
    if reversible:
        return found.right if right else found.left
    return _unit_columns(found.right) if right else _unit_columns(found.left.T).T


def _unit_columns(vectors: Floats) -> Floats:
    scaled: Floats = vectors / np.abs(vectors).max(axis=0)  # so that the squares cannot overflow
    scaled /= np.linalg.norm(scaled, axis=0)
    return scaled


def rdl_decomposition(
    T: Matrix,
    k: int | None = None,
    norm: str = "auto",
    ncv: int | None = None,
    reversible: bool = False,
    mu: Floats | None = None,
) -> Decomposition | None:
    found = _modes(T, k, mu) if norm in ("auto", "reversible") else None
    return None if found is None else (found.right, np.diag(found.values), found.left)


def mfpt(
    T: Matrix, target: States, origin: States | None = None, tau: float = 1, mu: Floats | None = None
) -> Floats | np.float64 | None:
    network = reversible_network(T, mu)
    if network is None:
        return None
    size = network.graph.size
    targets = passage.read_states(target, "of targets", size)
    if origin is None:
        return tau * passage.passage_times(network, targets, np.arange(size))
    return np.float64(
        tau * passage.mean_passage_time(network, targets, passage.read_states(origin, "of origins", size))
    )


def committor(T: Matrix, A: States, B: States, forward: bool = True, mu: Floats | None = None) -> Floats | None:
    network = reversible_network(T, mu)
    if network is None:
        return None
    size = network.graph.size
    found = passage.committors(network, passage.read_states(A, "A", size), passage.read_states(B, "B", size))
    return found.forward if forward else found.backward


def reactive_flux(
    transition_matrix: Matrix,
    source_states: States,
    target_states: States,
    stationary_distribution: Floats | None = None,
    qminus: Floats | None = None,
    qplus: Floats | None = None,
    transition_matrix_tolerance: float | None = None,
) -> ReactiveFlux | None:
    has_committors = qminus is not None or qplus is not None
    network = None if has_committors else reversible_network(transition_matrix, stationary_distribution)
    if network is None:
        return None
    # deeptime scales the flux by a distribution that is not normalised.
    if stationary_distribution is not None and not np.isclose(stationary_distribution.sum(), 1.0):
        return None
    source = passage.read_states(source_states, "A", network.graph.size)
    target = passage.read_states(target_states, "B", network.graph.size)
    flux = passage.reactive_flux(network, source, target)
    return ReactiveFlux(
        source,
        target,
        net_flux=_flux_matrix(network.graph, *flux.net, like=transition_matrix),
        stationary_distribution=network.stationary,
        qminus=flux.committors.backward,
        qplus=flux.committors.forward,
        gross_flux=_flux_matrix(network.graph, *flux.gross, like=transition_matrix),
    )


def _flux_matrix(graph: Graph, along: Floats, against: Floats, like: Matrix) -> Matrix:
    if isinstance(like, np.ndarray):
        matrix = np.zeros((graph.size, graph.size))
        matrix[graph.tail, graph.head] = along
        matrix[graph.head, graph.tail] = against
        return matrix
    container = type(like.tocsr())  # a sparse matrix or a sparse array
    return container(graph.upper_triangle(along) + graph.lower_triangle(against))


def _vector(values: ArrayLike, T: Matrix) -> Floats:
    """With deeptime's own errors for a wrong shape."""
    vector: Floats = ensure_array(values, ndim=1, size=T.shape[0], dtype=np.number)
    return vector


def _means(
    T: Matrix, network: Network, start: Floats, observable: Floats, times: ArrayLike, k: int | None
) -> Floats | None:
    steps = ensure_array(times, ndim=1, dtype=np.integer)
    if not steps.size or steps.min() < 0 or np.iscomplexobj(start) or np.iscomplexobj(observable):
        return None
    count = _n_modes(T, k)
    if count is None and steps.max() >= network.graph.size:
        return None
    return propagation.means_over_time(T, network, start, observable, steps, count or 1)


def correlation(
    T: Matrix,
    obs1: ArrayLike,
    obs2: ArrayLike | None = None,
    times: ArrayLike = (1,),
    k: int | None = None,
    ncv: int | None = None,
) -> Floats | None:
    network = _connected(T)
    if network is None:
        return None
    first = _vector(obs1, T)
    second = first if obs2 is None else _vector(obs2, T)
    return _means(T, network, network.stationary * first, second, times, k)


def relaxation(
    T: Matrix, p0: ArrayLike, obs: ArrayLike, times: ArrayLike = (1,), k: int | None = None
) -> Floats | None:
    network = _connected(T)
    return None if network is None else _means(T, network, _vector(p0, T), _vector(obs, T), times, k)


def fingerprint_correlation(
    T: Matrix,
    obs1: ArrayLike,
    obs2: ArrayLike | None = None,
    tau: float = 1,
    k: int | None = None,
    ncv: int | None = None,
) -> Fingerprint | None:
    found = _modes(T, k)
    if found is None:
        return None
    first = _vector(obs1, T)
    second = first if obs2 is None else _vector(obs2, T)
    return timescales_from_eigenvalues(found.values, tau), (found.left @ first) * (found.left @ second)


def fingerprint_relaxation(
    T: Matrix, p0: ArrayLike, obs: ArrayLike, tau: float = 1, k: int | None = None, ncv: int | None = None
) -> Fingerprint | None:
    found = _modes(T, k)
    if found is None:
        return None
    amplitudes = (_vector(p0, T) @ found.right) * (found.left @ _vector(obs, T))
    return timescales_from_eigenvalues(found.values, tau), amplitudes

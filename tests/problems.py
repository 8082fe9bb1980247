"""Seeded random problems, shared by the tests and the benchmarks."""

import numpy as np
from deeptime.markov import hmm
from deeptime.markov.msm import MarkovStateModel
from scipy import signal, sparse
from scipy.sparse import csgraph
from scipy.special import logsumexp

import deeptime_revip as revip
from deeptime_revip.datasets._sampling import metropolis

SOLVERS = [
    revip.SolverOptions(),
    revip.SolverOptions("direct"),
    revip.SolverOptions("minres", "diagonal"),
    revip.SolverOptions("minres", "laplacian"),
    revip.SolverOptions("schur", "probing"),
    revip.SolverOptions("schur", "laplacian"),
    revip.SolverOptions("schur", n_threads=1),
    revip.SolverOptions("schur-direct"),
]


def solver_name(options):
    return f"{options.linear_solver}-{options.preconditioner}"


def tree_counts(rng, size, decades=8):
    """Counts on a random tree, whose reversible optimum is the row-normalised counts, and its exact log pi."""
    counts = np.diag(np.round(10 ** rng.uniform(0, decades, size)) * (rng.random(size) < 0.6))
    parents = [rng.integers(max(0, child - 3), child) for child in range(1, size)]
    for child, parent in enumerate(parents, start=1):
        counts[child, parent], counts[parent, child] = np.round(10 ** rng.uniform(0, decades, 2))
    matrix, log_pi = counts / counts.sum(axis=1, keepdims=True), np.zeros(size)
    for child, parent in enumerate(parents, start=1):
        log_pi[child] = log_pi[parent] + np.log(matrix[parent, child] / matrix[child, parent])
    return counts, log_pi - logsumexp(log_pi)


def random_counts(rng, size, density=0.4, diagonal=True):
    """Strongly connected counts."""
    counts = rng.integers(1, 40, (size, size)) * (rng.random((size, size)) < density)
    counts[np.arange(size), np.roll(np.arange(size), 1)] += 1
    np.fill_diagonal(counts, rng.integers(20, 200, size) if diagonal else 0)
    return counts.astype(float)


def rough_dtram(seed):
    """Banded counts from 1 to 1e6 with many empty cells, at odds with their bias. A quarter are weakly connected."""
    rng = np.random.default_rng(seed)
    while True:
        n, n_ensembles, band = rng.integers(3, 26), rng.integers(1, 6), rng.integers(1, 4)
        shape, (i, j) = (n_ensembles, n, n), np.indices((n, n))
        counts = np.round(10 ** rng.uniform(0, min(rng.uniform(0, 12), 6), shape))
        visited = rng.random((n_ensembles, n)) < rng.uniform(0.5, 1.0)
        counts *= (abs(i - j) <= band) & (rng.random(shape) < rng.uniform(0.2, 0.9)) & visited[:, i] & visited[:, j]
        if rng.random() < 0.5:
            counts[:, i == j] = 0
        label = csgraph.connected_components(counts.sum(axis=0), connection="strong" if seed % 4 else "weak")[1]
        keep = np.flatnonzero(label == np.bincount(label).argmax())
        if keep.size >= 3:
            return counts[:, keep][:, :, keep], rng.normal(size=(n_ensembles, keep.size)) * rng.choice([0, 1, 3, 10])


def sparse_dtram(seed, n_states=120, n_ensembles=12, n_frames=400):
    """A few counts in each cell, on a graph with many rare states, and biases that are several kT off."""
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, 2, n_states)
    walks = rng.choice(n_states, (n_ensembles, n_frames), p=weights / weights.sum())
    counts = np.zeros((n_ensembles, n_states, n_states))
    np.add.at(counts, (np.arange(n_ensembles)[:, None], walks[:, :-1], walks[:, 1:]), 1)
    return counts, np.linspace(0, 1, n_ensembles)[:, None] * rng.normal(0, 15, n_states)


def constrained_case(seed, n_ensembles):
    """Counts, biases, and a few constraints of every kind that a random distribution meets."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 7))
    counts = np.array([random_counts(rng, n, diagonal=rng.random() < 0.8) for _ in range(n_ensembles)])
    bias = rng.normal(size=(n_ensembles, n)) * (n_ensembles > 1)
    target, constraints = rng.normal(size=n) * 1.5, []
    for index in range(rng.integers(1, 4)):
        ensemble = int(rng.integers(n_ensembles)) if n_ensembles > 1 and rng.random() < 0.5 else None
        logs = target if ensemble is None else target - bias[ensemble]
        a, b = (part[: rng.integers(1, 3)] for part in np.array_split(rng.permutation(n), 2))
        is_population = rng.random() < 0.65
        value = logsumexp(logs[a]) - logsumexp(logs if is_population else logs[b])
        lower, upper = value - rng.uniform(0, 0.3), value + rng.uniform(0, 0.3)
        kinds = [{"lower": lower}, {"upper": upper}, {"lower": lower, "upper": upper}, {"equals": value}]
        bounds = kinds[rng.integers(4 if index < n - 1 else 3)]
        if is_population:
            bounds = {name: min(np.exp(bound), 1.0) for name, bound in bounds.items()}
        kind, sets = (revip.Population, [a]) if is_population else (revip.FreeEnergyDifference, [a, b])
        constraints.append(kind(*sets, ensemble=ensemble, **bounds))
    return counts, bias, constraints


def noisy_caps(stationary, seed, room=1.1):
    """A bound from above on every state, at populations that are off by 1 kT."""
    near = stationary * np.exp(np.random.default_rng(seed).normal(size=stationary.size))
    return [revip.Population(state, upper=min(room * p, 1.0)) for state, p in enumerate(near / near.sum())]


def small_tram(seed, n_ensembles=3, n_states=4, n_frames=300, swap_every=None):
    """Well sampled harmonic ensembles: ``(dtrajs, bias_matrices, ttrajs)``, with exchanges if asked for."""
    rng = np.random.default_rng(seed)
    centres = np.linspace(-0.6, 0.6, n_ensembles)
    ttrajs = np.repeat(np.arange(n_ensembles)[:, None], n_frames, axis=1)
    for start in range(0, n_frames, swap_every) if swap_every else ():
        ttrajs[:, start:] = rng.permutation(n_ensembles)[:, None]
    x = rng.normal(size=ttrajs.shape)
    for t in range(1, n_frames):
        x[:, t] = 0.6 * x[:, t - 1] + 0.4 * centres[ttrajs[:, t]] + 0.8 * x[:, t]
    dtrajs = np.digitize(x, np.linspace(-1.5, 1.5, n_states + 1)[1:-1])
    return list(dtrajs), [0.5 * centres**2 - centres * row[:, None] for row in x], list(ttrajs)


def _graph_edges(rng, kind):
    """A 2-d grid or a random geometric graph, as its size, its points and which of them are neighbours."""
    if kind == "grid":
        states = np.arange(int(rng.integers(3, 9)) ** 2)
        points, reach = np.column_stack(np.divmod(states, round(states.size**0.5))), rng.choice([1.1, 1.5])
    else:
        points = rng.random((rng.integers(10, 60), 2))
        reach = 2.0 / np.sqrt(len(points))
    return len(points), points, np.linalg.norm(points[:, None] - points, axis=2) < reach


def rough_graph_dtram(seed):
    """Like ``rough_dtram``, on 2-d grids and random geometric graphs. Each ensemble visits a patch."""
    rng = np.random.default_rng(seed)
    while True:
        (n, points, near), n_ensembles = _graph_edges(rng, "grid" if seed % 2 else "geometric"), rng.integers(1, 7)
        distance = np.linalg.norm(points[rng.integers(n, size=n_ensembles), None] - points, axis=2)
        visited = distance <= np.quantile(distance, rng.uniform(0.4, 1.0), axis=1)[:, None]
        counts = np.round(10 ** rng.uniform(0, min(rng.uniform(0, 8), 5), (n_ensembles, n, n)))
        counts *= near & (rng.random(counts.shape) < rng.uniform(0.3, 0.9)) & visited[:, :, None] & visited[:, None]
        counts[:, np.arange(n), np.arange(n)] *= rng.random() < 0.5
        label = csgraph.connected_components(counts.sum(axis=0), connection="strong")[1]
        keep = np.flatnonzero(label == np.bincount(label).argmax())
        if keep.size >= 3:
            return counts[:, keep][:, :, keep], rng.normal(size=(n_ensembles, keep.size)) * rng.choice([0, 1, 3, 10])


def rough_tram(seed):
    """Umbrella windows on a line with a few frames in each cell. In every other problem some frames lie far out."""
    rng = np.random.default_rng(seed)
    centres, n_frames = rng.uniform(0.5, 2.5) * np.arange(rng.integers(2, 13)), int(rng.choice([15, 40, 150]))
    x = centres[:, None] + rng.normal(size=(centres.size, n_frames))
    if seed % 2:
        x[:, 0] = rng.choice(centres)
        x[rng.integers(centres.size), rng.integers(n_frames)] = rng.uniform(-20, centres[-1] + 20)
    dtrajs = np.unique(np.floor(x / rng.choice([0.2, 0.7, 2.0])), return_inverse=True)[1].reshape(x.shape)
    return list(dtrajs), list(
        0.5 * (x[:, :, None] - centres) ** 2 + rng.normal(size=centres.size) * rng.choice([0, 300])
    )


def weighted_rows(seed, n_ensembles=1, decades=12):
    """Reversible matrices whose rows have weights over many decades, as counts, with their biases and exact log pi."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 16))
    log_pi, bias = rng.normal(size=n) * 2, rng.normal(size=(n_ensembles, n)) * (n_ensembles > 1)
    links = np.triu(rng.random((n_ensembles, n, n)) < rng.uniform(0, 3) / n, 1) | np.eye(n, k=1, dtype=bool)
    flux = links * rng.uniform(0.1, 1, links.shape)
    weights = np.exp(log_pi - bias)
    matrices = (flux + flux.transpose(0, 2, 1)) * np.minimum(1, weights[:, None, :] / weights[:, :, None])
    matrices /= 1.1 * matrices.sum(axis=2).max()
    matrices[:, np.arange(n), np.arange(n)] = 1 - matrices.sum(axis=2)
    return matrices * 10 ** rng.uniform(-decades, 0, (n_ensembles, n, 1)), bias, log_pi - logsumexp(log_pi)


def autoregressive(rng, shape, time):
    """Unit normal series along the last axis, whose correlation falls as ``exp(-lag / time)``."""
    memory = np.exp(-1.0 / time)
    kicks = rng.normal(size=shape) * np.sqrt(1 - memory**2)
    kicks[..., 0] = rng.normal(size=shape[:-1])
    return signal.lfilter([1.0], [1.0, -memory], kicks)


def slow_windows(rng, n_frames=20_000, time=100.0):
    """Four unit harmonic windows one apart, of equal free energy: the coordinates and the bias matrices."""
    x = np.arange(4.0)[:, None] + autoregressive(rng, (4, n_frames), time)
    return list(x), list(0.5 * (x[:, :, None] - np.arange(4.0)) ** 2)


def unlike_windows(rng):
    """Five unit harmonic windows one apart, of equal free energy, as data for MBAR. The middle one is long and slow."""
    x = [k + (autoregressive(rng, (20_000,), 200.0) if k == 2 else rng.normal(size=500)) for k in range(5)]
    return [np.zeros(each.size, int) for each in x], [0.5 * (each[:, None] - np.arange(5.0)) ** 2 for each in x]


def expanded_ensembles(rng, n_runs=50):
    """Independent runs that hop between two ensembles but hardly ever between two states, which are 0.5 kT apart."""
    states = (rng.integers(0, 2, (n_runs, 1)) + np.cumsum(rng.random((n_runs, 1000)) < 1e-4, axis=1)) % 2
    bias = np.array([[0, 0.5], [0, -0.5]])
    ensembles = (rng.random((n_runs, 1000)) < 1 / (1 + np.exp(bias[states, 1]))).astype(int)
    return list(states), list(bias[states]), list(ensembles)


def replica_exchange(rng, n_replicas=16, n_frames=1000, flip=3e-4, swap_every=1):
    """Tempering of a fast harmonic bath and of two slow states, which are 1 kT apart in the coldest ensemble."""
    beta = np.geomspace(1.0, 0.25, n_replicas)
    replica = rng.permutation(n_replicas)  # in each ensemble
    state = np.empty(n_replicas, int)
    state[replica] = rng.random(n_replicas) < 1 / (1 + np.exp(beta))
    states, energies, ensembles = np.empty((3, n_replicas, n_frames))
    for frame in range(n_frames):
        ensemble = np.argsort(replica)
        state ^= rng.random(n_replicas) < flip * np.exp(-beta[ensemble] * (1 - state))
        energy = state + rng.gamma(5.0, 1 / beta[ensemble])
        states[:, frame], energies[:, frame], ensembles[:, frame] = state, energy, ensemble
        cold = np.arange(frame // swap_every % 2, (n_replicas - 1) * ((frame + 1) % swap_every == 0), 2)
        gain = (beta[cold] - beta[cold + 1]) * (energy[replica[cold]] - energy[replica[cold + 1]])
        cold = cold[np.log(rng.random(cold.size)) < gain]
        replica[cold], replica[cold + 1] = replica[cold + 1], replica[cold]
    return list(states.astype(int)), list(energies[:, :, None] * (beta - 1.0)), list(ensembles.astype(int))


def double_well_matrix():
    """A Metropolis walk to nearest neighbours over a barrier of 4 kT, between two halves of 15 states."""
    energies = 4 * (np.linspace(-1.4, 1.4, 30) ** 2 - 1) ** 2
    matrix = 0.5 * (np.eye(30, k=1) + np.eye(30, k=-1)) * np.minimum(np.exp(energies[:, None] - energies), 1.0)
    return matrix + np.diag(1.0 - matrix.sum(axis=1))


def double_well_walk(seed, n_frames=100_000):
    model = MarkovStateModel(double_well_matrix())
    start = np.random.default_rng(seed).choice(30, p=model.stationary_distribution)
    return model.simulate(n_frames, start, seed=seed)


def two_states(rng, n_frames, rates=(0.05, 0.1)):
    """A chain whose first state has the probability ``rates[1] / sum(rates)``."""
    stays = rng.geometric(np.tile(rates, 200 + int(2 * n_frames * max(rates))))
    return np.repeat(np.arange(stays.size) % 2, stays)[-n_frames - 50 : -50]


def round_trips(rng, n_trips, stays=(6000, 2000)):
    """A chain of two states with these mean stays, up to its last return to the first state and a little beyond."""
    lengths = np.append(rng.geometric(1 / np.tile(stays, n_trips)), 100)
    return np.repeat(np.arange(lengths.size) % 2, lengths)


def misassigned(rng, n_frames=30_000, time=240, flipped=0.005):
    """Two states with the populations 0.7 and 0.3 and this relaxation time. Some frames are in the wrong one."""
    chain = two_states(rng, n_frames + 10 * time, (0.3 / time, 0.7 / time))[-n_frames:]
    return chain ^ (rng.random(n_frames) < flipped)


def sparse_walk(rng, n_frames=10_000):
    """Diffusion in a harmonic well of three dimensions, with a relaxation time of 300 frames, in about 1,500 states."""
    cells = np.floor(3.2 * autoregressive(rng, (3, n_frames), 300.0)).T
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def pulled_windows(rng, offsets=0.15, n_windows=16, n_frames=5000, time=5.0):
    """Windows 0.2 apart on a flat profile, with a force constant of 100: coordinates, dtrajs and the centres.

    Each starts so far off its centre, and relaxes in a tenth of its frames. All free energies are equal.
    """
    centres = 0.2 * np.arange(n_windows)
    relaxing = np.reshape(offsets, (-1, 1)) * np.exp(-10 * np.arange(n_frames) / n_frames)
    x = centres[:, None] + relaxing + 0.1 * autoregressive(rng, (n_windows, n_frames), time)
    return list(x), list(np.clip(10 * x + 4, 0, 2 * n_windows + 5).astype(int)), centres


def torus(side, n_frames, n_bins=None, seed=0):
    """Metropolis walkers in ``side**2`` windows on two angles: coordinates, dtrajs, centres and the force constant."""
    centres = (np.column_stack(np.divmod(np.arange(side**2), side)) + 0.5) * (2 * np.pi / side) - np.pi
    constant, n_bins = (side / 2.4) ** 2, n_bins or 2 * side

    def energy(position):
        x, y = position.T
        landscape = 2 * np.cos(x) + 1.5 * np.cos(2 * y) + np.cos(x + y) + 1.2 * np.sin(3 * x)
        return landscape + 0.5 * constant * ((position - centres) ** 2).sum(axis=1)

    angles = (metropolis(energy, centres, n_frames, 0.12, np.random.default_rng(seed)) + np.pi) % (2 * np.pi)
    bins = (angles * (n_bins / (2 * np.pi))).astype(np.int32) % n_bins
    return list(angles - np.pi), list(n_bins * bins[..., 0] + bins[..., 1]), centres, constant


def heat_bath(seed, n_frames=1000, n_bins=300, n_temperatures=20, bath=1000):
    """Tempering of a particle beside so many harmonic modes: ``(dtrajs, biases, ttrajs)`` and the exact populations.

    The coldest ensemble is unbiased. The modes' energy is so large that only neighbouring temperatures overlap.
    """
    rng = np.random.default_rng(seed)
    # A few deep states hold the population, and the many others are rare at any temperature.
    potential = np.where(np.arange(n_bins) % 10 == 0, rng.uniform(0, 2, n_bins), rng.uniform(7, 14, n_bins))
    beta = (1 + 2 / np.sqrt(bath)) ** -np.arange(n_temperatures)
    exact = np.exp(-beta[:, None] * potential)
    exact /= exact.sum(axis=1, keepdims=True)

    state, ensemble = np.array([rng.choice(n_bins, p=own) for own in exact]), np.arange(n_temperatures)
    states, ensembles, energies = np.empty((3, n_frames, n_temperatures))
    for t in range(n_frames):
        for _ in range(4):
            trial = rng.integers(n_bins, size=state.size)
            accepted = rng.exponential(size=state.size) > beta[ensemble] * (potential[trial] - potential[state])
            state = np.where(accepted, trial, state)
        energy = potential[state] + rng.gamma(bath / 2, 1 / beta[ensemble])
        states[t], ensembles[t], energies[t] = state, ensemble, energy
        if t % 5 == 4:
            replica = np.argsort(ensemble)
            cold, hot = replica[t // 5 % 2 : -1 : 2], replica[t // 5 % 2 + 1 :: 2]
            gain = (beta[ensemble[cold]] - beta[ensemble[hot]]) * (energy[cold] - energy[hot])
            swaps = rng.exponential(size=cold.size) > -gain
            ensemble[cold[swaps]] += 1
            ensemble[hot[swaps]] -= 1
    biases = [np.outer(energy, beta - 1) for energy in energies.T]
    return (list(states.T.astype(int)), biases, list(ensembles.T.astype(int))), exact[0]


def dead_end():
    """``(dtrajs, bias)`` of a cold and a hot run, and the cold populations without the rare state 4.

    The cold run ends in that state, and the hot one has a single frame there, whose energy happens to be very low.
    """
    rng = np.random.default_rng(0)
    energies = np.array([0.0, 0.5, 1.0, 0.3, -12.0])
    weights = np.exp(-np.outer([1.0, 0.1], energies[:4]))
    cold, hot = (rng.choice(4, 3000, p=own / own.sum()) for own in weights)
    cold[-4:] = 4
    hot[1500] = 4
    return ([cold, hot], np.outer([0.0, -0.9], energies)), np.append(weights[0] / weights[0].sum(), 0.0)


def deep_counts(shape, decades, seed=0, bias=0.0):
    """Noisy counts on a lattice with three barriers of so many decades, and the exact ``log pi`` of their MSM.

    Each row of a symmetric flux has its own factor, so the row-normalised counts are the exact fit. A ``bias`` tilts
    the flux, and the ``log pi`` is that without it.
    """
    rng, states = np.random.default_rng(seed), np.arange(np.prod(shape)).reshape(shape)
    tail, head = (
        np.concatenate([np.delete(states, end, axis).ravel() for axis in range(len(shape))]) for end in (-1, 0)
    )
    log_pi = -np.log(10) * decades * np.sin(3 * np.pi * np.indices(shape)[0].ravel() / shape[0]) ** 2
    weights = np.exp(log_pi - bias)
    links = np.minimum(weights[tail], weights[head]) * rng.uniform(0.9, 1.1, tail.size)
    fluxes = sparse.csr_array((np.tile(links, 2), (np.r_[tail, head], np.r_[head, tail])))
    fluxes = fluxes + sparse.diags(3 * len(shape) * weights - fluxes @ np.ones(states.size))
    return sparse.csr_array(sparse.diags(rng.uniform(0.8, 1.2, states.size)) @ fluxes), log_pi


def lattice_counts(side, n_dimensions, decades=1.7):
    """Counts between neighbours on a periodic lattice, which differ at random over so many decades."""
    states = np.arange(side**n_dimensions)
    first = np.tile(states, n_dimensions)
    second = np.concatenate([(states + side**axis) % states.size for axis in range(n_dimensions)])
    counts = np.round(10 ** np.random.default_rng(0).uniform(0, decades, 2 * first.size))
    return sparse.csr_array((counts, (np.append(first, second), np.append(second, first))))


def lattice_windows(side, n_dimensions, n_counts=1e5):
    """Poisson counts of a walk on a lattice with wells, in a harmonic window at each corner, and their biases."""
    rng, shape = np.random.default_rng(0), (side,) * n_dimensions
    states = np.arange(side**n_dimensions).reshape(shape)
    tail, head = (np.ravel([np.delete(states, end, axis).ravel() for axis in range(n_dimensions)]) for end in (-1, 0))
    places = np.indices(shape).reshape(n_dimensions, -1).T / (side - 1)
    centres = 0.25 + 0.5 * np.indices((2,) * n_dimensions).reshape(n_dimensions, -1).T
    bias = 12 * ((places - centres[:, None]) ** 2).sum(axis=2)
    matrices = []
    for weights in np.exp(-1.5 * np.cos(2 * np.pi * places).sum(axis=1) - bias):
        links = np.minimum(weights[tail], weights[head]) / (2 * n_dimensions + 1)
        fluxes = sparse.csr_array((np.tile(links, 2), (np.r_[tail, head], np.r_[head, tail])))
        counts = sparse.csr_array(fluxes + sparse.diags(weights - fluxes @ np.ones(states.size)))
        counts.data = rng.poisson(n_counts * counts.data / weights.sum()).astype(float)
        counts.eliminate_zeros()
        matrices.append(counts)
    return matrices, bias


def branched_counts(size, seed=0, decades=1.7):
    """Counts on a random tree with a few more edges, whose band is wide in any order."""
    rng = np.random.default_rng(seed)
    first = np.append(np.arange(1, size), rng.integers(0, size, size // 100))
    second = np.append(rng.integers(0, np.arange(1, size)), rng.integers(0, size, size // 100))
    counts = np.round(10 ** rng.uniform(0, decades, 2 * first.size))
    return sparse.csr_array((counts, (np.append(first, second), np.append(second, first))))


def drifting_chain(size):
    """Counts of a chain whose populations fall ninefold from each state to the next."""
    return np.diag([10.0] * size) + np.diag([1.0] * (size - 1), 1) + np.diag([9.0] * (size - 1), -1)


def rough_network(seed, size, decades):
    """A reversible matrix with cycles, whose populations and barriers span so many decades, and its distribution."""
    rng = np.random.default_rng(seed)
    logs = np.log(10) * decades * rng.random(size)
    linked = np.triu(rng.random((size, size)) < 2 / size, 1) | np.eye(size, k=1, dtype=bool)
    barriers = np.maximum(logs[:, None], logs) + rng.exponential(1 + decades / 10, (size, size))
    fluxes = np.where(linked, np.exp(-barriers), 0.0) / size
    fluxes += fluxes.T
    fluxes += np.diag(np.exp(-logs) - fluxes.sum(axis=1))
    return fluxes / np.exp(-logs)[:, None], np.exp(-logs) / np.exp(-logs).sum()


def bottleneck_counts():
    """A chain of 20 states whose halves exchange only 5 counts each way."""
    counts = 500.0 * np.eye(20) + 400.0 * (np.eye(20, k=1) + np.eye(20, k=-1))
    counts[9, 10] = counts[10, 9] = 5.0
    return counts


def hidden_fit(seed):
    """A hidden model of a short series whose crossings are few and mostly one-way. It is fitted by deeptime's calls."""
    rng = np.random.default_rng(seed)
    stretches = np.repeat(np.arange(rng.integers(2, 5)) % 3, rng.integers(60, 200))
    if seed % 2:
        data = rng.normal(size=stretches.size) - stretches * rng.choice([4, 55])
        np.random.seed(seed)  # noqa: NPY002
        start = hmm.init.gaussian.from_data(data, 2, reversible=True)
    else:
        data = 3 * stretches + rng.integers(0, 4, stretches.size)
        start = hmm.init.discrete.metastable_from_data(data, int(rng.integers(2, 5)), 1)
    return hmm.MaximumLikelihoodHMM(start, 1, maxit=200).fit_fetch(data)


def two_state_chain(rng, relaxation_time, n_frames):
    """A Markov chain of two equally populated states."""
    flips = rng.random(n_frames) < -0.5 * np.expm1(-1.0 / relaxation_time)
    return (np.cumsum(flips) + rng.integers(2)) % 2

"""pymbar's arrays with known free energies, and the orders in which people hold their columns."""

import numpy as np
from scipy.signal import lfilter


def wells(sizes, spacing=1.0, memory=0.0, seed=0):
    """Harmonic wells that narrow along the row: ``u_kn``, and the exact free energies."""
    rng = np.random.default_rng(seed)
    centres = spacing * np.arange(len(sizes))
    widths = np.geomspace(1.0, 0.6, len(sizes))
    noise = [correlated(rng, (size,), memory) for size in sizes]
    x = np.concatenate([centre + width * each for centre, width, each in zip(centres, widths, noise, strict=True)])
    return 0.5 * ((x - centres[:, None]) / widths[:, None]) ** 2, -np.log(widths)


def correlated(rng, shape, memory):
    """Normal values along the last axis, each with this correlation to the next."""
    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1.0], [1.0, -memory], noise)


def replica_walk(n_ensembles, n_times, swap_rate, seed=0):
    """(replicas, times): the ensembles of replicas whose neighbours swap at about this rate."""
    rng = np.random.default_rng(seed)
    replica_at = np.arange(n_ensembles)
    ensembles = np.empty((n_ensembles, n_times), int)
    for time in range(n_times):
        lower = np.arange(time % 2, n_ensembles - 1, 2)
        lower = lower[rng.random(lower.size) < swap_rate]
        replica_at[lower], replica_at[lower + 1] = replica_at[lower + 1], replica_at[lower]
        ensembles[replica_at, time] = np.arange(n_ensembles)
    return ensembles


def harmless_orders(u_kn, sizes, seed=0):
    """By name, permutations of columns that come ensemble by ensemble."""
    rng = np.random.default_rng(seed)
    columns = np.arange(sum(sizes))
    runs = np.split(columns, np.cumsum(sizes)[:-1])
    strays = rng.choice(columns, columns.size // 4, replace=False)
    partly = columns.copy()
    partly[np.sort(strays)] = strays
    orders = {
        "sorted": columns,
        "shuffled": rng.permutation(columns),
        "reversed": columns[::-1],
        "runs shuffled": np.concatenate([runs[k] for k in rng.permutation(len(runs))]),
        "two repeats": np.concatenate([np.array_split(run, 2)[part] for part in range(2) for run in runs]),
        "three repeats": np.concatenate([np.array_split(run, 3)[part] for part in range(3) for run in runs]),
        "by value": np.argsort(u_kn[0] - u_kn[-1]),
        "halves shuffled": np.concatenate([rng.permutation(half) for half in np.array_split(columns, 2)]),
        "a quarter shuffled": partly,
    }
    if len(set(sizes)) == 1:
        n_times = sizes[0]
        orders["interleaved"] = columns.reshape(-1, n_times).T.ravel()
        for rate in (0.5, 0.03, 0.003):
            by_replica = replica_walk(len(sizes), n_times, rate, seed) * n_times + np.arange(n_times)
            orders[f"replicas at {rate}"] = by_replica.ravel()
        orders["replicas by time"] = (
            replica_walk(len(sizes), n_times, 0.1, seed) * n_times + np.arange(n_times)
        ).T.ravel()
    return orders

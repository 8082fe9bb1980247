"""This checkout against an earlier commit, in one run: ``python -m benchmarks.revision COMMIT [CASE ...]``.

Each side runs in a process of its own, and they take turns, so that a busy machine slows both alike. The cases use
only public names, and so run on every release that has them. A case may be a pattern, such as ``'small-*'``.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from time import perf_counter, sleep

import numpy as np
from deeptime.markov.tools.estimation import transition_matrix
from scipy import sparse

ROOT = Path(__file__).parents[1]
LEAST_TURNS = 4
SECONDS_A_TURN = 0.1
SECONDS_A_CASE = 8.0


def inputs():
    """For each case, a call that makes the name of the fit and its arguments, as plain arrays."""
    import deeptime_revip as revip
    from tests import problems, real_data

    folder = Path(os.environ.get("REVIP_DATA", ""))

    def windows(*sizes):
        data = revip.datasets.double_well_umbrella(*sizes)
        return (data.dtrajs, data.bias_matrices), 1

    def wells(n_bins, container):
        counts = sparse.csr_array(revip.datasets.three_well(n_bins, 200_000).counts)
        return (counts.toarray() if container == "dense" else counts,)

    def alanine_counts(bins):
        dtrajs, lag = real_data.alanine(folder, bins)
        model = revip.MaximumLikelihoodMSM(lagtime=lag).fit_fetch(dtrajs)
        return "matrix", sparse.csr_array(model.count_model.count_matrix)

    return {
        "tram-fine": lambda: ("tram", *real_data.tempering(folder, 30)),
        "tram-fine-short": lambda: ("tram", *real_data.tempering(folder, 30, 500)),
        "tram": lambda: ("tram", *real_data.tempering(folder)),
        "dtram": lambda: ("dtram", *real_data.tempering_counts(folder, 42)),
        "dtram-lattice": lambda: ("dtram", *problems.lattice_windows(17, 3)),
        **{f"counts-{bins}": partial(alanine_counts, bins) for bins in (16, 18, 22, 28, 36, 56)},
        "tram-large-1": lambda: ("tram", *windows(100, 20, 100_000), 1),
        "tram-large-2": lambda: ("tram", *windows(100, 20, 100_000), 2),
        "mbar": lambda: ("mbar", *real_data.tempering(folder)),
        "mbar-large-1": lambda: ("mbar", *windows(100, 20, 100_000), 1),
        "mbar-large-2": lambda: ("mbar", *windows(100, 20, 100_000), 2),
        "mbar-short": lambda: ("mbar", *windows(100, 30, 1000)),
        "mbar-torus": lambda: ("torus", *problems.torus(20, 1000)),
        "wham-400": lambda: ("wham", *problems.torus(20, 1000)),
        "wham-625": lambda: ("wham", *problems.torus(25, 2000, n_bins=100)),
        "resamples": lambda: ("resamples", *problems.torus(25, 1000)),
        "small-tram-toy": lambda: ("tram", problems.small_tram(0), 1),
        "small-tram-wells": lambda: ("tram", *windows(50, 10, 1000)),
        "small-tram-lysozyme": lambda: ("tram", *real_data.lysozyme(folder)),
        "small-msm-dense": lambda: ("msm", *wells(20, "dense")),
        "small-msm-sparse": lambda: ("msm", *wells(20, "sparse")),
        "small-msm-fast": lambda: ("msm", revip.datasets.fast_mixing(300, n_frames=100_000).counts),
        "small-msm-alanine": lambda: ("walks", *real_data.alanine(folder)),
    }


def fit(kind, *data):
    """The free energies, with NaN for those that the data leave open."""
    import deeptime_revip as revip
    from deeptime_revip.pyemma import thermo

    if kind == "matrix":
        if not revip.is_registered():
            revip.register()
        return -np.log(transition_matrix(data[0], reversible=True, return_statdist=True)[1])
    if kind in ("tram", "mbar"):
        frames, lag, *n_threads = data
        solver = revip.SolverOptions("auto", "auto", *n_threads)
        estimator = (revip.TRAM(lag, solver=solver) if kind == "tram" else revip.MBAR(solver=solver)).fit(frames)
    elif kind == "dtram":
        estimator = revip.DTRAM().fit_from_counts(*data)
    elif kind == "wham":
        return thermo.estimate_umbrella_sampling(*data, width=[2 * np.pi] * 2, estimator="wham").f
    elif kind in ("torus", "resamples"):
        angles, dtrajs, centres, constant = data
        frames = dtrajs, revip.HarmonicBias(angles, centres, constant, period=2 * np.pi)
        if kind == "resamples":
            return revip.bootstrap(revip.MBAR(), frames, 100, seed=0, method="linear").samples[-1]
        estimator = revip.MBAR().fit(frames)
    else:
        lag = data[1] if kind == "walks" else None
        estimator = revip.MaximumLikelihoodMSM(lagtime=lag, sparse=sparse.issparse(data[0])).fit(data[0])
        return -np.log(estimator.model.stationary_distribution)
    assert estimator.report.converged
    energies = estimator.model.markov_state_energies.copy()
    energies[list(estimator.report.undetermined_states)] = np.nan
    return energies


def serve(file):
    """On one side: time a turn for each line of input."""
    warnings.simplefilter("ignore")
    call = partial(fit, *np.load(file, allow_pickle=True))
    for _ in sys.stdin:
        times = []
        while sum(times) < SECONDS_A_TURN:
            began = perf_counter()
            energies = call()
            times.append(perf_counter() - began)
        print(json.dumps([min(times), energies.tolist()]), flush=True)


def take_turn(side):
    sleep(0.05)  # lets the other side's threads stop spinning
    print(file=side.stdin, flush=True)
    return json.loads(side.stdout.readline())


def compare(earlier, file):
    """The best time of each side, and the largest difference between their answers."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    sides = [
        subprocess.Popen(
            [sys.executable, __file__, "--serve", file], env=os.environ | {"PYTHONPATH": str(root)}, **pipes
        )
        for root in (earlier, ROOT)
    ]
    times = []
    began = perf_counter()
    while len(times) < LEAST_TURNS or perf_counter() - began < SECONDS_A_CASE:
        seconds, answers = zip(*map(take_turn, sides), strict=True)
        times.append(seconds)
    for side in sides:
        side.communicate()
    both = np.array(answers)
    (differences,) = np.diff(both[:, np.isfinite(both).all(axis=0)], axis=0)
    return *np.min(times, axis=0), np.ptp(differences)


def main(commit, *patterns):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "deeptime_revip"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        if Path(folder, "deeptime_revip", "kernels").exists():
            subprocess.run([sys.executable, "-m", "deeptime_revip.kernels.build"], cwd=folder, check=True)
        file = Path(folder, "input.npy")
        for name, make in inputs().items():
            if any(fnmatch(name, pattern) for pattern in patterns or "*"):
                np.save(file, np.fromiter(make(), object))
                before, now, difference = compare(folder, file)
                print(f"{name:20} {before:9.4g} s -> {now:9.4g} s  {before / now:5.2f}x  differ by {difference:.0e} kT")


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve(sys.argv[2])
    else:
        main(*sys.argv[1:])

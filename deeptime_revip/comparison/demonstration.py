"""What ``python -m deeptime_revip`` prints: the built-in systems, at sizes at which deeptime finishes too."""

from typing import Any

import numpy as np

from .. import datasets
from ..dtram.estimator import DTRAM
from ..kernels.library import library
from ..msm.estimator import MaximumLikelihoodMSM
from ..numerics.threads import thread_count
from ..posterior.estimator import BayesianMSM
from ..tram.estimator import TRAM
from .compare import compare

_BUDGET = 120.0  # seconds, which no run should come near


def demonstrate() -> None:
    print(f"The kernels use {library().width} vectors, and a fit uses up to {thread_count(None)} thread(s).")
    print("Each system is fitted by both solvers. An error is the distance from the maximum of the likelihood.")
    chain = datasets.birth_death(100)
    wells = datasets.three_well(20, n_frames=400_000)
    umbrella = datasets.double_well_umbrella(12, n_windows=14, n_frames=150)
    free = MaximumLikelihoodMSM(lagtime=wells.lagtime)
    assert wells.dtrajs is not None
    last_visited = int(np.max(wells.dtrajs))
    exact = wells.stationary_distribution[: last_visited + 1]
    fixed = MaximumLikelihoodMSM(lagtime=wells.lagtime, stationary_distribution_constraint=exact)
    # At its default tolerance, deeptime would take minutes on the umbrellas.
    loose: dict[str, Any] = {"maxiter": 10**6, "maxerr": 1e-4}
    for name, estimator, data in (
        ("A chain with a bottleneck", MaximumLikelihoodMSM(), chain.counts),
        ("Three wells", free, wells.dtrajs),
        ("The same trajectories, given their exact populations", fixed, wells.dtrajs),
        ("Umbrella sampling with maxerr=1e-4", DTRAM(**loose), (umbrella.dtrajs, umbrella.bias_energies)),
        ("The same windows, with a bias for every frame", TRAM(**loose), (umbrella.dtrajs, umbrella.bias_matrices)),
        ("Error bars for the chain", BayesianMSM(seed=0), chain.counts.toarray()),
    ):
        print(f"\n{name} ...", flush=True)
        print(compare(estimator, data, _BUDGET), flush=True)

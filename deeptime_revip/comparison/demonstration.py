"""What ``python -m deeptime_revip`` prints: the built-in systems, at sizes at which deeptime finishes too."""

from .. import datasets
from ..dtram.estimator import DTRAM
from ..msm.estimator import MaximumLikelihoodMSM
from ..posterior.estimator import BayesianMSM
from ..tram.estimator import TRAM
from .compare import compare

_BUDGET = 120.0  # seconds, which no run should come near


def demonstrate() -> None:
    print("Errors are distances from the optimum. deeptime runs to its end on each system.", flush=True)
    chain = datasets.birth_death(100)
    wells = datasets.three_well(20, n_frames=400_000)
    umbrella = datasets.double_well_umbrella(12, n_windows=14, n_frames=150)
    fixed = MaximumLikelihoodMSM(stationary_distribution_constraint=wells.stationary_distribution[wells.states])
    for name, estimator, data in (
        ("Birth-death chain", MaximumLikelihoodMSM(), chain.counts),
        ("Three wells", MaximumLikelihoodMSM(lagtime=wells.lagtime), wells.dtrajs),
        ("Three wells", fixed, wells.counts),
        ("Umbrellas, maxerr=1e-5", DTRAM(maxiter=10**6, maxerr=1e-5), (umbrella.dtrajs, umbrella.bias_energies)),
        ("Umbrellas, maxerr=1e-5", TRAM(maxiter=10**6, maxerr=1e-5), (umbrella.dtrajs, umbrella.bias_matrices)),
        ("Birth-death chain", BayesianMSM(seed=0), chain.counts.toarray()),
    ):
        print(f"\n{name}. {compare(estimator, data, _BUDGET)}", flush=True)

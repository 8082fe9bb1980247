"""Reversible Markov models, dTRAM and TRAM for deeptime, by a primal-dual interior-point method.

Importing this package changes nothing in deeptime. :func:`register` does.
"""

from . import datasets
from .analysis.bootstrap import BootstrapResult, BootstrapWarning, bootstrap
from .analysis.compare import compare
from .analysis.comparison import Comparison, SolverRun
from .analysis.plots import plot_convergence, plot_free_energy, plot_overlap
from .backend import is_registered, register, registered, unregister
from .estimators.constraints import FreeEnergyDifference, Population
from .estimators.dtram import DTRAM
from .estimators.models import ensemble_msm
from .estimators.msm import MaximumLikelihoodMSM
from .estimators.reporting import DroppedStatesWarning, UndeterminedWarning
from .estimators.tram import TRAM
from .solver.options import SolverOptions
from .solver.report import ConvergenceError, Iteration, SolverReport

__version__ = "0.1.0"

__all__ = [
    "DTRAM",
    "TRAM",
    "BootstrapResult",
    "BootstrapWarning",
    "Comparison",
    "ConvergenceError",
    "DroppedStatesWarning",
    "FreeEnergyDifference",
    "Iteration",
    "MaximumLikelihoodMSM",
    "Population",
    "SolverOptions",
    "SolverReport",
    "SolverRun",
    "UndeterminedWarning",
    "bootstrap",
    "compare",
    "datasets",
    "ensemble_msm",
    "is_registered",
    "plot_convergence",
    "plot_free_energy",
    "plot_overlap",
    "register",
    "registered",
    "unregister",
]

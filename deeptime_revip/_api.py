"""The public names."""

from . import datasets
from .analysis.bootstrap import BootstrapResult, BootstrapWarning, bootstrap
from .analysis.comparison import Comparison, SamplerRun, SolverRun
from .analysis.plots import plot_convergence, plot_free_energy, plot_overlap
from .analysis.race import compare
from .backend import is_registered, register, registered, unregister
from .data.bias_formulas import HarmonicBias, TemperatureBias
from .data.constraints import FreeEnergyDifference, Population
from .data.notices import (
    ConstraintWarning,
    DroppedStatesWarning,
    InputWarning,
    ReweightingWarning,
    SamplingWarning,
    UnassignedFramesWarning,
    UndeterminedWarning,
)
from .estimators.bayesian import BayesianMSM
from .estimators.dtram import DTRAM
from .estimators.mbar import MBAR
from .estimators.msm import MaximumLikelihoodMSM
from .estimators.tram import TRAM
from .models.mbar import MBARModel
from .models.tram import ensemble_msm
from .solver.options import SolverOptions
from .solver.report import ConvergenceError, Iteration, SamplerReport, SolverReport

__all__ = [
    "DTRAM",
    "MBAR",
    "TRAM",
    "BayesianMSM",
    "BootstrapResult",
    "BootstrapWarning",
    "Comparison",
    "ConstraintWarning",
    "ConvergenceError",
    "DroppedStatesWarning",
    "FreeEnergyDifference",
    "HarmonicBias",
    "InputWarning",
    "Iteration",
    "MBARModel",
    "MaximumLikelihoodMSM",
    "Population",
    "ReweightingWarning",
    "SamplerReport",
    "SamplerRun",
    "SamplingWarning",
    "SolverOptions",
    "SolverReport",
    "SolverRun",
    "TemperatureBias",
    "UnassignedFramesWarning",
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

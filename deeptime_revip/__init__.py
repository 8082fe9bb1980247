"""Reversible Markov models, dTRAM and TRAM for deeptime, by a primal-dual interior-point method.

Importing this package changes nothing in deeptime. :func:`register` does.
"""

from . import datasets
from .backend import is_registered, register, registered, unregister
from .estimators.constraints import FreeEnergyDifference, Population
from .estimators.dtram import DTRAM
from .estimators.models import ensemble_msm
from .estimators.msm import MaximumLikelihoodMSM
from .estimators.reporting import DroppedStatesWarning, UndeterminedWarning
from .estimators.tram import TRAM
from .solver.options import SolverOptions
from .solver.report import ConvergenceError, SolverReport

__version__ = "0.1.0"

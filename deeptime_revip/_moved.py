"""The names under which earlier releases pickled their classes and functions, and what has each name's job today.

A pickle names a class by the module that defined it, and imports that module when it is loaded. So each module that
is gone gets a stand-in in ``sys.modules``, which looks its names up in :data:`MOVED`.
"""

import importlib
import sys
from types import ModuleType

_PACKAGE = "deeptime_revip"

#: From each old name to today's, both within the package. A row may get a new target, but is never removed.
MOVED = {
    "analysis.bootstrap.BootstrapResult": "BootstrapResult",
    "analysis.bootstrap.BootstrapWarning": "exceptions.BootstrapWarning",
    "analysis.bootstrap.bootstrap": "bootstrap",
    "analysis.compare.compare": "compare",
    "analysis.comparison.Comparison": "Comparison",
    "analysis.comparison.SamplerRun": "SamplerRun",
    "analysis.comparison.SolverRun": "SolverRun",
    "analysis.plots.plot_convergence": "plot_convergence",
    "analysis.plots.plot_free_energy": "plot_free_energy",
    "analysis.plots.plot_overlap": "plot_overlap",
    "analysis.race.compare": "compare",
    "data.bias_formulas.FormulaBias": "biases.definitions.FormulaBias",
    "data.bias_formulas.HarmonicBias": "HarmonicBias",
    "data.bias_formulas.TemperatureBias": "TemperatureBias",
    "data.biases.Biases": "biases.matrices.Biases",
    "data.biases.Evaluated": "biases.matrices.Evaluated",
    "data.biases.Layer": "biases.matrices.Layer",
    "data.blocks.Blocks": "resampling.blocks.TimeBlocks",
    "data.cells.CellCounts": "counting.cells.CellCounts",
    "data.chunks.Chunk": "biases.stores.chunks.Chunk",
    "data.chunks.Labels": "inputs.trajectories.Labels",
    "data.constraints.FreeEnergyDifference": "FreeEnergyDifference",
    "data.constraints.MissingStatesError": "exceptions.MissingStatesError",
    "data.constraints.Population": "Population",
    "data.counting.Counting": "counting.transitions.Counting",
    "data.formulas.Columns": "biases.formulas.Columns",
    "data.formulas.Harmonic": "biases.harmonic.Harmonic",
    "data.formulas.Linear": "biases.formulas.Linear",
    "data.formulas.Table": "biases.formulas.Table",
    "data.local_store.LocalStore": "biases.stores.local_store.LocalStore",
    "data.notices.ConstraintWarning": "exceptions.ConstraintWarning",
    "data.notices.DroppedStatesWarning": "exceptions.DroppedStatesWarning",
    "data.notices.InputWarning": "exceptions.InputWarning",
    "data.notices.ReweightingWarning": "exceptions.ReweightingWarning",
    "data.notices.SamplingWarning": "exceptions.SamplingWarning",
    "data.notices.UnassignedFramesWarning": "exceptions.UnassignedFramesWarning",
    "data.notices.UndeterminedWarning": "exceptions.UndeterminedWarning",
    "data.trajectories.Trajectories": "inputs.trajectories.Trajectories",
    "estimators.bayesian.BayesianMSM": "BayesianMSM",
    "estimators.constraints.FreeEnergyDifference": "FreeEnergyDifference",
    "estimators.constraints.MissingStatesError": "exceptions.MissingStatesError",
    "estimators.constraints.Population": "Population",
    "estimators.dtram.DTRAM": "DTRAM",
    "estimators.matrices.NotConnectedError": "exceptions.NotConnectedError",
    "estimators.mbar.MBAR": "MBAR",
    "estimators.models.SparseTRAMModel": "ensembles.model.SparseTRAMModel",
    "estimators.models.ensemble_msm": "ensemble_msm",
    "estimators.msm.MaximumLikelihoodMSM": "MaximumLikelihoodMSM",
    "estimators.reporting.DroppedStatesWarning": "exceptions.DroppedStatesWarning",
    "estimators.reporting.UndeterminedWarning": "exceptions.UndeterminedWarning",
    "estimators.trajectories._Layer": "biases.matrices.Layer",
    "estimators.tram.TRAM": "TRAM",
    "fits.tram.Selection": "tram.selection.Selection",
    "fits.tram.TRAMResult": "tram.fit.TRAMResult",
    "fits.transition_matrix.NotConnectedError": "exceptions.NotConnectedError",
    "fits.verdict.Verdict": "estimation.outcome.FitOutcome",
    "likelihood.tiles.Layout": "likelihood.layout.Layout",
    "models.mbar.MBARModel": "MBARModel",
    "models.resampled.ResampledFrames": "resampling.models.ResampledFrames",
    "models.resampled.ResampledTRAMModel": "resampling.models.ResampledTRAMModel",
    "models.tram.Energies": "ensembles.model.Energies",
    "models.tram.SparseTRAMModel": "ensembles.model.SparseTRAMModel",
    "models.tram.TRAMParts": "ensembles.model.TRAMParts",
    "models.tram.ensemble_msm": "ensemble_msm",
    "problems.block_sums.BlockSums": "resampling.block_sums.BlockSums",
    "problems.cells.CellCounts": "counting.cells.CellCounts",
    "problems.frames.FrameTerm": "likelihood.frames.FrameTerm",
    "problems.reweighting.Reweighted": "likelihood.reweighting.Reweighted",
    "problems.tiles.Layout": "likelihood.layout.Layout",
    "problems.tram.TRAMFit": "tram.problem.TRAMFit",
    "problems.tram.TRAMProblem": "tram.problem.TRAMProblem",
    "problems.transitions.Probabilities": "likelihood.transitions.Probabilities",
    "problems.transitions.TransitionTerm": "likelihood.transitions.TransitionTerm",
    "pyemma._arguments.UnsupportedError": "exceptions.UnsupportedError",
    "pyemma._thermo.DTRAM": "pyemma.thermo.DTRAM",
    "pyemma._thermo.MBAR": "pyemma.thermo.MBAR",
    "pyemma._thermo.TRAM": "pyemma.thermo.TRAM",
    "pyemma._thermo.WHAM": "pyemma.thermo.WHAM",
    "solver.report.ConvergenceError": "exceptions.ConvergenceError",
    "studies.protocol.Fitted": "resampling.protocol.Fitted",
    "studies.protocol.Linearisation": "resampling.linearisation.Linearisation",
    "studies.runs.SamplerRun": "SamplerRun",
    "studies.runs.SolverRun": "SolverRun",
    "studies.tram._Resamples": "tram.resample.StoredResampler",
}
#: These modules still exist, and import their moved names themselves.
_STILL_THERE = {"pyemma._arguments", "solver.report"}


def resolve(name: str) -> object:
    """The object of a dotted name within the package."""
    module, _, attribute = f"{_PACKAGE}.{name}".rpartition(".")
    return getattr(importlib.import_module(module), attribute)


class _StandIn(ModuleType):
    """A module that is gone. It imports nothing until one of its old names is asked for."""

    def __getattr__(self, attribute: str) -> object:
        old_name = f"{self.__name__}.{attribute}".removeprefix(f"{_PACKAGE}.")
        if old_name not in MOVED:
            raise AttributeError(f"module {self.__name__!r} has no attribute {attribute!r}")
        return resolve(MOVED[old_name])


def install() -> None:
    """Make every old module importable."""
    modules = {name.rpartition(".")[0] for name in MOVED} - _STILL_THERE
    # Python imports a module's package first, so the packages that are gone need stand-ins too.
    packages = {module.partition(".")[0] for module in modules} - {"likelihood", "pyemma"}
    for name in modules | packages:
        sys.modules.setdefault(f"{_PACKAGE}.{name}", _StandIn(f"{_PACKAGE}.{name}"))

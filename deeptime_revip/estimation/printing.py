"""How an estimator prints: the call that would make it, and whether its last fit can be trusted."""

import inspect

import numpy as np
from deeptime.base import Estimator

from .._messages import describe
from ..solver.options import SolverOptions
from .reports import Report

# An argument that prints longer than this is shown by its kind and size.
_LONGEST_ARGUMENT = 60


def describe_estimator(estimator: object, status: str) -> str:
    """The arguments that differ from their defaults, and the status below them."""
    arguments = []
    for name, parameter in inspect.signature(type(estimator)).parameters.items():
        value = getattr(estimator, name, parameter.default)
        is_default = value is parameter.default or (np.isscalar(value) and value == parameter.default)
        if not is_default:
            arguments.append(f"{name}={_abridged(value)}")
    return describe(f"{type(estimator).__name__}({', '.join(arguments)})", status)


def fit_status(estimator: Estimator) -> str:
    """For an estimator with deeptime's conventions."""
    report = getattr(estimator, "report", None)
    if isinstance(report, Report):
        return report.summary()
    return "fitted by deeptime's own code, which leaves no report" if estimator.has_model else "not fitted"


def report_summary(estimator: object) -> str:
    """For a fitted estimator of the PyEMMA layer, which may have a report of its fit and one of its sampler."""
    reports = [getattr(estimator, name, None) for name in ("report", "sampler_report")]
    lines = [report.summary() for report in reports if isinstance(report, Report)]
    return "\n".join(lines) or "without a report: it is a resample, or was fitted by deeptime's own code"


def _abridged(value: object) -> str:
    """Never a whole array, and never an address."""
    if isinstance(value, np.ndarray) and value.ndim:
        return f"<array of shape {value.shape}>"
    if isinstance(value, list | tuple) and len(value) > _LONGEST_ARGUMENT:
        return f"<{type(value).__name__} of {len(value):,}>"
    text = repr(value)
    if len(text) <= _LONGEST_ARGUMENT and "\n" not in text and "0x" not in text and not callable(value):
        return text
    if isinstance(value, SolverOptions):
        return text
    if isinstance(value, list | tuple):
        return f"<{type(value).__name__} of {len(value):,}>"
    return f"<{getattr(value, '__name__', type(value).__name__)}>"

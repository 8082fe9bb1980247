"""Plots in the manner of ``deeptime.plots``: each takes ``ax=`` and returns it. They need matplotlib."""

from .convergence import plot_convergence
from .free_energy import plot_free_energy
from .overlap import overlap_of, plot_overlap

__all__ = ["overlap_of", "plot_convergence", "plot_free_energy", "plot_overlap"]

"""What :func:`register` replaces in deeptime's analysis. PyEMMA's models call the same functions."""

from collections.abc import Callable
from types import FunctionType

from deeptime.markov import _pcca, _reactive_flux
from deeptime.markov.msm import BayesianMSMPosterior, MarkovStateModel
from deeptime.markov.tools import analysis

from ..kinetics import functions, methods
from ..numerics.threads import serial_blas, thread_map
from ..posterior.model import STATISTICS, threads_for
from .in_place import wrapping_in_place
from .registry import Patches, Routed

_FUNCTIONS: dict[FunctionType, Callable[..., object]] = {
    analysis.stationary_distribution: functions.stationary_distribution,
    analysis.eigenvalues: functions.eigenvalues,
    analysis.timescales: functions.timescales,
    analysis.eigenvectors: functions.eigenvectors,
    analysis.rdl_decomposition: functions.rdl_decomposition,
    analysis.mfpt: functions.mfpt,
    analysis.committor: functions.committor,
    analysis.correlation: functions.correlation,
    analysis.relaxation: functions.relaxation,
    analysis.fingerprint_correlation: functions.fingerprint_correlation,
    analysis.fingerprint_relaxation: functions.fingerprint_relaxation,
    _pcca.pcca: functions.pcca,
    _reactive_flux.reactive_flux: functions.reactive_flux,
}
_HOST_IS_REAL = MarkovStateModel.is_real


def _is_real(self: MarkovStateModel) -> bool:
    """The CK test asks this of every sample, and deeptime would compute all eigenvectors to answer."""
    return bool(self._is_reversible or _HOST_IS_REAL.fget(self))


def _find_eigenvalues(self: BayesianMSMPosterior, k: int | None = None) -> None:
    """Of all samples, on several threads. They keep them, and deeptime's own ``timescales`` then finds them there."""
    samples = [sample for sample in self.samples or () if type(sample) is MarkovStateModel and sample._is_reversible]
    n_threads = threads_for(samples[0].n_states) if samples else 1
    if n_threads == 1 or not isinstance(k, int):
        return
    with serial_blas():
        list(thread_map(lambda sample: sample._ensure_eigenvalues(k + 1), samples, n_threads))


def _patches() -> Patches:
    patches: Patches = {(MarkovStateModel, ours.__name__): Routed(ours, may_decline=True) for ours in methods.METHODS}
    patches.update({(BayesianMSMPosterior, ours.__name__): Routed(ours, may_decline=True) for ours in STATISTICS})
    # This one always declines, after it has filled the samples' caches.
    patches[BayesianMSMPosterior, "timescales"] = Routed(_find_eigenvalues, may_decline=True)
    # Of deeptime's own kind, whose cache it clears when a model changes.
    patches[MarkovStateModel, "is_real"] = type(_HOST_IS_REAL)(_is_real)
    for theirs, ours in _FUNCTIONS.items():
        patches.update(wrapping_in_place(theirs, Routed(ours, may_decline=True).around))
    return patches


PATCHES = _patches()

"""The fit to pymbar's arrays, for our estimator and for pymbar's own. It needs nothing of deeptime."""

from dataclasses import replace
from functools import partial

from numpy.typing import ArrayLike

from ..consistency.columns import ColumnOrder
from ..ensembles.energies import Energies
from ..estimation.outcome import FitOutcome
from ..numerics.arrays import Floats
from ..solver.loop import Settings
from .data import examine_runs, read_potentials, read_sizes
from .few_frames import fit_few_frames
from .fit import fit_frames


def fit_potentials(
    u_kn: ArrayLike, N_k: ArrayLike, settings: Settings, start: Floats | None = None
) -> tuple[Energies, FitOutcome]:
    """``start`` holds the free energies of a fit that has tested such input already, as for a resample."""
    sizes = read_sizes(N_k)
    quick = fit_few_frames(u_kn, sizes, settings, start)
    if quick is None:
        result = fit_frames(read_potentials(u_kn, sizes), settings, start)
        return result.energies, result.outcome
    if start is not None:
        return quick.energies, quick.outcome

    order = ColumnOrder(quick.joined, sizes)
    if quick.fits_labels and not order.is_doubtful:
        return quick.energies, quick.outcome
    of_input = order.warnings(partial(examine_runs, quick.joined))
    return quick.energies, replace(quick.outcome, warnings=[*of_input, *quick.outcome.warnings])

"""The words for what the swaps show: what was found, its likely cause, and the remedy."""

from typing import NamedTuple

import numpy as np

from .._messages import listing
from ..biases.formulas import Formula, Linear, Table
from ..numerics.arrays import Floats, Ints
from .order import Reordering
from .runs import Runs
from .units import WrongScale

REPLICAS = " If these are the replicas of a replica exchange, pass ttrajs, which gives the ensemble of every frame."
WRONG_SCALE = "The biases seem"
SORTED_COLUMNS = (
    "The columns of u_kn appear to come ensemble by ensemble, and were judged so. If in truth some are out of that "
    "order, nothing is wrong."
)
# An order is of use only if it is shown whole, so it is cut off later than other lists.
_SHOWN_ORDER = 300
# A usual mistake is named if it explains the factor within this much, or within so many standard errors.
_CLOSE_FACTOR = 1.25
_CLOSE_ERRORS = 3.0


class _Mistake(NamedTuple):
    factor: float  #: by which it makes the biases too large
    cause: str


_ENERGY_UNITS = [
    _Mistake(4.184, "numbers in kJ/mol taken for kcal/mol (4.184)"),
    _Mistake(1 / 4.184, "numbers in kcal/mol taken for kJ/mol (4.184)"),
]
_THERMAL_ENERGY = [
    _Mistake(2.494, "kJ/mol that were not divided by kT (2.49 at 300 K)"),
    _Mistake(0.596, "kcal/mol that were not divided by kT (0.596 at 300 K)"),
    _Mistake(1 / 2.494, "dividing by kT twice (2.49 kJ/mol at 300 K)"),
]
_FORCE_CONSTANTS = [
    _Mistake(2.0, "force constants doubled for the convention without the half, k * d**2, where it does not hold (2)"),
    _Mistake(0.5, "force constants of the convention without the half, k * d**2, taken for k / 2 * d**2 (2)"),
    _Mistake(100.0, "force constants per nm**2 with coordinates in angstrom (100)"),
    _Mistake(0.01, "force constants per angstrom**2 with coordinates in nm (100)"),
    _Mistake(3282.8, "force constants per radian**2 with coordinates in degrees (3283)"),
    _Mistake(1 / 3282.8, "force constants per degree**2 with coordinates in radians (3283)"),
]


def trajectory_order(found: Reordering, claimed: Ints, numbers: Ints, n_trajectories: int) -> str:
    """The groups are the trajectories with these ``numbers``, which are said to be in the ``claimed`` ensembles."""
    moved = np.flatnonzero(found.ensembles != claimed)
    # The places of an ensemble go to the trajectories that fit it.
    order = np.arange(n_trajectories)
    places = numbers[moved[np.argsort(claimed[moved], kind="stable")]]
    order[places] = numbers[moved[np.argsort(found.ensembles[moved], kind="stable")]]
    return (
        f"The trajectories seem to be in the wrong order: {moved.size} of them fit another ensemble better than the "
        f"one that they are said to be in, by {found.gain:.3g} kT on average. Names of files and of HDF5 groups sort "
        f"as 0, 1, 10, 11, 2. The order that fits is {listing(order, _SHOWN_ORDER)}: take [trajectories[i] for i in "
        "order] of the states and of their biases or coordinates. As they are given, the trajectories "
        f"{listing(numbers, _SHOWN_ORDER)} fit the ensembles {listing(found.ensembles, _SHOWN_ORDER)}."
    )


def ensemble_order(found: Reordering, claimed: Ints, n_ensembles: int) -> str:
    order = np.arange(n_ensembles)
    order[claimed] = found.ensembles
    moved = claimed[found.ensembles != claimed]
    return (
        f"The ensembles seem to be in the wrong order: the data of {listing(moved)} fit the biases of another "
        f"ensemble better than their own, by {found.gain:.3g} kT on average. Names of files and of HDF5 groups sort "
        f"as 0, 1, 10, 11, 2. The order of the biases that fits is {listing(order, _SHOWN_ORDER)}: the data that are "
        "labelled k belong to the biases number order[k]. Mend the order of the biases, or that of the data."
    )


def wrong_lengths(found: Runs, sizes: Ints) -> str:
    return (
        "N_k does not seem to describe the columns of u_kn, and the free energies are then wrong. The columns fit if "
        f"it is about {listing(found.sizes(sizes.size), _SHOWN_ORDER)}, and not {listing(sizes, _SHOWN_ORDER)}. N_k[k] "
        "must count the frames that were sampled in the ensemble of row k, after any subsampling. If it does, keep "
        "it: some runs then start far from equilibrium, or the columns are out of order, which is harmless."
    )


def no_order_fits(has_ttrajs: bool) -> str:
    return (
        "Many frames fit another ensemble better than the one that they are said to be in, but no order of the "
        f"trajectories mends that.{'' if has_ttrajs else REPLICAS} Check that the states, the biases and the "
        "ensembles belong to the same frames."
    )


def still_misfitting(ensembles: Ints) -> str:
    return f" Even in that order, the frames of the ensembles {listing(ensembles)} do not fit their biases."


def wrong_ensemble(ensemble: int, centres: tuple[Floats, Floats] | None) -> str:
    """``centres`` are the given one, and one with which the frames fit."""
    if centres is None:
        remedy = "Check its centre, force constant or temperature."
    else:
        given, fitting = (", ".join(f"{value:g}" for value in centre) for centre in centres)
        remedy = f"They fit if its centre is about {fitting}, and not {given}. Check that centre."
    return (
        f"The frames of ensemble {ensemble} do not fit its bias, as their overlap with its neighbours shows. The free "
        f"energies on its two sides are then wrong against each other. {remedy} If the bias is right, that run is not "
        "in equilibrium."
    )


def ignored_biases(has_ttrajs: bool) -> str:
    if has_ttrajs:
        return (
            "The frames do not fit the ensembles that ttrajs puts them in any better than other ensembles. Check that "
            "ttrajs, the states and the biases are in the same order. Replica exchange writes some files by "
            "temperature and others by replica, and all must follow the replicas."
        )
    return (
        "Without ttrajs, trajectory k is taken to stay in ensemble k, but its frames fit that ensemble no better than "
        f"others. The kinetics of each ensemble are then wrong.{REPLICAS}"
    )


def wrong_scale(found: WrongScale, formula: Formula) -> str:
    if found.slope == np.inf:
        finding = "far too small: the frames of ensembles that should overlap do not"
    elif found.slope < 1:
        finding = f"too large by a factor of about {_rounded(1 / found.slope)}, as the overlap of the frames shows"
    else:
        finding = (
            f"too small by a factor of about {_rounded(found.slope)} ({1 / found.slope:.2g} times their right size), "
            "as the overlap of the frames shows"
        )
    other_causes = "the runs are not in equilibrium"
    if isinstance(formula, Table):
        other_causes += ", or the states are too coarse for one bias each"
    return (
        f"{WRONG_SCALE} {finding}. The free energies are then wrong too. {_likely_causes(found, formula)}Check kT, "
        f"and the units of the energies, force constants and coordinates. If those are right, {other_causes}."
    )


def _rounded(factor: float) -> str:
    """To two digits, without an exponent."""
    return f"{float(f'{factor:.2g}'):g}"


def _likely_causes(found: WrongScale, formula: Formula) -> str:
    """A sentence with the usual mistakes that would give this factor, the closest first."""
    mistakes = _ENERGY_UNITS
    if not isinstance(formula, Linear):
        mistakes = mistakes + _THERMAL_ENERGY + _FORCE_CONSTANTS

    def misfit(mistake: _Mistake) -> float:
        return abs(float(np.log(mistake.factor * found.slope)))

    tolerance = max(np.log(_CLOSE_FACTOR), _CLOSE_ERRORS * found.error)
    causes = [mistake.cause for mistake in sorted(mistakes, key=misfit) if misfit(mistake) < tolerance]
    return f"The likely cause is {', or else '.join(causes)}. " if causes else ""

"""Seeded simulations of the paper's model systems, with their exact answers. Energies are in kT.

Start with :func:`birth_death` for an MSM, or with :func:`double_well_umbrella` for several ensembles. In the source,
read ``_single.py`` first.
"""

from ._ensembles import EnsembleData, double_well_temperatures, double_well_umbrella
from ._single import MarkovData, birth_death, fast_mixing, three_well

__all__ = [
    "EnsembleData",
    "MarkovData",
    "birth_death",
    "double_well_temperatures",
    "double_well_umbrella",
    "fast_mixing",
    "three_well",
]

"""The *slots* of each state: the nodes that may have produced its frames, one for each ensemble that visited it."""

from dataclasses import dataclass

import numpy as np

from ..kernels.responsibilities import Slots
from ..numerics.arrays import Floats, Ints
from ..numerics.caching import cached_property

#: In kT. A responsibility that lies this far down, below 1e-17, is lost in rounding.
NEGLIGIBLE = 39.0


@dataclass(frozen=True)
class Layout:
    """The slots of all states, one state after another. With a single state, as in MBAR, all frames have its slots."""

    starts: Ints  #: where each state's slots start, and where the last one's end
    nodes: Ints  #: each slot's node of the frame term
    columns: Ints  #: each slot's column of the biases

    @cached_property
    def widths(self) -> Ints:
        """The number of each state's slots."""
        return np.diff(self.starts)

    def at(self, slot_u: Floats, margins: Floats | float = 0.0) -> Slots:
        """For the kernels, which skip what is negligible in a whole batch by its state's margin in kT."""
        depths = np.full(self.widths.size, NEGLIGIBLE) + margins
        return Slots(self.starts, self.columns, slot_u, depths)

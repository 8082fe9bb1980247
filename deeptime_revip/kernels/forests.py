"""Spanning forests, which take each edge in its turn if it joins two trees."""

from typing import NamedTuple

import numpy as np

from .edges import Edges
from .library import Array, call, doubles, flags


class Forest(NamedTuple):
    n_trees: int
    tree: Array  #: of each node; the trees are numbered in the order of their lowest nodes
    heights: Array  #: 0 at those nodes


def span_forest(edges: Edges, keep: Array | None = None, rise: Array | None = None) -> Forest:
    """Over all edges, or those to ``keep``. The heights have this ``rise`` from tail to head on the forest's edges."""
    keep = None if keep is None else flags(keep, edges.n_edges)
    rise = None if rise is None else doubles(rise, edges.n_edges)
    heights = np.empty(edges.size)
    tree = np.empty(edges.size, np.int64)
    return Forest(call("span_forest", edges.struct, keep, rise, heights, tree), tree, heights)

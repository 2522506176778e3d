"""Contact graphs, for the network solver."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Indices, Integers


class Graph(NamedTuple):
    """Each edge appears once from each end. Node i's run from `starts[i]` to `starts[i + 1]`."""

    starts: Indices
    neighbours: Indices
    reverse: Indices
    """The position of the same edge, seen from its other end."""


def graph_from_edges(edges: Integers, size: int) -> Graph:
    """The graph of `size` nodes with these `edges` (edges, 2), none repeated and none a loop."""
    ends = edges.astype(np.int32).ravel()
    order = np.argsort(ends, kind="stable").astype(np.int32)
    position = np.empty_like(order)
    position[order] = np.arange(len(order), dtype=np.int32)
    starts = np.append(0, np.cumsum(np.bincount(ends, minlength=size))).astype(np.int32)
    return Graph(starts, ends[order ^ 1], position[order ^ 1])


def square_lattice(side: int) -> Graph:
    """Each node meets its four nearest, and opposite sides are joined. `side` is at least 3."""
    nodes = np.arange(side * side, dtype=np.int32).reshape(side, side)
    moves = [np.roll(nodes, shift, axis) for axis in (0, 1) for shift in (1, -1)]
    neighbours = np.stack(moves, axis=-1).reshape(-1, 4)
    reverse = 4 * neighbours + np.array([1, 0, 3, 2], dtype=np.int32)
    starts = 4 * np.arange(side * side + 1, dtype=np.int32)
    return Graph(starts, neighbours.ravel(), reverse.ravel())

"""Who is in which compartment on a graph, in lists that can be sampled and updated in O(1).

Each compartment has a list of its nodes. Each pair of compartments that some rate multiplies has
a list of the edges from a node of the first to a node of the second.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IndexMatrix, Indices, IntMatrix, IntVector, Vector
from epi_cli.jit import helper
from epi_cli.model.graph import Graph
from epi_cli.rng.variates import uniform


class Lists(NamedTuple):
    """Unordered lists of nodes or of edges. An item is in at most one of them."""

    items: IndexMatrix
    """(lists, items): each list is the first part of its row."""
    sizes: IntVector
    """(lists,)."""
    positions: Indices
    """(items,): where each item is in its list."""


class Contacts(NamedTuple):
    graph: Graph
    pairs: IntMatrix
    """For two compartments, their list of edges, or -1."""
    states: Indices
    """(nodes,): the compartment of each."""
    nodes: Lists
    edges: Lists


def _lists(count: int, items: int) -> Lists:
    # Memory that is never touched is never really allocated.
    return Lists(
        np.zeros((count, items), np.int32), np.zeros(count, np.int64), np.zeros(items, np.int32)
    )


def new_contacts(graph: Graph, pairs: IntMatrix) -> Contacts:
    size = len(graph.starts) - 1
    edges = _lists(int(pairs.max()) + 1, len(graph.neighbours))
    return Contacts(
        graph=graph,
        pairs=pairs,
        states=np.zeros(size, np.int32),
        nodes=_lists(len(pairs), size),
        edges=edges,
    )


@helper
def _transfer(lists: Lists, item: int, old: int, new: int) -> None:
    """Move an item between lists, where -1 is no list."""
    if old >= 0:
        lists.sizes[old] -= 1
        last, position = lists.items[old, lists.sizes[old]], lists.positions[item]
        lists.items[old, position], lists.positions[last] = last, position
    if new >= 0:
        lists.items[new, lists.sizes[new]], lists.positions[item] = item, lists.sizes[new]
        lists.sizes[new] += 1


@helper
def pick_from(lists: Lists, which: int, random: IntVector) -> int:
    """A random item of list number `which`."""
    return int(lists.items[which, int(uniform(random) * lists.sizes[which])])


@helper
def change_state(contacts: Contacts, node: int, new: int) -> None:
    """Move a node to the compartment `new`, and its edges to their new lists, in O(degree)."""
    graph, pairs, old = contacts.graph, contacts.pairs, contacts.states[node]
    _transfer(contacts.nodes, node, old, new)
    contacts.states[node] = new
    for edge in range(graph.starts[node], graph.starts[node + 1]):
        other = contacts.states[graph.neighbours[edge]]
        _transfer(contacts.edges, edge, pairs[old, other], pairs[new, other])
        _transfer(contacts.edges, graph.reverse[edge], pairs[other, old], pairs[other, new])


@helper
def place_at_random(contacts: Contacts, counts: Vector, random: IntVector) -> None:
    """Put everyone in the first compartment, then move the others' counts to random nodes."""
    for lists in (contacts.nodes, contacts.edges):
        for which in range(len(lists.sizes)):
            lists.sizes[which] = 0
    for node in range(len(contacts.states)):
        contacts.states[node] = 0
        _transfer(contacts.nodes, node, -1, 0)
    if contacts.pairs[0, 0] >= 0:
        for edge in range(len(contacts.graph.neighbours)):
            _transfer(contacts.edges, edge, -1, contacts.pairs[0, 0])
    for compartment in range(1, len(counts)):
        for _ in range(int(counts[compartment])):
            change_state(contacts, pick_from(contacts.nodes, 0, random), compartment)

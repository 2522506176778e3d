"""Reading a list of edges."""

from pathlib import Path

import numpy as np

from epi_cli.arrays import Integers
from epi_cli.data.tables.readers import read_table
from epi_cli.errors import InputError, listing
from epi_cli.progress import Progress

_HEADERS = (("from", "to"), ("source", "target"))


def read_edges(path: Path, progress: Progress) -> tuple[Integers, int]:
    """The distinct undirected edges, with nodes numbered by first mention, and the number of nodes."""
    table = read_table(path, [name for pair in _HEADERS for name in pair])
    pair = next((pair for pair in _HEADERS if None not in map(table.find, pair)), None)
    if pair is None:
        raise InputError(
            "an edge list needs columns called `from` and `to`.",
            "Add that header. Each row then names two people who are in contact.",
            place=str(path),
        )
    used = list(map(table.find, pair))
    if others := [title for i, title in enumerate(table.header) if title and i not in used]:
        progress.warn(
            "edge-weights",
            f"{path}: every edge counts the same, and {listing(others)} is not used.",
        )
    numbers: dict[str, int] = {}
    edges = np.empty((len(table), 2), dtype=np.int64)
    for row, ends in enumerate(zip(*map(table.cells, pair), strict=True)):
        if not all(ends) or ends[0] == ends[1]:
            raise InputError(
                "an edge needs two different ends.", "Correct or remove it.", place=table.place(row)
            )
        edges[row] = [numbers.setdefault(end, len(numbers)) for end in ends]
    _, firsts = np.unique(np.sort(edges, axis=1), axis=0, return_index=True)
    if len(firsts) < len(edges):
        progress.note(
            "repeated-edges",
            f"{path}: {len(edges) - len(firsts)} rows repeat an edge, which counts once.",
        )
    return edges[np.sort(firsts)], len(numbers)

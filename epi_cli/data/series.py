"""Series: expressions of a table's columns, over its times."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.numbers import read_numbers
from epi_cli.data.table import Table
from epi_cli.errors import InputError
from epi_cli.spec.config import at_key
from epi_cli.spec.evaluate import check_functions, evaluate
from epi_cli.spec.functions import Function
from epi_cli.spec.parser import parse
from epi_cli.spec.timeline import snap
from epi_cli.spec.tree import Call, Name, Node, names_in

MAX_PERIODS = 10_000_000


def regular_spacing(times: Floats) -> float | None:
    """The commonest gap between rows, if every gap is a whole number of it."""
    gaps = snap(np.diff(times))
    if not gaps.size:
        return None
    sizes, counts = np.unique(gaps, return_counts=True)
    spacing = float(sizes[np.argmax(counts)])
    periods = sizes / spacing
    is_regular = np.allclose(periods, np.round(periods), rtol=1e-6, atol=0)
    return spacing if is_regular and gaps.sum() / spacing < MAX_PERIODS else None


def _shift(values: Any, periods: Any) -> Floats:
    if np.ndim(values) != 1 or np.ndim(periods) or not float(periods).is_integer():
        raise InputError(
            "diff, lag and lead take a column and a whole number of rows.",
            "For example lag(cases, 7).",
        )
    source = np.arange(len(values)) - np.clip(periods, -len(values), len(values)).astype(int)
    inside = (source >= 0) & (source < len(values))
    return np.where(inside, values[np.where(inside, source, 0)], np.nan)


SERIES_FUNCTIONS = {
    "diff": Function((1, 2), lambda values, periods=1: values - _shift(values, periods)),
    "lag": Function((1, 2), lambda values, periods=1: _shift(values, periods)),
    "lead": Function((1, 2), lambda values, periods=1: _shift(values, -periods)),
    "cumsum": Function((1,), np.cumsum),
}


def columns_in(text: str) -> list[str]:
    """The names by which a series may be reading columns."""
    try:
        return [text, *names_in(parse(text))]
    except InputError:
        return [text]


def compute_series(
    table: Table,
    times: Floats,
    expressions: dict[str, str],
    decimal: str | None,
    mend: Callable[[str, Floats], Floats],
) -> dict[str, Floats]:
    """Each series at the table's times. A series may use those above it.

    Periods that the file leaves out count as missing rows, so `diff` never spans a gap unnoticed.
    """
    spacing = regular_spacing(times)
    periods = (
        np.round((times - times[0]) / spacing).astype(int) if spacing else np.arange(len(times))
    )
    done: dict[str, Floats] = {}

    def column(name: str) -> Floats:
        if name in done and name not in table.header:
            return done[name]
        values = np.full(periods[-1] + 1, np.nan)
        values[periods] = read_numbers(table, name, decimal)
        return values

    for name, text in expressions.items():
        with at_key("data", "series", name):
            tree = _tree(text, table, done)
            check_functions(tree, SERIES_FUNCTIONS)
            values = evaluate(tree, {c: column(c) for c in names_in(tree)}, SERIES_FUNCTIONS)
            done[name] = np.broadcast_to(values, periods[-1] + 1).copy()
            done[name][periods] = mend(name, done[name][periods])
    return {name: values[periods] for name, values in done.items()}


def periods_ahead(expressions: dict[str, str], table: Table) -> dict[str, float]:
    """For each series, how many rows after its own it reads. The expressions have been computed."""
    found: dict[str, float] = {}

    def reach(node: Node) -> float:
        if isinstance(node, Name):
            return 0.0 if node.name in table.header else found.get(node.name, 0.0)
        if not isinstance(node, Call):
            return -np.inf
        if node.function not in ("lag", "lead", "diff"):
            return max(map(reach, node.arguments))
        periods = float(evaluate(node.arguments[1])) if node.arguments[1:] else 1.0
        shift = {"lag": -periods, "lead": periods, "diff": max(-periods, 0.0)}[node.function]
        return reach(node.arguments[0]) + shift

    for name, text in expressions.items():
        found[name] = reach(_tree(text, table, found))
    return found


def _tree(text: str, table: Table, earlier: Collection[str]) -> Node:
    """A column's whole name needs no backticks."""
    return Name(text) if text not in earlier and table.find(text) is not None else parse(text)

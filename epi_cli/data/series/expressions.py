"""Series: expressions of a table's columns, computed period by period."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.tables.numbers import Bounds
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError
from epi_cli.spec.config import at_key
from epi_cli.spec.evaluate import check_functions, evaluate
from epi_cli.spec.functions import Function
from epi_cli.spec.parser import COMPARISONS, parse
from epi_cli.spec.tree import Call, Name, Node, apply, is_number, names_in, rewriter, walk

_RISING = ("+", "lag", "lead", "cumsum", "min", "max", "floor", "exp", "log", "sqrt", "logistic")
_KEEPING_WHOLE = ("+", "-", "diff", "lag", "lead", "cumsum")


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


def value_columns(series: Mapping[str, str], default: list[str]) -> list[str]:
    """The names by which a table's series may be reading columns; without any, the `default` ones."""
    return [name for text in series.values() for name in columns_in(text)] or default


class Formulas:
    """The expressions of a table's series. A series may use those above it."""

    def __init__(self, expressions: Mapping[str, str], table: Table) -> None:
        self.trees: dict[str, Node] = {}
        self.series_in: dict[str, list[str]] = {}
        """For each series, the names in its tree that are earlier series and not columns."""
        self.columns_behind: dict[str, list[str]] = {}
        """For each series, the columns that it reads, itself or through earlier series."""
        for name, text in expressions.items():
            with at_key("data", "series", name):
                self._add(name, text, table)

    def _add(self, name: str, text: str, table: Table) -> None:
        # A column's whole name needs no backticks.
        tree = (
            Name(text) if text not in self.trees and table.find(text) is not None else parse(text)
        )
        check_functions(tree, SERIES_FUNCTIONS)
        earlier = [n for n in names_in(tree) if n in self.trees and n not in table.header]
        columns = [n for n in names_in(tree) if n not in earlier]
        for column in columns:
            table.position(column)
        inherited = [column for other in earlier for column in self.columns_behind[other]]
        self.trees[name], self.series_in[name] = tree, earlier
        self.columns_behind[name] = list(dict.fromkeys([*columns, *inherited]))

    @property
    def columns(self) -> list[str]:
        return list(
            dict.fromkeys(column for read in self.columns_behind.values() for column in read)
        )

    def calls(self, name: str) -> list[Call]:
        """The functions and operators that a series applies, itself or through earlier series."""
        direct = [node for node in walk(self.trees[name]) if isinstance(node, Call)]
        return direct + [call for other in self.series_in[name] for call in self.calls(other)]

    @property
    def running_totals(self) -> set[str]:
        """The columns that some series takes a `diff` of."""
        differenced = [
            n for n in self.trees if any(call.function == "diff" for call in self.calls(n))
        ]
        return {column for name in differenced for column in self.columns_behind[name]}

    @property
    def percentages(self) -> set[str]:
        """The columns that some series divides by 100."""
        return {
            call.arguments[0].name
            for name in self.trees
            for call in self.calls(name)
            if call.function == "/" and isinstance(call.arguments[0], Name)
            if is_number(call.arguments[1]) and evaluate(call.arguments[1]) == 100
        }

    def take_out_products(self) -> dict[str, Node]:
        """Put a new column's name in place of each product of columns, and return their formulas.

        A rate times a population must be worked out in each row before rows are added up. A ratio
        must not: that of the sums is the pooled share.
        """
        products: dict[str, Node] = {}
        for name, tree in self.trees.items():
            found = len(products)

            def replace(node: Node, name: str = name) -> Node | None:
                if not (isinstance(node, Call) and node.function == "*" and _degree(node) > 1):
                    return None
                shifts = any(
                    getattr(part, "function", "") in SERIES_FUNCTIONS for part in walk(node)
                )
                if shifts or {*names_in(node)} & {*self.series_in[name]}:
                    raise InputError(
                        "with `sum_rows`, a product can be of plain columns only.",
                        "Name no other series in it, and put any diff or lag around it.",
                        key=("data", "series", name),
                    )
                products[f"product {len(products)}"] = node
                return Name(next(reversed(products)))

            self.trees[name] = rewriter(replace)(tree)
            self.columns_behind[name] += list(products)[found:]
        return products

    def rows_spanned(self, name: str) -> int:
        """How many periods each value covers, which is n for `diff(total, n)`."""
        tree = self.trees[name]
        if isinstance(tree, Call) and tree.function == "diff" and tree.arguments[1:]:
            return max(int(evaluate(tree.arguments[1])), 1)
        return 1

    def is_plain_diff(self, name: str) -> bool:
        """Whether a series is the `diff` over one row of something that reads no other rows."""
        tree = self.trees[name]
        shifts = [call for call in self.calls(name) if call.function in SERIES_FUNCTIONS]
        return shifts == [tree] and shifts[0].function == "diff" and len(shifts[0].arguments) == 1

    def keeps_whole(self, name: str) -> bool:
        """Whether a series only adds, subtracts and shifts its columns."""
        return all(call.function in _KEEPING_WHOLE for call in self.calls(name))

    def shifts_rows(self, name: str) -> bool:
        """Whether a series reads some number of rows back or ahead, other than by a plain `diff`."""
        return any(
            call.function in ("lag", "lead") or (call.function == "diff" and call.arguments[1:])
            for call in self.calls(name)
        )

    def rows_shifted(self, name: str) -> int:
        """At most how many rows back or ahead a series' lags and leads read."""
        shifts = [
            call.arguments[1:] for call in self.calls(name) if call.function in ("lag", "lead")
        ]
        return sum(abs(int(evaluate(by[0]))) if by and is_number(by[0]) else 1 for by in shifts)

    def rows_ahead(self, name: str) -> float:
        """How many rows after its own a series reads. It has been computed, so its shifts are valid."""

        def reach(node: Node) -> float:
            if isinstance(node, Name):
                return self.rows_ahead(node.name) if node.name in self.series_in[name] else 0.0
            if not isinstance(node, Call):
                return -np.inf
            if node.function not in ("lag", "lead", "diff"):
                return max(map(reach, node.arguments))
            periods = float(evaluate(node.arguments[1])) if node.arguments[1:] else 1.0
            shift = {"lag": -periods, "lead": periods, "diff": max(-periods, 0.0)}[node.function]
            return reach(node.arguments[0]) + shift

        return reach(self.trees[name])


def _degree(tree: Node) -> int:
    """The power of k by which an expression grows if every column is multiplied by k."""
    if not isinstance(tree, Call):
        return int(isinstance(tree, Name))
    first, *others = map(_degree, tree.arguments)
    if tree.function in COMPARISONS:
        return 0
    if tree.function in ("*", "/"):
        return first + others[0] if tree.function == "*" else first - others[0]
    return max([first, *others])


def compute(tree: Node, columns: Mapping[str, Bounds]) -> Bounds:
    """The least and the most that an expression can be, by interval arithmetic on censored cells."""
    if not any(np.any(columns[name].low < columns[name].high) for name in names_in(tree)):
        values = evaluate(
            tree, {name: bounds.low for name, bounds in columns.items()}, SERIES_FUNCTIONS
        )
        return Bounds(values, values)
    if isinstance(tree, Name):
        return columns[tree.name]
    assert isinstance(tree, Call)
    first, *others = tree.arguments
    if tree.function == "diff":
        return compute(apply("-", first, apply("lag", first, *others)), columns)
    if tree.function == "-":
        return compute(apply("+", first, apply("neg", others[0])), columns)
    parts = [compute(argument, columns) for argument in tree.arguments]
    is_scaled = tree.function in ("*", "/") and (
        is_number(others[0]) or (tree.function == "*" and is_number(first))
    )
    if not (tree.function in (*_RISING, "neg") or is_scaled):
        raise InputError(
            f"`{tree.function}` cannot be applied to a censored value such as <5.",
            "Censored columns can be added, subtracted, shifted and scaled by a number. For the "
            "number tested or the like, name it as a series and use it under `observe`.",
        )
    call = Call(tree.function, tuple(Name(str(index)) for index in range(len(parts))))
    ends = [
        evaluate(
            call, {str(index): part[side] for index, part in enumerate(parts)}, SERIES_FUNCTIONS
        )
        for side in range(2)
    ]
    return Bounds(np.minimum(*ends), np.maximum(*ends))

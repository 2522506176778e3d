"""The parts of an answer, and how its numbers are written."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]


@dataclass
class Answer:
    headline: str = ""
    is_good: bool | None = None
    """Whether the result can be trusted, where there is a verdict on that."""
    points: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    """What the user came for. With these, the headline and the points say how far to trust them."""
    data: str = ""
    """Which data it is about."""

    @property
    def lines(self) -> list[str]:
        """All but the tables."""
        data = [f"Data: {self.data}."] if self.data else []
        return [*data, *self.findings, self.headline, *(f"- {point}" for point in self.points)]

    def add_table(
        self, header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = ""
    ) -> None:
        """Columns that are empty in every row are left out."""
        cells = list(rows)
        shown = [i for i in range(len(header)) if any(row[i] for row in cells)]
        if cells:
            self.tables.append(
                Table(
                    caption, [header[i] for i in shown], [[row[i] for i in shown] for row in cells]
                )
            )


def figure(value: float | None, form: str = ".4g") -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:,.0f}" if form == ".4g" and 1e4 <= abs(value) < 1e12 else format(value, form)


def spread(statistics: Any, form: str = ".4g") -> str:
    """The `median` of a row or a dictionary, and its 90% interval if that has any width."""
    median, low, high = (figure(statistics[name], form) for name in ("median", "q05", "q95"))
    return median if low == high else f"{median} ({low} to {high})"

"""SHAR's parameters phase by phase, from the fit and as published."""

from collections.abc import Iterator
from typing import NamedTuple

from epi_cli import Run


class Value(NamedTuple):
    symbol: str
    phase: int
    """The phase's number, from 1."""
    published: str
    fitted: float
    is_undetermined: bool
    """Whether the fit left it on a bound or not pinned down."""


def phase_values(fit: Run, published: Run) -> Iterator[Value]:
    """The centre of a sigmoid, `tc`, was not published."""
    fixed = published.spec.fit.fixed
    undetermined = fit.results["on_bound"] + fit.results["not_identified"]
    assert isinstance(fixed, dict)
    for name, given in fixed.items():
        symbol, _, phase = name.partition("_")
        texts = {int(phase): given} if isinstance(given, str) else dict(enumerate(given, 1))
        for number, text in texts.items() if symbol != "tc" else ():
            label = name if phase else f"{name}[{number - 1}]"
            yield Value(symbol, number, text, fit.results["medians"][label], label in undetermined)

"""Dimensions, such as age or region, and the names of what they divide into strata.

The elements of an array are always in one order: by the dimensions as the config lists them, with the
last one changing fastest. An element's name is that of the array with its labels, as in `I[60+,North]`.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from epi_cli.arrays import Integers


@dataclass(frozen=True, order=True)
class Dimension:
    rank: float
    """Its place among the config's dimensions."""
    name: str
    labels: tuple[str, ...] = field(compare=False, repr=False)
    is_from_file: bool = field(default=False, compare=False)
    """Whether a file gave the labels, in which case the config has no order of its own for them."""

    is_of_data: bool = field(default=False, compare=False)
    """Whether it divides only series, and not the population. That is so of `variant`."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def columns(self) -> "Dimension":
        """The second axis of a square matrix over this dimension."""
        return replace(self, rank=self.rank + 0.5, name=f"{self.name}'")

    @property
    def is_columns(self) -> bool:
        return self.name.endswith("'")


VARIANT = "variant"
"""The dimension that a config's `variants` give to series of the data."""

Dims = tuple[Dimension, ...]
"""The dimensions of an array, in order. A single number has none."""


def union(*each: Dims) -> Dims:
    return tuple(sorted({dimension for dims in each for dimension in dims}))


def common(first: Dims, *others: Dims) -> Dims:
    return tuple(dim for dim in first if all(dim in dims for dims in others))


def sizes_of(dims: Dims) -> tuple[int, ...]:
    return tuple(map(len, dims))


def count_of(dims: Dims) -> int:
    """The number of strata."""
    return math.prod(sizes_of(dims))


def positions(narrow: Dims, wide: Dims) -> Integers:
    """For each stratum of `wide`, the position of the stratum of `narrow` that it lies in."""
    shape = [len(dimension) if dimension in narrow else 1 for dimension in wide]
    numbered = np.arange(count_of(narrow), dtype=np.int64).reshape(shape)
    return np.broadcast_to(numbered, sizes_of(wide)).flatten()


def dimension_names(dims: Iterable[Dimension]) -> str:
    """Dimensions as a message names them."""
    return " and ".join(dimension.name for dimension in dims) or "no dimension"


def element_name(name: str, labels: Iterable[object]) -> str:
    """The name of one stratum's or one knot's element. Without labels it is the name itself."""
    inside = ",".join(map(str, labels))
    return f"{name}[{inside}]" if inside else name


def strata_of(dims: Dims) -> list[tuple[str, ...]]:
    """The labels of each stratum."""
    return list(product(*(dimension.labels for dimension in dims)))


def element_names(name: str, dims: Dims, knots: int | None = None) -> list[str]:
    """The names of an array's elements; with `knots`, those of each stratum's knots in turn."""
    if knots is None:
        return [element_name(name, labels) for labels in strata_of(dims)]
    return [element_name(name, (*labels, k)) for labels in strata_of(dims) for k in range(knots)]


def base_name(name: str) -> str:
    """The name of the array that an element belongs to."""
    return name.partition("[")[0]


def by_base_name(names: Iterable[str]) -> dict[str, list[str]]:
    grouped: dict[str, list[str]] = {}
    for name in names:
        grouped.setdefault(base_name(name), []).append(name)
    return grouped


def members_of(names: Iterable[str]) -> dict[str, list[int]]:
    """The positions of each array's elements among some names."""
    found: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        found.setdefault(base_name(name), []).append(position)
    return found


@dataclass(frozen=True)
class Strata:
    """A model's dimensions, and which of them each name has."""

    dimensions: Dims = ()
    by: Mapping[str, Dims] = field(default_factory=dict)
    """The dimensions of the compartments, transitions, parameters and derived values."""
    series: Mapping[str, Dims] = field(default_factory=dict)
    """The dimensions of the data's series, which may be named after a compartment and yet have fewer."""
    estimated: Mapping[str, Dims] = field(default_factory=dict)
    """The dimensions of each parameter's own values, to which a phase or a scenario may add more."""

    def __bool__(self) -> bool:
        """Whether the population is divided."""
        return any(not dimension.is_of_data for dimension in self.dimensions)

    def names(self, name: str) -> list[str]:
        """The elements of a compartment, a transition, a parameter or a derived value."""
        return element_names(name, self.by.get(name, ()))

    def series_names(self, name: str) -> list[str]:
        return element_names(name, self.series.get(name, ()))

    @cached_property
    def _by_text(self) -> dict[Dims, dict[str, tuple[str, ...]]]:
        used = {*self.by.values(), *self.series.values(), *self.estimated.values()}
        return {dims: {",".join(labels): labels for labels in strata_of(dims)} for dims in used}

    def labels(self, element: str) -> dict[str, str]:
        """An element's label in each dimension that it has. A total has none."""
        name, _, inside = element.removesuffix("]").partition("[")
        options = [
            table[name] for table in (self.by, self.series, self.estimated) if table.get(name)
        ]
        for text in inside, inside.rpartition(",")[0]:  # A knot's number comes after the labels.
            for dims in options:
                if labels := self._by_text[dims].get(text):
                    return {dim.name: label for dim, label in zip(dims, labels, strict=True)}
        return {}

    def columns(self, elements: Sequence[str]) -> dict[str, list[str]]:
        """For each dimension, every element's label in it, or an empty text."""
        found = [self.labels(element) for element in elements] if self.dimensions else []
        return {
            dimension.name: [labels.get(dimension.name, "") for labels in found]
            for dimension in self.dimensions
        }

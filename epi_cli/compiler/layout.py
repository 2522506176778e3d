"""The vector of values that compiled code reads in place of every number in a config."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.spec.dimensions import count_of
from epi_cli.spec.evaluate import Variables, evaluate
from epi_cli.spec.tree import Element, Name, Node, is_number


class SolvedCode(NamedTuple):
    """The compiled side of `Solved`. All three are 0 where there is nothing to solve."""

    fill: int
    """The address of a function of (context, values)."""
    pull_back: int
    """The address of its adjoint, a function of (context, values, values_bar)."""
    context: int


class Solved(Protocol):
    """Values that no formula gives, and that are solved for once all the others are there."""

    def fill(self, values: Floats) -> None:
        """Fill their slots in `values` (draws, slots)."""

    def compiled(self, typical: Floats) -> SolvedCode:
        """The same for compiled code, which may start its search from a `typical` vector of values."""


class Layout:
    """Gives each constant tree a slot, or an array one for each stratum.

    The estimated parameters come first.
    """

    def __init__(self, estimated: Sequence[str], has_dimensions: bool = False) -> None:
        self.estimated = {name: slot for slot, name in enumerate(estimated)}
        self.has_dimensions = has_dimensions
        """Whether the model has dimensions. Its expressions are then compiled as programs over arrays."""
        self.computed: dict[Node, int] = {}
        """The trees whose values follow from the estimated parameters, with their first slots."""
        self.solved: Solved | None = None
        self._slots: dict[Node, int] = {}
        self._numbers: list[float] = [0.0] * len(estimated)
        self._known = np.zeros(0)

    def __len__(self) -> int:
        return len(self._numbers)

    def slot(self, tree: Node) -> int:
        """A constant tree's first position in the vector of values. A new tree gets new slots."""
        if isinstance(tree, Name):
            return self.estimated[tree.name]
        if isinstance(tree, Element):
            return self.slot(tree.arguments[0]) + tree.position
        if tree not in self._slots:
            self._slots[tree] = len(self._numbers)
            if is_number(tree):
                self._numbers += evaluate(tree).ravel().tolist()
            else:
                self.computed[tree] = self._slots[tree]
                self._numbers += [0.0] * count_of(tree.dims)
        return self._slots[tree]

    def reserve(self, count: int) -> Integers:
        """New slots for values that are `solved` for."""
        self._numbers += [0.0] * count
        return np.arange(len(self._numbers) - count, len(self._numbers))

    def values(self, draws: Floats) -> Floats:
        """From `draws` (draws, estimated parameters) to the vectors of values (draws, slots)."""
        if len(self._known) != len(self._numbers):
            self._known = np.array(self._numbers)
        values = np.tile(self._known, (len(draws), 1))
        values[:, : len(self.estimated)] = draws
        variables = Variables(dict(zip(self.estimated, draws.T, strict=True)))
        for tree, slot in self.computed.items():
            value = evaluate(tree, variables)
            values[:, slot : slot + count_of(tree.dims)] = value if tree.dims else value[..., None]
        if self.solved:
            self.solved.fill(values)
        return values

"""The vector of values that compiled code reads in place of every number in a config."""

from collections.abc import Sequence

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import Name, Node, is_number


class Layout:
    """Gives each constant tree a slot. The unknowns have the first ones."""

    def __init__(self, unknowns: Sequence[str]) -> None:
        self.unknowns = {name: slot for slot, name in enumerate(unknowns)}
        self.trees: list[Node] = [Name(name) for name in unknowns]
        self._slots: dict[Node, int] = {}

    def slot(self, tree: Node) -> int:
        """A constant tree's position in the vector of values. A new tree gets a new slot."""
        if isinstance(tree, Name):
            return self.unknowns[tree.name]
        if tree not in self._slots:
            self._slots[tree] = len(self.trees)
            self.trees.append(tree)
        return self._slots[tree]

    def computed(self) -> list[int]:
        """The slots whose values follow from the unknowns."""
        return [slot for tree, slot in self._slots.items() if not is_number(tree)]

    def values(self, draws: Floats) -> Floats:
        """From `draws` (draws, unknowns) to the vectors of values (draws, slots)."""
        variables = dict(zip(self.unknowns, draws.T, strict=True))
        values = np.empty((len(draws), len(self.trees)))
        for slot, tree in enumerate(self.trees):
            values[:, slot] = evaluate(tree, variables)
        return values

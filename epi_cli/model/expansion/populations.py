"""Recognising the parts of a rate that stand for a population, however they are written."""

from collections.abc import Collection, Mapping

from epi_cli.spec.parser import SELECTION, parse
from epi_cli.spec.tree import Call, Label, Name, Node, Number

Signs = dict[str, int]
"""For a weighted sum of compartments, the sign of each one's weight, taking parameters as positive.

It is doubled where the weight is not 1. The key "" stands for a constant term.
"""


class LinearForms:
    def __init__(self, compartments: list[str], definitions: Mapping[str, object]) -> None:
        self.compartments, self.definitions = compartments, definitions
        self.susceptible = {compartments[0]}
        self._named: dict[str, Signs | None] = {}

    def is_population(self, tree: Node) -> bool:
        """Whether a tree is such as `S + (I + R)` or `N - D`.

        That is a weighted sum that counts all of a susceptible compartment, or some of every one; or one
        that takes compartments from a constant. `I + rho * S`, a force of infection, is none.
        """
        signs = self.signs(tree) or {}
        weights = [sign for name, sign in signs.items() if name]
        is_remainder = signs.get("", 0) > 0 and max(weights, default=0) < 0
        has_susceptible = any(signs.get(name) == 1 for name in self.susceptible)
        is_everyone = has_susceptible or len(weights) == len(self.compartments)
        return len(signs) > 1 and (is_everyone or is_remainder)

    def signs(self, tree: Node) -> Signs | None:
        """None if the tree is no weighted sum of compartments."""
        if isinstance(tree, Name):
            return self._signs_of(tree.name)
        if isinstance(tree, Number | Label):
            return {"": 1}
        assert isinstance(tree, Call)
        parts = [
            signs for argument in tree.arguments if (signs := self.signs(argument)) is not None
        ]
        if len(parts) < len(tree.arguments):
            return None
        if all(map(_is_constant, parts)):
            return {"": 1}
        if tree.function in ("sum", SELECTION):
            return parts[0]
        if tree.function in ("-", "neg"):
            parts[-1] = {name: -sign for name, sign in parts[-1].items()}
        if tree.function in ("+", "-", "neg"):
            return {name: sign for part in parts for name, sign in part.items()}
        if tree.function == "*" and _is_constant(parts[0]):
            parts.reverse()
        if tree.function in ("*", "/") and _is_constant(parts[1]):
            return {name: 2 if sign > 0 else -2 for name, sign in parts[0].items()}
        return None

    def _signs_of(self, name: str) -> Signs | None:
        if name in self.compartments:
            return {name: 1}
        if name not in self._named:
            self._named[name] = None  # A circle of definitions is refused later.
            text = self.definitions.get(name)
            self._named[name] = self.signs(parse(text)) if isinstance(text, str) else {"": 1}
        return self._named[name]


def _is_constant(signs: Collection[str]) -> bool:
    return not any(signs)

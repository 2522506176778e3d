"""How infection passes through a model, as far as the text of its rates shows."""

from collections.abc import Callable, Collection, Iterable
from functools import cached_property

from epi_cli.model.expansion.populations import LinearForms
from epi_cli.spec.parser import SELECTION, parse
from epi_cli.spec.schema.model import TransitionSpec
from epi_cli.spec.schema.parameters import texts_of
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Call, Name, Node, Number, names_in, rewriter, substituted

Terms = Callable[[Iterable[bool]], bool]

LINEAR_IN = {"neg": 0, "/": 0, "sum": 0, SELECTION: 0, "cumsum": 0, "delayed": 0, "mix": 1}
"""The functions that are linear in one argument, with its position."""


def is_zero(tree: Node) -> bool:
    return isinstance(tree, Number) and tree.value == 0


class Contagion:
    """The contacts and the infected compartments of a config whose transitions each have one source."""

    def __init__(self, spec: Spec) -> None:
        self.model = spec.model
        self.inputs_in_time = [name for name, given in spec.inputs.items() if given.time]
        self.definitions = spec.parameters | spec.model.derived | spec.derived
        self.forms = LinearForms(spec.model.compartments, self.definitions)
        self._proportional: dict[tuple[str, frozenset[str], Terms], bool] = {}

    def written_out(self, tree: Node, path: tuple[str, ...] = ()) -> Node:
        """A tree with each name that an expression defines replaced by that expression."""
        texts = {name: self.definitions.get(name) for name in names_in(tree) if name not in path}
        return substituted(
            tree,
            {
                name: self.written_out(parse(text), (*path, name))
                for name, text in texts.items()
                if isinstance(text, str)
            },
        )

    def causes(self, transition: TransitionSpec) -> set[str]:
        """The other compartments that a rate depends on, apart from through a population."""
        blank = rewriter(lambda node: Number(0.0) if self.forms.is_population(node) else None)
        pending, found = [transition.rate], set[str]()
        while pending:
            for name in set(names_in(blank(parse(pending.pop())))) - found:
                found.add(name)
                pending += texts_of(self.definitions.get(name))
        return found.intersection(self.model.compartments) - {transition.source}

    def is_proportional(self, tree: Node, names: Collection[str], terms: Terms = all) -> bool:
        """Whether all the terms of a tree, or `any`, have one of these names as a factor."""
        if isinstance(tree, Name):
            return tree.name in names or self._is_defined_as_proportional(tree.name, names, terms)
        if not isinstance(tree, Call):
            return False
        arguments = tree.arguments
        if tree.function in LINEAR_IN:
            arguments = arguments[LINEAR_IN[tree.function] :][:1]
        elif tree.function == "ifelse":
            arguments = tuple(branch for branch in arguments[1:] if not is_zero(branch))
        elif tree.function not in ("+", "-", "*"):
            return False
        found = [self.is_proportional(argument, names, terms) for argument in arguments]
        if tree.function == "-":  # Such as `N - I`, which falls as I rises.
            return all(found)
        return any(found) and (tree.function == "*" or terms(found))

    def _is_defined_as_proportional(self, name: str, names: Collection[str], terms: Terms) -> bool:
        key, text = (name, frozenset(names), terms), self.definitions.get(name)
        if key not in self._proportional:
            self._proportional[key] = False  # A circle of definitions is refused later.
            self._proportional[key] = isinstance(text, str) and self.is_proportional(
                parse(text), names, terms
            )
        return self._proportional[key]

    @cached_property
    def contacts(self) -> list[TransitionSpec]:
        """The transitions by which people leave a compartment because of those in another."""
        return [
            each for each in self.model.transitions.values() if each.source and self.causes(each)
        ]

    @cached_property
    def _progressions(self) -> list[TransitionSpec]:
        return [
            each
            for each in self.model.transitions.values()
            if each.source and each not in self.contacts
        ]

    @cached_property
    def carriers(self) -> set[str]:
        """The compartments that cause a contact, and those that lead to one without another contact."""
        found = {name for each in self.contacts for name in self.causes(each)}
        for _ in self.model.compartments:
            found |= {str(each.source) for each in self._progressions if each.target in found}
        return found

    @cached_property
    def infected(self) -> set[str]:
        """`model.infected`; or else the carriers that a contact leads to."""
        first = self.model.compartments[0]
        reached = {each.target for each in self.contacts} - {first}
        for _ in self.model.compartments:
            reached |= {each.target for each in self._progressions if each.source in reached} - {
                first
            }
        return set(self.model.infected) or self.carriers.intersection(reached)

    def infects(self, transition: TransitionSpec) -> bool:
        """Whether a transition takes people who are not infected, by infection or by contact with it."""
        if transition.source is None or transition.source in self.infected:
            return False
        is_contact = self.is_proportional(parse(transition.rate), self.infected)
        return is_contact or transition.target in self.infected

    def downstream_of_infection(self) -> list[str]:
        """The compartments that infection leads to, and in which nobody can be infected again."""
        model, first = self.model, self.model.compartments[0]
        shared = {first, None, *(each.source for each in self.contacts)}
        # Someone who is vaccinated in response to cases can still be infected, and carries no variant.
        reached = {each.target for each in self.contacts} - (shared - self.carriers) - {first}
        for _ in model.compartments:
            for each in model.transitions.values():
                if ({each.source} if each.source else self.causes(each)) & reached:
                    reached |= {each.target} - shared
        return [name for name in model.compartments if name in reached]

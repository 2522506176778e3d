"""What a written expression means for one variant, and for all of them together.

Identical variants must add up to the model without variants. So in a variant's copy of a rate, only the
one factor that is proportional to the variants' compartments is that variant's:

    beta * S * I * exp(-k * I / N) / N   becomes   beta_a * S * I_a * exp(-k * I / N) / N

Everywhere else `I` stays, and stands for the sum of its copies.
"""

from collections.abc import Callable, Collection, Iterable, Mapping

from epi_cli.errors import InputError, listing
from epi_cli.model.expansion.contagion import LINEAR_IN, Contagion, is_zero
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.model import TransitionSpec, variant_name
from epi_cli.spec.tree import Call, Name, Node, Number, apply, names_in, rewriter, total, walk
from epi_cli.spec.unparse import unparse

_KEEPING_ZERO = ("/", "^", "neg", "sqrt", "tanh")
"""The functions that are 0 where their first argument is."""


class Readings:
    """The ways to read an expression of a model with variants.

    `states` are the compartments and transitions that each variant has a copy of. `set_by` has the
    parameters that each variant sets, and `given` also those of which a later change names a copy.
    `shares` has each variant's share of a flow that depends on no state. `texts` has every definition
    of each name.
    """

    def __init__(
        self,
        contagion: Contagion,
        states: Collection[str],
        set_by: Mapping[str, Collection[str]],
        given: set[str],
        shares: Mapping[str, float],
        texts: Mapping[str, list[str]],
    ) -> None:
        self.contagion, self.states, self.shares = contagion, frozenset(states), shares
        self.trees = {name: list(map(parse, each)) for name, each in texts.items()}
        transitions = [each for name, each in contagion.model.transitions.items() if name in states]
        self.in_rates = self.behind(names_in(*(parse(each.rate) for each in transitions)))
        beside_states = {
            name for each in transitions for name in self._beside_states(parse(each.rate))
        }
        self.flow_sizes = {variant: {*names} - beside_states for variant, names in set_by.items()}
        """By variant, the parameters by which it can have a flow of its own, such as imported cases."""
        self.differing: set[str] = set()
        """The parameters and derived values, other than `forces`, that have a copy for each variant."""
        self.forces = {name for name in self.trees if self._depends_on(Name(name), states)}
        """The names that hold a variant's part of a rate, as a force of infection does."""
        self.forces = self._forces_in(transitions)
        self.differing = {name for name in self.trees if self._differs(name, given)} - self.forces
        self.summed = set(self.forces)
        self.summed |= {
            name
            for name in self.differing - self.in_rates
            if all(map(self._is_linear, self.trees[name]))
        }
        """The names with copies that stand for the sum of them."""
        copies = {variant_name(n, v) for n in {*states, *self.summed} for v in self.shares}
        self.differing -= {  # One such as `deaths_b / deaths` compares variants, and belongs to none.
            name
            for name in self.differing - self.in_rates - given
            if self._depends_on(Name(name), copies)
            and self.behind([name], self.summed - {name}).isdisjoint(given)
        }
        self.summed &= self.differing | self.forces

    def behind(self, names: Iterable[str], stops: Collection[str] = ()) -> set[str]:
        """These names and all that they depend on, without going into any of the `stops`."""
        pending, found = list(names), set[str]()
        while pending:
            if (name := pending.pop()) not in found and name not in stops:
                found.add(name)
                pending += names_in(*self.trees.get(name, ()))
        return found

    def _depends_on(self, tree: Node, names: Collection[str]) -> bool:
        return not self.behind(names_in(tree)).isdisjoint(names)

    def _beside_states(self, tree: Node, path: Collection[str] = ()) -> set[str]:
        """The names in those terms of a rate that hold a state: not `m` in `beta * S * (I + m)`."""
        if not self._depends_on(tree, self.states):
            return set()
        if isinstance(tree, Name):
            definitions = self.trees.get(tree.name, ()) if tree.name not in path else ()
            inner = (self._beside_states(each, [*path, tree.name]) for each in definitions)
            return {tree.name}.union(*inner)
        assert isinstance(tree, Call)
        linear, found = self._linear_arguments(tree, self.states), set[str]()
        for position, argument in enumerate(tree.arguments):
            is_divided = position in linear
            found |= (
                self._beside_states(argument, path)
                if is_divided
                else self.behind(names_in(argument))
            )
        return found

    def _forces_in(self, transitions: list[TransitionSpec]) -> set[str]:
        """Of the candidates in `forces`, those whose copies some variant's rates come to use."""
        variant, found = next(iter(self.shares)), set[str]()
        candidates = {variant_name(name, variant): name for name in self.forces}
        pending = [self.rate(each, variant) for each in transitions]
        while pending:
            for name in {candidates[n] for n in names_in(pending.pop()) if n in candidates} - found:
                found.add(name)
                pending += [self.flow(tree, variant) for tree in self.trees[name]]
        return found

    def _differs(self, name: str, given: set[str]) -> bool:
        if name in self.in_rates:  # There a force that is only a factor is the sum of its copies.
            return bool(self.behind([name], self.forces) & given)
        is_changed = len(self.trees[name]) > 1
        is_changed_part = is_changed and self.contagion.is_proportional(Name(name), self.states)
        return is_changed_part or self._depends_on(Name(name), given | self.forces)

    def _is_linear(self, tree: Node) -> bool:
        """Whether a tree is proportional to the states, and has no other but in a population."""
        if not self.contagion.is_proportional(tree, self.states):
            return False
        variant = next(iter(self.shares))
        part = self.flow(tree, variant)
        return unparse(self.alone(part, variant)) == unparse(part)

    def definition(self, name: str, tree: Node, variant: str) -> Node:
        """A variant's copy of one of the definitions of a name."""
        if name in self.summed:
            return self.flow(tree, variant)
        return self.in_totals(tree, variant) if name in self.in_rates else self.alone(tree, variant)

    def in_totals(self, tree: Node, variant: str) -> Node:
        """The tree with a variant's parameters, and with the compartments of all variants together."""
        return _with_copies(self.differing, variant)(tree)

    def alone(self, tree: Node, variant: str) -> Node:
        """The tree with a variant's parameters and its compartments, except in a population."""
        with_copies = _with_copies({*self.states, *self.forces, *self.differing}, variant)

        def replacement(node: Node) -> Node | None:
            if self.contagion.forms.is_population(node):
                return self.in_totals(rewriter(self._over_variants)(node), variant)
            return with_copies(node) if isinstance(node, Name) else None

        return rewriter(replacement)(tree)

    def _over_variants(self, node: Node) -> Node | None:
        """For a term such as `ifr * infection`, its sum over the variants."""
        if (self.differing - self.summed).isdisjoint(names_in(node)):
            return node
        if self._is_linear(node):
            return total([self.flow(node, variant) for variant in self.shares])
        return None

    def together(self, tree: Node) -> Node:
        """The tree outside any variant, where a term such as `ifr * infection` is summed over them."""

        def replacement(node: Node) -> Node | None:
            if summed := self._over_variants(node):
                return summed
            if isinstance(node, Name):
                copies = [variant_name(node.name, variant) for variant in self.shares]
                raise InputError(
                    f"{node.name} differs by variant, and this belongs to no variant.",
                    f"Name one of {listing(copies)}. Or multiply it by a compartment or a count that "
                    "each variant has, which adds up over the variants.",
                )
            return None

        return rewriter(replacement)(tree)

    def rate(self, transition: TransitionSpec, variant: str) -> Node:
        """A variant's copy of a transition's rate."""
        tree, source = parse(transition.rate), str(transition.source)
        if source not in self.states:
            return self.flow(tree, variant)
        if self.contagion.infects(transition):  # Those who had this variant meet those who have it.
            tree = _with_copies({source}, variant)(tree)
            if self._depends_on(tree, self.states):
                return self.flow(tree, variant)
            tree = parse(transition.rate)
        carriers = {source} if self._depends_on(tree, {source}) else self.states
        share = _fraction(Name(variant_name(source, variant)), Name(source), 0.0)
        return self._part(tree, variant, carriers, share)

    def flow(self, tree: Node, variant: str) -> Node:
        """A variant's part of a flow or a count. The parts of all variants add up to the whole."""
        return self._part(tree, variant, self.states, Number(self.shares[variant]))

    def _part(self, tree: Node, variant: str, carriers: Collection[str], share: Node) -> Node:
        """`carriers` are the states that decide the part. A term with none of them goes by `share`."""
        if not self._depends_on(tree, carriers):
            return self._stateless_part(tree, variant, share)
        if isinstance(tree, Name):
            if tree.name in self.states or tree.name in self.forces | self.differing:
                return Name(variant_name(tree.name, variant))
            definition = self.trees[tree.name][0]
            is_circular = self._depends_on(definition, {tree.name})
            return tree if is_circular else self._part(definition, variant, carriers, share)
        assert isinstance(tree, Call)
        if not (linear := self._linear_arguments(tree, carriers)):
            return self._in_proportion(tree, variant, carriers)
        arguments = (
            self._part(argument, variant, carriers, share)
            if position in linear
            else self.in_totals(argument, variant)
            for position, argument in enumerate(tree.arguments)
        )
        return apply(tree.function, *arguments)

    def _stateless_part(self, term: Node, variant: str, share: Node) -> Node:
        """A term happens once, unless variants set its size. Then each that is there has all of it."""
        sized_by = [
            name for name, sizes in self.flow_sizes.items() if self._depends_on(term, sizes)
        ]
        if is_zero(share) and variant not in sized_by:
            return share
        whole = self.in_totals(term, variant)
        return whole if sized_by or is_zero(term) else apply("*", share, whole)

    def _linear_arguments(self, call: Call, carriers: Collection[str]) -> list[int]:
        """The positions of the arguments to divide among the variants, if the call is linear in them."""
        if call.function == "*":
            left, right = (self._claim(factor, carriers) for factor in call.arguments)
            return [0 if left >= right else 1]
        is_difference = call.function == "-" and self.contagion.is_proportional(call, carriers)
        if call.function == "+" or is_difference:
            return [0, 1]
        if call.function == "ifelse":
            return [1, 2]
        position = LINEAR_IN.get(call.function, len(call.arguments))
        is_carried = any(self._depends_on(each, carriers) for each in call.arguments[position:][:1])
        return [position] if is_carried else []

    def _claim(self, factor: Node, carriers: Collection[str]) -> tuple[bool, ...]:
        """How plainly a factor holds the carriers.

        `I` comes first, then `min(I, cap)`, `I + imported`, `exp(-I)` and `S`.
        """
        return (
            self.contagion.is_proportional(factor, carriers),
            self._vanishes(factor, carriers),
            self.contagion.is_proportional(factor, carriers, terms=any),
            self._depends_on(factor, carriers),
        )

    def _vanishes(self, tree: Node, carriers: Collection[str]) -> bool:
        """Whether a tree is plainly 0 without the carriers, as `I^0.9` and `1 - exp(-I)` are."""
        if self.contagion.is_proportional(tree, carriers):
            return True
        if isinstance(tree, Name):
            definitions = self.trees.get(tree.name, [])[:1]
            return any(
                not self._depends_on(each, {tree.name}) and self._vanishes(each, carriers)
                for each in definitions
            )
        if not isinstance(tree, Call):
            return False
        first, last = tree.arguments[0], tree.arguments[-1]
        if tree.function == "-" and isinstance(last, Call) and last.function == "exp":
            return unparse(first) == "1" and self._vanishes(last.arguments[0], carriers)
        found = [self._vanishes(argument, carriers) for argument in tree.arguments]
        if tree.function in ("*", "min"):
            return any(found)
        return all(found) if tree.function == "+" else tree.function in _KEEPING_ZERO and found[0]

    def _in_proportion(self, tree: Call, variant: str, carriers: Collection[str]) -> Node:
        """For a tree such as `min(beds, gamma * I)`: its value for all, shared out as `gamma * I` is."""
        inner = next(
            node
            for node in walk(tree)
            if self.contagion.is_proportional(node, carriers)
            or (isinstance(node, Name) and self._depends_on(node, carriers))
        )
        parts = {
            name: self._part(inner, name, carriers, Number(share))
            for name, share in self.shares.items()
        }
        whole = total(list(parts.values()))
        for_all = rewriter(lambda node: whole if node is inner else None)(tree)
        share = _fraction(parts[variant], whole, self.shares[variant])
        return apply("*", self.in_totals(for_all, variant), share)


def _with_copies(names: Collection[str], variant: str) -> Callable[[Node], Node]:
    def replacement(node: Node) -> Node | None:
        if isinstance(node, Name) and node.name in names:
            return Name(variant_name(node.name, variant))
        return None

    return rewriter(replacement)


def _fraction(part: Node, whole: Node, of_nothing: float) -> Node:
    return apply("ifelse", whole, apply("/", part, whole), Number(of_nothing))

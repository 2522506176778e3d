"""What an expression by stratum comes to for all strata together.

    2000 * U + 100000 * lockdown    each term is added up over its own strata, so none counts twice
    1000 * infection / N            a share or a rate is that of the whole population
    ifr * infection                 what is proportional to people is added up

Anything else, such as `U / beds`, has no total that is clear.
"""

from epi_cli.model.resolving.scope import Scope
from epi_cli.spec.broadcasting import summed
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.parser import COMPARISONS
from epi_cli.spec.tree import ArrayCall, Call, Name, Node, Stack, apply, names_in


class Totals:
    """The totals of one model's resolved trees."""

    def __init__(self, scope: Scope) -> None:
        self._policies = set(scope.spec.policies)
        self._constants = {*scope.estimated, "t"}
        is_given = scope.spec.population is not None
        self._populations = [scope.definition("N"), scope.given_population] if is_given else []
        self._reductions: dict[tuple[str, ...], Node] = {}
        self._degrees: dict[str, int | None] = {}
        """Those of the reductions, by name."""

    def add_reduction(self, array: Node, total: Node | None, adds_up: bool) -> None:
        """Note any total of a reduction's array, and whether that is the sum of its strata."""
        names = tuple(names_in(array))
        self._degrees[base_name(names[0])] = 1 if adds_up else None
        if total:
            self._reductions[names] = total

    def of(self, tree: Node) -> Node | None:
        """The tree's value for all strata together, or None if it has none."""
        if not tree.dims:
            return tree
        if isinstance(tree, Stack) and tuple(names_in(tree)) in self._reductions:
            return self._reductions[tuple(names_in(tree))]
        if isinstance(tree, Call) and self._goes_by_parts(tree):
            parts = [part for argument in tree.arguments if (part := self.of(argument))]
            if len(parts) == len(tree.arguments):
                return apply(tree.function, *parts)
        return summed(tree) if self.counts_people(tree) or self._counts_policies(tree) else None

    def _goes_by_parts(self, call: Call) -> bool:
        """Whether the call's total is the same call of its arguments' totals."""
        if call.function in ("+", "-", "neg"):
            return True
        if call.function not in ("*", "/"):
            return False
        first, second = call.arguments
        if not (first.dims and second.dims):
            return True
        return call.function == "/" and self.counts_people(second) and self._degree(first) != 2

    def counts_people(self, tree: Node) -> bool:
        """Whether the tree would double with the population."""
        return self._degree(tree) == 1

    def _counts_policies(self, tree: Node) -> bool:
        """Whether the tree is a policy times constants, such as the cost of a closure in each region."""
        read = set(map(base_name, names_in(tree))) - self._constants
        return bool(read) and read <= self._policies and self._degree(tree) == 0

    def _degree(self, tree: Node) -> int | None:
        """The power of the population's size to which the tree is proportional, if that can be told."""
        if tree in self._populations:
            return 1
        if isinstance(tree, Name):
            name = base_name(tree.name)
            return self._degrees.get(name, int(name not in self._policies | self._constants))
        if not isinstance(tree, Call):
            return 0
        if tree.function in COMPARISONS:
            return 0
        arguments = tree.arguments[:1] if isinstance(tree, Stack) else tree.arguments
        degrees = [degree for each in arguments if (degree := self._degree(each)) is not None]
        if len(degrees) < len(arguments):
            return None
        if tree.function in ("*", "mix"):
            return sum(degrees)
        if tree.function == "/":
            # A divisor that differs by stratum may be a capacity, which makes this a share.
            return None if arguments[1].dims and not degrees[1] else degrees[0] - degrees[1]
        if isinstance(tree, ArrayCall) or tree.function in (
            "+",
            "-",
            "neg",
            "min",
            "max",
            "abs",
            "ifelse",
        ):
            return max(degrees)
        return None if any(degrees) else 0

"""Reverse-mode differentiation of expression trees, by one rule for each operation.

The *adjoint* of a node is the derivative of the final result by it. From the roots down, each node
passes its adjoint to each argument, times its slope by that argument (Griewank and Walther 2008).
"""

from collections import defaultdict
from collections.abc import Collection, Mapping

from epi_cli.spec.parser import parse
from epi_cli.spec.tree import Call, Name, Node, Number, apply, bottom_up, substituted, total, walk

# The slopes of y = f(a, b) by its arguments. Comparisons and floor have none. An empty compartment
# stays empty under a small change, so the infinite slope of a root at 0 counts as 0.
_SLOPES = {
    "*": ("b", "a"),
    "/": ("1 / b", "-a / b / b"),
    "^": ("ifelse((a == 0) * (b < 1), 0, b * a^(b - 1))", "ifelse(a > 0, y * log(a), 0)"),
    "exp": ("y",),
    "log": ("1 / a",),
    "sqrt": ("ifelse(a, 0.5 / y, 0)",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tanh": ("1 - y * y",),
    "logistic": ("y * logistic(-a)",),
    "abs": ("(a > 0) - (a < 0)",),
    "mod": ("1", "-floor(a / b)"),
    "min": ("1 - (b < a)", "b < a"),
    "max": ("1 - (a < b)", "a < b"),
}
_SIGNS = {"+": (1, 1), "-": (1, -1), "neg": (-1,)}


def adjoints(
    trees: Mapping[str, Node], inputs: Collection[str], is_guarded: bool = False
) -> dict[str, Node]:
    """By input, the derivative of the sum of the trees, each weighted by the name that it has.

    Inputs that the sum does not depend on are left out. A branch of `ifelse` that is not taken may
    have no finite slope, so within one an adjoint of 0 is passed on as 0. With `is_guarded` that holds
    everywhere.
    """
    nodes = bottom_up(*trees.values())
    active: set[Node] = {node for node in nodes if isinstance(node, Name) and node.name in inputs}
    for node in nodes:
        if isinstance(node, Call) and not active.isdisjoint(node.arguments):
            active.add(node)
    choices = [node for node in nodes if isinstance(node, Call) and node.function == "ifelse"]
    guarded = set(nodes if is_guarded else walk(*choices))

    terms: dict[Node, list[Node]] = defaultdict(list)
    for weight, tree in trees.items():
        terms[tree].append(Name(weight))
    by_input: dict[str, list[Node]] = defaultdict(list)
    for node in reversed(nodes):
        if node not in active or not terms[node]:
            continue
        if isinstance(node, Name):
            by_input[node.name] += terms[node]
            continue
        assert isinstance(node, Call)
        shares = _shares(node, total(terms[node]), node in guarded)
        for argument, share in zip(node.arguments, shares, strict=True):
            if share is not None:
                terms[argument].append(share)
    return {name: total(by_input[name]) for name in inputs if name in by_input}


def _shares(node: Call, adjoint: Node, is_guarded: bool) -> list[Node | None]:
    """What a node with this adjoint adds to the adjoint of each argument."""
    zero = Number(0.0)
    if node.function == "ifelse":
        test = node.arguments[0]
        return [None, apply("ifelse", test, adjoint, zero), apply("ifelse", test, zero, adjoint)]
    if node.function in _SIGNS:
        return [adjoint if sign > 0 else apply("neg", adjoint) for sign in _SIGNS[node.function]]
    if node.function not in _SLOPES:
        return [None] * len(node.arguments)
    products = [apply("*", slope, adjoint) for slope in slopes_of(node)]
    return [apply("ifelse", adjoint, term, zero) if is_guarded else term for term in products]


def slopes_of(node: Call) -> list[Node]:
    """A call's slope by each of its arguments, or nothing if it is flat. It must not be `ifelse`."""
    if node.function in _SIGNS:
        return [Number(float(sign)) for sign in _SIGNS[node.function]]
    names = dict(zip("ab", node.arguments, strict=False)) | {"y": node}
    return [substituted(parse(slope), names) for slope in _SLOPES.get(node.function, ())]

"""Rates as polynomials in the compartments, for solvers and analyses that need a special form."""

from typing import NamedTuple

from epi_cli.model.structure import Model
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import Call, Name, Node, Number, apply, is_number, names_in

MAX_DEGREE = 6
MAX_MONOMIALS = 2000

Polynomial = dict[tuple[int, ...], Node]
"""From a product of compartments, as their sorted positions, to a coefficient free of the state."""


def expand(tree: Node, model: Model) -> Polynomial | None:
    """The tree as a polynomial, if it is one. A closed model's total counts as a constant."""
    if not set(names_in(tree)) & set(model.compartments):
        return {(): tree}
    if isinstance(tree, Name):
        return {(model.compartments.index(tree.name),): Number(1.0)}
    assert isinstance(tree, Call)
    parts = [part for argument in tree.arguments if (part := expand(argument, model)) is not None]
    if len(parts) < len(tree.arguments):
        return None
    first, last = parts[0], parts[-1]
    match tree.function:
        case "+":
            return _sum(first, last)
        case "-" | "neg":
            negated: Polynomial = {term: apply("neg", factor) for term, factor in last.items()}
            return _sum(first, negated) if tree.function == "-" else negated
        case "*":
            return _product(first, last)
        case "/" if (divisor := _constant(last, model)) is not None:
            return {term: apply("/", factor, divisor) for term, factor in first.items()}
        case "^" if is_number(tree.arguments[1]) and evaluate(tree.arguments[1]) in (1, 2):
            return first if evaluate(tree.arguments[1]) == 1 else _product(first, first)
    return None


def _sum(left: Polynomial, right: Polynomial) -> Polynomial:
    return left | {t: apply("+", left[t], c) if t in left else c for t, c in right.items()}


def _product(left: Polynomial, right: Polynomial) -> Polynomial | None:
    degree = max(map(len, left)) + max(map(len, right))
    if degree > MAX_DEGREE or len(left) * len(right) > MAX_MONOMIALS:
        return None
    result: Polynomial = {}
    for term, factor in left.items():
        scaled = {tuple(sorted(term + t)): apply("*", factor, c) for t, c in right.items()}
        result = _sum(result, dict(scaled))
    return result


def _constant(polynomial: Polynomial, model: Model) -> Node | None:
    if list(polynomial) == [()]:
        return polynomial[()]
    is_total = set(polynomial) == {(i,) for i in range(len(model.compartments))} and all(
        is_number(factor) and evaluate(factor) == 1 for factor in polynomial.values()
    )
    return model.total if is_total and model.is_closed else None


def per_head(model: Model, transition: int) -> Node | None:
    """The rate for each member of the source, if that does not depend on the state."""
    source = model.transitions[transition].source
    polynomial = expand(model.rates[transition], model)
    if source is None or polynomial is None or list(polynomial) != [(source,)]:
        return None
    return polynomial[(source,)]


class SIRForm(NamedTuple):
    """A model that is SIR under other names."""

    infection: int
    removal: int
    susceptible: int
    infectious: int
    contact: Node
    """Infections per day for each pair of a susceptible and an infective: beta / N."""
    recovery: Node


def sir_form(model: Model) -> SIRForm | None:
    """The model as SIR with mass-action infection, or None if it is anything else."""
    if len(model.transitions) != 2:
        return None
    for infection, removal in (0, 1), (1, 0):
        into, out = model.transitions[infection], model.transitions[removal]
        if into.source is None or into.target is None or out.source != into.target:
            continue
        pair = tuple(sorted((into.source, into.target)))
        polynomial, recovery = expand(into.rate, model), per_head(model, removal)
        if polynomial and list(polynomial) == [pair] and recovery and out.target != into.source:
            return SIRForm(
                infection=infection,
                removal=removal,
                susceptible=into.source,
                infectious=into.target,
                contact=polynomial[pair],
                recovery=recovery,
            )
    return None

"""Policies: rules that switch on and off with the state."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epi_cli.errors import InputError
from epi_cli.model.delays import as_rates
from epi_cli.model.reach import Reach
from epi_cli.model.resolving.scope import Scope
from epi_cli.model.strata.indexing import refuse_leftover
from epi_cli.model.structure import Model, Policy, Transition
from epi_cli.model.switches import switch_finder
from epi_cli.spec.broadcasting import elements
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dims, base_name, count_of, element_names, union
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import COMPARISONS
from epi_cli.spec.schema.decisions import PolicySpec
from epi_cli.spec.tree import (
    Call,
    Element,
    Gather,
    Name,
    Node,
    Number,
    Numbers,
    Piecewise,
    Stack,
    apply,
    is_number,
    names_in,
    rewriter,
    substitution,
)

FAR = 1e30
"""The margin of a condition that holds or fails with no approach to it."""
_BOTH, _EITHER = ("*", "min"), ("+", "max")


def policy_dims(new_scope: Callable[[dict[str, Dims]], Scope]) -> dict[str, Dims]:
    """Each policy's dimensions, which are those of its keys.

    Those may depend on policies in turn, so they are read in trial scopes until nothing changes.
    """
    dims: dict[str, Dims] = {}
    while True:
        scope, found = new_scope(dims), dict[str, Dims]()
        for name, written in scope.spec.policies.items():
            for key in "when", "until", "lasts", "delay":
                with at_key("policies", name, key):
                    tree = scope.read(getattr(written, key) or "0", Reach.COUNTS)
                    refuse_leftover(tree, scope.dimensions, "the policy")
                found[name] = union(found.get(name, ()), tree.dims)
        if found == dims:
            return dims
        dims = found


def read_policies(scope: Scope, transitions: tuple[Transition, ...]) -> tuple[Policy, ...]:
    """Each policy in each of its strata."""
    policies: list[Policy] = []
    for name, written in scope.spec.policies.items():
        dims = scope.definition(name).dims
        when, until = _conditions(name, written, scope, transitions)
        with at_key("policies", name, "lasts"):
            lasts = _days(written.lasts or "1", scope, may_be_zero=False)
        with at_key("policies", name, "delay"):
            delay = _days(written.delay or "0", scope, may_be_zero=True)
        arrays = when, until, _margin(when), _margin(until), lasts, delay
        members = zip(element_names(name, dims), *(elements(x, dims) for x in arrays), strict=True)
        policies += [
            Policy(
                name=member,
                when=starts,
                until=ends,
                margins=(start_margin, end_margin),
                lasts=term if written.lasts else None,
                delay=wait,
                times=written.times or math.inf,
            )
            for member, starts, ends, start_margin, end_margin, term, wait in members
        ]
    return tuple(policies)


def _days(text: str, scope: Scope, may_be_zero: bool) -> Node:
    tree = scope.read(text, Reach.CONSTANT)
    least = evaluate(tree).min() if is_number(tree) else math.inf
    if least < 0 or (least == 0 and not may_be_zero):
        raise InputError(
            f"this must be a number of {scope.timeline.unit}s {'from' if may_be_zero else 'above'} 0.",
            "Change it.",
        )
    return scope.clock.in_days(tree)


def _conditions(
    name: str, written: PolicySpec, scope: Scope, transitions: tuple[Transition, ...]
) -> tuple[Node, Node]:
    """The trees of `when` and `until`.

    An `until` that watches something else than `when` does, such as the date, also keeps the policy from
    starting again. Where they watch the same thing, it is a mistake for both to hold.
    """
    with at_key("policies", name, "when"):
        when = _condition(written.when, scope, transitions)
    with at_key("policies", name, "until"):
        until = _condition(written.until or "0", scope, transitions)
    states = {*scope.families.compartment_names, *(count.rate_name for count in scope.delayed)}
    watched = states.intersection(names_in(when), names_in(until))
    if written.until and not watched:
        when = apply("*", when, apply("==", until, Number(0.0)))
    return when, until


def _condition(text: str, scope: Scope, transitions: tuple[Transition, ...]) -> Node:
    rates = {each.name: scope.clock.per_unit(each.rate) for each in transitions}
    tree = substitution(rates)(as_rates(scope.read(text, Reach.COUNTS), scope.clock))
    read = set(map(base_name, names_in(tree)))
    delayed_rates = {base_name(count.rate_name) for count in scope.delayed}
    if read - {
        "t",
        *scope.families.compartments,
        *scope.spec.policies,
        *scope.estimated,
        *delayed_rates,
    }:
        raise InputError(
            "a policy cannot watch cumsum(...).",
            "Watch compartments instead, such as N - S for all who have been infected.",
        )
    if not _is_condition(tree, {*scope.families.compartments, *delayed_rates, "t"}):
        raise InputError("this is not a condition.", "Compare two values, as in `U > 80`.")
    # A jump at a set time becomes a break. One at an estimated time is found like any other switch.
    return switch_finder(scope.end, scope.window, names_in(tree))(tree)


def _is_condition(tree: Node, moving: set[str]) -> bool:
    """Whether the tree reads the time and the compartments only through comparisons."""
    if isinstance(tree, Name):
        return base_name(tree.name) not in moving
    if not isinstance(tree, Call) or tree.function in COMPARISONS:
        return True
    return all(_is_condition(argument, moving) for argument in tree.arguments)


def _margin(condition: Node) -> Node:
    """A value that is above 0 where a condition holds, and passes smoothly through 0 where it can."""
    if isinstance(condition, Call) and not isinstance(condition, Element | Gather | Stack):
        first, last = condition.arguments[0], condition.arguments[-1]
        if condition.function in (">", ">="):
            return apply("-", first, last)
        if condition.function in ("<", "<="):
            return apply("-", last, first)
        if condition.function in (*_BOTH, *_EITHER):
            return apply(
                "min" if condition.function in _BOTH else "max", _margin(first), _margin(last)
            )
        if condition.function == "==" and isinstance(last, Number) and last.value == 0:
            return apply("neg", _margin(first))
        if condition.function == "-" and isinstance(first, Number) and first.value == 1:
            return apply("neg", _margin(last))
    return apply("ifelse", condition, Number(FAR), Number(-FAR))


def with_policies_off(model: Model) -> Model:
    """The model as it is until a policy first comes on. Its rates still count as changing with time."""
    if not model.policies:
        return model
    names = {policy.name for policy in model.policies}

    def off(node: Node) -> Node | None:
        if not (isinstance(node, Name | Stack) and names.issuperset(names_in(node))):
            return None
        zero = Numbers(node.dims, np.zeros(count_of(node.dims))) if node.dims else Number(0.0)
        return Piecewise((), (zero,))

    rewrite = rewriter(off)
    transitions = tuple(replace(each, rate=rewrite(each.rate)) for each in model.transitions)
    return replace(model, transitions=transitions, policies=())

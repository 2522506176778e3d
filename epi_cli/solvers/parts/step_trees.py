"""One Runge-Kutta step of a model with dimensions, written as trees of arrays.

The formulas are those at `compiler.generate.stepper`. Compiled as one program, each stage's rates are
fused with the update of the state, and the step's discrete adjoint is that program's own.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.model.structure import Model
from epi_cli.spec.broadcasting import added_up, element_of, named_array
from epi_cli.spec.dimensions import Dims, base_name, by_base_name, members_of
from epi_cli.spec.tree import (
    Call,
    Name,
    Node,
    Number,
    Stack,
    apply,
    bottom_up,
    rewriter,
    whole_array,
)

STEP_LENGTH = "step length"
"""The name of dt, which no name of a user's can equal."""

Arrays = dict[str, Node]
"""An array for each family."""


class StepTrees(NamedTuple):
    """In terms of the time and the compartments at the step's start, and of `STEP_LENGTH`."""

    state: Arrays
    """The compartments at its end."""
    flows: Arrays
    checks: list[Node]
    """Arrays that are 1 wherever every stage's rate and the new state are at least the floor."""


class _Entry(NamedTuple):
    """What one family of transitions does to one of compartments."""

    transition: str
    sign: str
    members: Integers
    """For each member of the former, the member of the latter that it changes."""


def step_trees(model: Model, tableau: Floats, floor: float) -> StepTrees:
    families = by_base_name(model.states)
    start = {
        name: named_array(model.strata.by.get(name, ()), names) for name, names in families.items()
    }
    rates = {
        name: whole_array(model.rates[members[0]])
        if name in model.strata.by
        else model.rates[members[0]]
        for name, members in members_of(model.transition_names).items()
    }
    entries, dt = _entries(model), Name(STEP_LENGTH)

    def moved(amounts: Arrays, scale: Node | None) -> Arrays:
        """The state at the start + scale * V' amounts."""
        state = dict(start)
        for name, changes in entries.items():
            dims = start[name].dims
            terms = [
                (sign, _onto(amounts[family], dims, members)) for family, sign, members in changes
            ]
            change = _signed_sum(terms)
            state[name] = apply("+", start[name], apply("*", scale, change) if scale else change)
        return state

    stages = [rates]
    for node in tableau[0, 1:].tolist():
        reach = apply("*", Number(node), dt)
        at_stage = _substitution(
            moved(stages[-1], reach), apply("+", Name("t"), reach), families, rates
        )
        stages.append({name: at_stage(rate) for name, rate in rates.items()})
    shares = [apply("*", Number(weight), dt) for weight in tableau[1].tolist()]
    weighted = list(zip(shares, stages, strict=True))
    flows = {
        name: _signed_sum([("+", apply("*", share, stage[name])) for share, stage in weighted])
        for name in rates
    }
    state = moved(flows, None)
    checked: dict[Dims, list[Node]] = {}
    for array in [*(rate for stage in stages for rate in stage.values()), *state.values()]:
        checked.setdefault(array.dims, []).append(array)
    least = Number(floor)
    checks: list[Node] = [
        reduce(partial(apply, "*"), (apply(">=", array, least) for array in arrays))
        for arrays in checked.values()
    ]
    return StepTrees(state, flows, checks)


def _entries(model: Model) -> dict[str, list[_Entry]]:
    """The stoichiometry, by the family of compartments that is changed."""
    compartments, entries = members_of(model.compartments), dict[str, list[_Entry]]()
    for name, members in members_of(model.transition_names).items():
        transitions = [model.transitions[member] for member in members]
        targets, sources = (
            [transition.target for transition in transitions],
            [transition.source for transition in transitions],
        )
        for sign, ends in ("+", targets), ("-", sources):
            if ends[0] is not None:
                family = base_name(model.compartments[ends[0]])
                entries.setdefault(family, []).append(
                    _Entry(name, sign, np.array(ends) - compartments[family][0])
                )
    return entries


def _onto(amounts: Node, dims: Dims, members: Integers) -> Node:
    is_aligned = amounts.dims == dims and np.array_equal(members, np.arange(len(members)))
    return amounts if is_aligned else added_up(amounts, dims, members)


def _signed_sum(terms: list[tuple[str, Node]]) -> Node:
    (sign, tree), *others = terms
    tree = tree if sign == "+" else apply("neg", tree)
    for sign, term in others:
        tree = apply(sign, tree, term)
    return tree


def _substitution(
    state: Arrays, time: Node, families: dict[str, list[str]], rates: Arrays
) -> Callable[[Node], Node]:
    """A rewriter that puts a stage's state and time into the rates. It keeps their constants shared."""
    places = {name: at for names in families.values() for at, name in enumerate(names)}
    changing: set[Node] = set()
    for node in bottom_up(*rates.values()):
        is_input = isinstance(node, Name) and (node.name in places or node.name == "t")
        if is_input or (isinstance(node, Call) and not changing.isdisjoint(node.arguments)):
            changing.add(node)

    def replacement(node: Node) -> Node | None:
        if node not in changing:
            return node
        if isinstance(node, Stack):
            names = [getattr(member, "name", "") for member in node.arguments]
            if (
                names == families.get(family := base_name(names[0]))
                and node.dims == state[family].dims
            ):
                return state[family]
        if not isinstance(node, Name):
            return None
        if node.name == "t":
            return time
        array = state[base_name(node.name)]
        return element_of(array, places[node.name]) if array.dims else array

    return rewriter(replacement)

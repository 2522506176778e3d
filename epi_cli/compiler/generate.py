"""Writing the numba source for a model's structure."""

from collections.abc import Callable, Sequence
from functools import wraps
from types import ModuleType
from typing import Any

from epi_cli.arrays import Floats
from epi_cli.compiler.derivatives import adjoints
from epi_cli.compiler.lowering import Lowered
from epi_cli.compiler.native import address_of
from epi_cli.compiler.rendering import render
from epi_cli.compiler.straight_line import LANES, write_block
from epi_cli.spec.tree import Call, walk


def generate(template: str, lowered: Lowered, **context: Any) -> ModuleType:
    """Render a template for lowered trees, and load the result."""
    constants = range(len(lowered.active))
    return render(
        template, width=lowered.width, constants=constants, active=_active(lowered), **context
    )


def _active(lowered: Lowered) -> list[int]:
    return [index for index, is_active in enumerate(lowered.active) if is_active]


def _inputs(lowered: Lowered, columns: range) -> list[str]:
    return [f"x{index}" for index in columns] + [f"c{index}" for index in _active(lowered)]


def _named(lowered: Lowered, prefix: str) -> dict[str, Any]:
    return {f"{prefix}{index}": tree for index, tree in enumerate(lowered.trees)}


def signed_sum(signs: Floats, names: Sequence[str]) -> str:
    """Code for a sum of names with signs 1, -1 or 0."""
    terms = [f"{'+' if s > 0 else '-'} {name}" for s, name in zip(signs, names, strict=True) if s]
    return "(" + (" ".join(terms).removeprefix("+ ") or "0.0") + ")"


def _once(make: Callable[..., int]) -> Callable[..., int]:
    """Remember addresses by structure, so that many fits of one model write its source only once."""
    made: dict[object, int] = {}

    @wraps(make)
    def address(lowered: Lowered, *arrays: Floats) -> int:
        nodes = list(walk(*lowered.trees))
        numbers = {node: index for index, node in enumerate(nodes)}
        shape = [
            (node.function, *map(numbers.get, node.arguments))
            if isinstance(node, Call)
            else repr(node)
            for node in nodes
        ]
        roots = [numbers[tree] for tree in lowered.trees]
        key = repr(
            (shape, roots, lowered.width, lowered.active, [array.tolist() for array in arrays])
        )
        if key not in made:
            made[key] = make(lowered, *arrays)
        return made[key]

    return address


@_once
def evaluator(lowered: Lowered) -> int:
    """The address of `evaluate(count, rows, out, values, slots, context)`, for rows within one piece."""
    module = generate("evaluate", lowered, block=write_block(_named(lowered, "y")))
    return address_of(module.evaluate, relaxed=True)


@_once
def group_evaluator(lowered: Lowered) -> int:
    """The address of the function that `groups.evaluate_group` calls, for a model without dimensions."""
    block = write_block(_named(lowered, "y"), LANES)
    return address_of(generate("evaluate_group", lowered, block=block).evaluate_group, relaxed=True)


@_once
def evaluator_adjoint(lowered: Lowered) -> int:
    """The address of `pull_back(count, rows, out_bar, rows_bar, values, slots, values_bar, context)`.

    A name ending in `_bar` is the derivative of the final result by that quantity. Column 0 is
    time and gets none.
    """
    inputs = _inputs(lowered, range(1, lowered.width))
    blocks = [write_block(adjoints({"weight": tree}, inputs)) for tree in lowered.trees]
    return address_of(generate("pull_back", lowered, blocks=blocks).pull_back, relaxed=True)


@_once
def stepper(rates: Lowered, stoichiometry: Floats, tableau: Floats) -> int:
    """The address of `advance(first, last, path, stages, floor, values, slots, context)`.

    It takes Runge-Kutta steps from the row `first` of the path to the row `last`.
    With the rates a(t, x), the stoichiometry V (transitions, compartments), and the `tableau`'s rows of
    nodes c and weights b, one step of length h from the state x is

        X[0] = x,  X[s + 1] = x + h c[s + 1] V' a(X[s])     the stages
        flow = h sum(b[s] a(X[s])),  next x = x + V' flow

    which covers Euler's method and the classical one. `Integration` describes `path` and `stages`.
    """
    transitions = range(len(stoichiometry))
    module = generate(
        "advance",
        rates,
        tableau=tableau.tolist(),
        block=write_block(_named(rates, "rate")),
        drifts=[signed_sum(signs, [f"rate{k}" for k in transitions]) for signs in stoichiometry.T],
        changes=[signed_sum(signs, [f"flow{k}" for k in transitions]) for signs in stoichiometry.T],
    )
    return address_of(module.advance, relaxed=True)


@_once
def stepper_adjoint(rates: Lowered, stoichiometry: Floats, tableau: Floats) -> int:
    """The address of `adjoint(first, last, path, stages, path_bar, values, slots, values_bar, context)`.

    That is the discrete adjoint of `stepper`, whose notation this uses. From the last step to the first,
    with x_bar the derivative of the result by the state at the step's end:

        flow_bar = path_bar[the step's flows] + V x_bar
        for each stage s, from the last:
            a_bar = h b[s] flow_bar + h c[s + 1] V X_bar[s + 1]
            X_bar[s] = (da/dx)' a_bar,  values_bar += (da/dvalues)' a_bar     at the stored X[s]
        x_bar += sum(X_bar) + path_bar[the state at the step's start]

    The final x_bar replaces the state's columns in the row `first` of `path_bar`.
    """
    states = range(1, stoichiometry.shape[1] + 1)
    module = generate(
        "adjoint",
        rates,
        tableau=tableau.tolist(),
        states=states,
        block=write_block(adjoints(_named(rates, "rate_bar"), _inputs(rates, states))),
        from_end=[signed_sum(signs, [f"state_bar{i}" for i in states]) for signs in stoichiometry],
        from_stage=[signed_sum(signs, [f"x{i}_bar" for i in states]) for signs in stoichiometry],
    )
    return address_of(module.adjoint, relaxed=True)


@_once
def event_loop(lowered: Lowered, stoichiometry: Floats) -> int:
    """The address of Gillespie's loop. The trees are the rates, then any bound on their sum."""
    transitions = range(len(stoichiometry))
    rates = dict(list(_named(lowered, "rate").items())[: len(transitions)])
    is_thinned = len(lowered.trees) > len(transitions)
    module = generate(
        "gillespie",
        lowered,
        block=write_block(rates),
        ceiling=write_block({"ceiling": lowered.trees[-1]}) if is_thinned else None,
        changes=[
            signed_sum(signs, [f"fired{k}" for k in transitions]) for signs in stoichiometry.T
        ],
    )
    return address_of(module.direct_method, relaxed=True)


@_once
def event_loop_in_lanes(rates: Lowered, stoichiometry: Floats) -> int:
    """The address of Gillespie's loop for several paths at once. See `parts/event_lanes.py`."""
    fired = [f"fired{k}" for k in range(len(stoichiometry))]
    module = generate(
        "gillespie_lanes",
        rates,
        block=write_block(_named(rates, "rate"), LANES),
        changes=[signed_sum(signs, fired) for signs in stoichiometry.T],
    )
    return address_of(module.fire_events, relaxed=True)

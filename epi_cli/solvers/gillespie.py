"""Exact simulation of the Markov chain, by Gillespie's direct method (1977).

The wait for the next event is exponential at the total rate, and each transition is picked in proportion
to its own. Rates that change smoothly with time are handled by thinning (`parts/thinning.py`). The loop
over events is generated for each model, from `compiler/templates/gillespie.py.jinja`; with
dimensions, it is in `parts/array_events.py`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntPointer, IntVector, Pointer, Vector
from epi_cli.compiler.generate import event_loop, event_loop_in_lanes
from epi_cli.compiler.lowering import Lowered
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import call, unpack
from epi_cli.jit import helper
from epi_cli.model.intervals import bounds
from epi_cli.model.structure import Model, Transition
from epi_cli.rng.variates import exponential
from epi_cli.solvers import faults
from epi_cli.solvers.faults import OK, record_fault
from epi_cli.solvers.parts import array_events
from epi_cli.solvers.parts.array_events import (
    ARRIVED,
    BAD_RATE,
    EVENTS,
    HAZARD,
    UNBOUNDED,
    WINDOW_END,
    WINDOW_START,
)
from epi_cli.solvers.parts.event_lanes import prepare_lanes, run_in_lanes
from epi_cli.solvers.parts.rows import follow_policies, read_state, start_policies, write_row
from epi_cli.solvers.parts.thinning import DEFAULT_MAX_EVENTS, Spans, lower_with_window, make_spans
from epi_cli.solvers.solver import BlockRunner, InLanes, Solver, SolverInputs
from epi_cli.solvers.system import Dynamics, System, check_rates, update_rates
from epi_cli.spec.tree import Call, Name, Node, Number, apply, names_in, total

_EVENTS_PER_CALL = 2_000_000
LEAST_FOR_LANES = 20_000
"""In a smaller population, a day has too few events for `parts/event_lanes.py` to gain anything."""


class DirectMethod(NamedTuple):
    event_loop: int
    """The address of the loop over events."""
    context: int
    slots: IntMatrix
    spans: Spans
    dynamics: Dynamics
    random: IntVector
    max_events: int
    is_thinned: int
    """Whether some rate changes smoothly with time."""
    clock: Vector
    counts: Vector
    """(transitions,): the events since the last output."""


def _vanishes_with(tree: Node, source: str, model: Model) -> bool:
    """Whether the tree is plainly 0 when the source is."""
    if isinstance(tree, Call) and tree.function == "*":
        return any(_vanishes_with(factor, source, model) for factor in tree.arguments)
    if isinstance(tree, Call) and tree.function == "/":
        is_plain = not set(names_in(tree.arguments[1])) & set(model.states)
        return is_plain and _vanishes_with(tree.arguments[0], source, model)
    return isinstance(tree, Name) and tree.name == source


def _guarded_rate(transition: Transition, model: Model) -> Node:
    """The rate, made 0 while the source is empty. Most rates need no such test."""
    source = None if transition.source is None else model.compartments[transition.source]
    if source is None or _vanishes_with(transition.rate, source, model):
        return transition.rate
    return apply("ifelse", Name(source), transition.rate, Number(0.0))


def _guarded_rates(model: Model) -> list[Node]:
    return [_guarded_rate(transition, model) for transition in model.transitions]


def _compile(system: System) -> tuple[int, Lowered]:
    model = system.model
    if model.strata:
        return address_of(array_events.direct_method), system.once(array_events.lower_rates)
    trees = _guarded_rates(model)
    if "t" in names_in(*trees):
        trees.append(total([high for _, high in bounds(trees)]))
    lowered = lower_with_window(system, trees)
    return event_loop(lowered, model.stoichiometry), lowered


def prepare_direct_method(inputs: SolverInputs) -> DirectMethod:
    address, lowered = inputs.system.once(_compile)
    return DirectMethod(
        event_loop=address,
        context=array_events.new_context(inputs.system) if lowered.program else 0,
        slots=lowered.slots,
        spans=make_spans(inputs.system, inputs.times),
        dynamics=inputs.dynamics,
        random=inputs.stream.state,
        max_events=inputs.spec.max_events or DEFAULT_MAX_EVENTS,
        is_thinned=int(len(lowered.trees) > len(inputs.dynamics.rates)),
        clock=np.zeros(4),
        counts=np.zeros_like(inputs.dynamics.rates),
    )


@helper
def begin_path(exact: DirectMethod, values: Floats, path: Pointer, first: int) -> float:
    """Start from the path's first row, which is at output time number `first`. Return a status."""
    span = exact.spans.outputs[first]
    read_state(exact.dynamics, path, exact.spans.times[span], exact.counts)
    exact.clock[HAZARD], exact.clock[EVENTS] = exponential(exact.random), 0.0
    return start_policies(exact.dynamics, values, exact.counts, exact.spans.pieces[span], path)


@helper
def simulate_events(exact: DirectMethod, values: Floats, span: int, budget: int) -> float:
    """Go on towards the end of the span, for about `budget` events at most. Return a status.

    Any event may switch a policy, so with policies it takes only one.
    """
    dynamics, clock, piece = exact.dynamics, exact.clock, exact.spans.pieces[span]
    point, end = dynamics.point, exact.spans.times[span + 1]
    clock[WINDOW_START], clock[WINDOW_END] = exact.spans.windows[span]
    allowed = min(
        1 if dynamics.policies.switch else budget, exact.max_events + 1 - int(clock[EVENTS])
    )
    outcome = float(UNBOUNDED)
    while outcome == UNBOUNDED:
        until = min(end, clock[WINDOW_END], dynamics.policies.due[0])
        outcome = call(
            exact.event_loop,
            point,
            exact.counts,
            clock,
            until,
            allowed,
            dynamics.floor,
            exact.random,
            values,
            exact.slots[piece],
            exact.context,
        )
        # Thinning looks at the rates only when it proposes an event, which it may never do.
        if outcome >= BAD_RATE or (outcome == ARRIVED and exact.is_thinned):
            update_rates(dynamics, values, piece)
            status = check_rates(dynamics)
            if status != OK:
                return status
        # A narrower window has a tighter bound: first drop the part that is past, then halve it.
        if clock[WINDOW_START] == point[0]:
            clock[WINDOW_END] = 0.5 * (point[0] + clock[WINDOW_END])
        clock[WINDOW_START] = point[0]
        if outcome == BAD_RATE or (outcome == UNBOUNDED and clock[WINDOW_END] - point[0] < 1e-9):
            return record_fault(dynamics.fault, faults.UNBOUNDED_RATE, point[0], 0, 0.0)
    if clock[EVENTS] > exact.max_events:
        return record_fault(dynamics.fault, faults.TOO_MANY_EVENTS, point[0], 0, exact.max_events)
    if dynamics.stop[0]:
        return faults.STOPPED
    return follow_policies(
        dynamics, values, exact.counts, exact.spans.times, exact.spans.pieces, span
    )


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    """`Solver.run`.

    It returns from the generated loop now and then, to see if it has been told to stop.
    """
    exact = unpack(context, DirectMethod)
    spans = exact.spans
    status = begin_path(exact, values, path, first)
    if status != OK:
        return status
    for output in range(first, last):
        for span in range(spans.outputs[output], spans.outputs[output + 1]):
            while exact.dynamics.point[0] < spans.times[span + 1]:
                status = simulate_events(exact, values, span, _EVENTS_PER_CALL)
                if status != OK:
                    return status
        write_row(exact.dynamics, path, output + 1 - first, exact.counts)
    return OK


def suits_lanes(model: Model) -> bool:
    """Whether paths run several at once. Only the model decides, so a seed always gives one path."""
    is_plain = not (model.strata or model.events or model.policies or "t" in names_in(*model.rates))
    return is_plain and (model.population or 0) >= LEAST_FOR_LANES


def _compile_lanes(system: System) -> tuple[int, Lowered]:
    lowered = lower_with_window(system, _guarded_rates(system.model))
    return event_loop_in_lanes(lowered, system.model.stoichiometry), lowered


def prepare_block(inputs: SolverInputs) -> BlockRunner:
    return partial(run_in_lanes, prepare_lanes(inputs, *inputs.system.once(_compile_lanes)))


GILLESPIE = Solver(
    name="gillespie",
    run=run,
    prepare=prepare_direct_method,
    options=("max_events",),
    is_stochastic=True,
    has_integer_counts=True,
    takes_dimensions=True,
    in_lanes=InLanes(suits_lanes, prepare_block),
)

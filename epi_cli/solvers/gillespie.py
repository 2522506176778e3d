"""Exact simulation of the Markov chain, by Gillespie's direct method (1977)."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntPointer, IntVector, Pointer, Vector
from epi_cli.compiler.generate import event_loop
from epi_cli.compiler.lowering import Lowered
from epi_cli.compiler.pointers import call, unpack
from epi_cli.compiler.random import exponential
from epi_cli.jit import helper
from epi_cli.model.intervals import bounds
from epi_cli.model.structure import Model, Transition
from epi_cli.solvers import faults
from epi_cli.solvers.faults import OK, record_fault
from epi_cli.solvers.rows import read_state, write_row
from epi_cli.solvers.solver import Setting, Solver
from epi_cli.solvers.system import Dynamics, System, check_rates, update_rates
from epi_cli.solvers.windows import DEFAULT_MAX_EVENTS, Spans, lower_with_window, make_spans
from epi_cli.spec.tree import Call, Name, Node, Number, apply, names_in, total

_EVENTS_PER_CALL = 2_000_000
_ARRIVED, _BUDGET_SPENT, _BAD_RATE, _UNBOUNDED = range(4)
_HAZARD, _EVENTS, _WINDOW_START, _WINDOW_END = range(4)


class Exact(NamedTuple):
    fire: int
    slots: IntMatrix
    spans: Spans
    dynamics: Dynamics
    random: IntVector
    max_events: int
    is_thinned: int
    clock: Vector
    counts: Vector


def _vanishes_with(tree: Node, source: str, model: Model) -> bool:
    """Whether the tree is plainly 0 when the source is."""
    if isinstance(tree, Call) and tree.function == "*":
        return any(_vanishes_with(factor, source, model) for factor in tree.arguments)
    if isinstance(tree, Call) and tree.function == "/":
        is_plain = not set(names_in(tree.arguments[1])) & set(model.compartments)
        return is_plain and _vanishes_with(tree.arguments[0], source, model)
    return isinstance(tree, Name) and tree.name == source


def _guarded_rate(transition: Transition, model: Model) -> Node:
    """The rate, made 0 while the source is empty. Most rates need no such test."""
    source = None if transition.source is None else model.compartments[transition.source]
    if source is None or _vanishes_with(transition.rate, source, model):
        return transition.rate
    return apply("ifelse", Name(source), transition.rate, Number(0.0))


def _compile(system: System) -> tuple[int, Lowered]:
    model = system.model
    trees = [_guarded_rate(transition, model) for transition in model.transitions]
    if "t" in names_in(*trees):
        trees.append(total([high for _, high in bounds(trees)]))
    lowered = lower_with_window(system, trees)
    return event_loop(lowered, model.stoichiometry), lowered


def prepare_exact(setting: Setting) -> Exact:
    address, lowered = setting.system.once(_compile)
    return Exact(
        address,
        lowered.slots,
        make_spans(setting.system, setting.times),
        setting.dynamics,
        setting.stream.state,
        setting.spec.max_events or DEFAULT_MAX_EVENTS,
        int(len(lowered.trees) > len(setting.dynamics.rates)),
        np.zeros(4),
        np.zeros_like(setting.dynamics.rates),
    )


@helper
def begin(exact: Exact, path: Pointer, first: int) -> None:
    read_state(exact.dynamics, path, exact.spans.times[exact.spans.outputs[first]], exact.counts)
    exact.clock[_HAZARD], exact.clock[_EVENTS] = exponential(exact.random), 0.0


@helper
def fire_events(exact: Exact, values: Floats, span: int, budget: int) -> float:
    """Go on towards the end of the span, for about `budget` events at most. Return a status."""
    dynamics, clock, piece = exact.dynamics, exact.clock, exact.spans.pieces[span]
    point, end = dynamics.point, exact.spans.times[span + 1]
    clock[_WINDOW_START], clock[_WINDOW_END] = exact.spans.windows[span]
    allowed = min(budget, exact.max_events + 1 - int(clock[_EVENTS]))
    outcome = float(_UNBOUNDED)
    while outcome == _UNBOUNDED:
        until = min(end, clock[_WINDOW_END])
        outcome = call(
            exact.fire,
            point,
            exact.counts,
            clock,
            until,
            allowed,
            dynamics.floor,
            exact.random,
            values,
            exact.slots[piece],
        )
        # Thinning looks at the rates only when it proposes an event, which it may never do.
        if outcome >= _BAD_RATE or (outcome == _ARRIVED and exact.is_thinned):
            update_rates(dynamics, values, piece)
            status = check_rates(dynamics)
            if status != OK:
                return status
        # A narrower window has a tighter bound: first drop the part that is past, then halve it.
        if clock[_WINDOW_START] == point[0]:
            clock[_WINDOW_END] = 0.5 * (point[0] + clock[_WINDOW_END])
        clock[_WINDOW_START] = point[0]
        if outcome == _BAD_RATE or (outcome == _UNBOUNDED and clock[_WINDOW_END] - point[0] < 1e-9):
            return record_fault(dynamics.fault, faults.UNBOUNDED_RATE, point[0], 0, 0.0)
    if clock[_EVENTS] > exact.max_events:
        return record_fault(dynamics.fault, faults.TOO_MANY_EVENTS, point[0], 0, exact.max_events)
    return faults.STOPPED if dynamics.stop[0] else OK


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    exact = unpack(context, Exact)
    spans = exact.spans
    begin(exact, path, first)
    for output in range(first, last):
        for span in range(spans.outputs[output], spans.outputs[output + 1]):
            while exact.dynamics.point[0] < spans.times[span + 1]:
                status = fire_events(exact, values, span, _EVENTS_PER_CALL)
                if status != OK:
                    return status
        write_row(exact.dynamics, path, output + 1 - first, exact.counts)
    return OK


GILLESPIE = Solver(
    "gillespie", run, prepare_exact, ("max_events",), is_stochastic=True, counts_whole_people=True
)

"""Fixed Runge-Kutta steps under policies, and their adjoint.

A step of the grid is cut where a term ends, and at each root of a condition, which bisection finds. The
parts are kept on a *tape*. That is a path of its own, in which a row follows from the one before either
by a step or by one policy's turn.

The adjoint goes back along the tape. A turn at the time s changes the rates from a to b, so that

    s_bar = sum((a - b) * (flow_bar + V x_bar)) + the adjoint of any `due` that it sets

If a timer called for the turn, s_bar goes to that timer. If a condition's margin g did, then g = 0 there,
and x_bar and values_bar gain -s_bar (dg/dx, dg/dvalues) / (dg/dt along the path) (Barton and Lee 2002).
This is the ODE's own derivative, so it differs from that of the steps by their error.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.evaluators import Evaluator, new_evaluator
from epi_cli.compiler.lowering import Lowered, lower
from epi_cli.compiler.pointers import call, unpack
from epi_cli.jit import helper
from epi_cli.solvers.faults import OK, TOO_MANY_SWITCHES, record_fault
from epi_cli.solvers.parts.grid import Grid
from epi_cli.solvers.parts.integration import Integration, plain_integration
from epi_cli.solvers.parts.rows import move
from epi_cli.solvers.policies import (
    DUE,
    INSTANT,
    NONE,
    ON,
    STATUS,
    Rules,
    column_of,
    is_due,
    next_to_turn,
    turn,
)
from epi_cli.solvers.system import Dynamics, System, update_rates

BISECTIONS = 40
NUDGE = 1e-5
"""The days to either side over which a margin's slope is taken."""
MAX_SPARE_VALUES = 2_000_000
"""What the tape's rows for turns may hold, unless that leaves a policy under `LEAST_SPARE_ROWS`."""
LEAST_SPARE_ROWS = 60


class Tape(NamedTuple):
    ode: Integration
    """Its path is the tape."""
    path_bar: Matrix
    turned: IntVector
    """(rows,): the policy whose turn leads to the next row, or `NONE` for a step."""
    row_pieces: IntVector
    """(rows,): the piece of time in which that happens."""
    pieces: IntVector
    """(grid times,): the piece that holds from each."""
    is_output: IntVector
    arrivals: IntVector
    """(grid times,): the row at which the tape reaches each, after any turns there."""
    departures: IntVector
    """(grid times,): the row at which a call of `advance` from there began."""
    counts: Vector
    """(transitions,): the events since the last output."""
    dynamics: Dynamics
    margins: Evaluator
    margin_slots: IntMatrix
    margin_values: Vector
    """(2 * policies,): working space for the margins, and for their adjoints."""


def _lower_margins(system: System) -> Lowered:
    model = system.model
    trees = [policy.margins[side] for side in range(2) for policy in model.policies]
    return lower(trees, ("t", *model.states), system.layout).on_pieces_of(system.rates)


def new_tape(
    system: System, grid: Grid, method: str, has_adjoint: bool, dynamics: Dynamics | None
) -> Tape:
    """One thread's tape. A policy that does not chatter needs at most six rows a day."""
    dynamics = dynamics or system.dynamics(np.zeros(1, np.int64))
    count, width = len(system.model.policies), 1 + system.path_width
    affordable = max(MAX_SPARE_VALUES // width, LEAST_SPARE_ROWS * count)
    rows = 2 * len(grid.times) + min(6 * count * int(np.ptp(grid.times) + 12), affordable)
    read = np.arange(width) if has_adjoint else None
    ode = plain_integration(system, grid._replace(times=np.zeros(rows)), method, read)
    margins = system.once(_lower_margins)
    return Tape(
        ode=ode,
        path_bar=np.zeros((rows if has_adjoint else 0, width)),
        turned=np.zeros(rows, np.int64),
        row_pieces=np.zeros(rows, np.int64),
        pieces=grid.pieces,
        is_output=np.isin(np.arange(len(grid.times)), grid.outputs).astype(np.int64),
        arrivals=np.zeros(len(grid.times), np.int64),
        departures=np.zeros(len(grid.times), np.int64),
        counts=np.zeros_like(dynamics.rates),
        dynamics=dynamics,
        margins=new_evaluator(margins, has_adjoint=True) if has_adjoint else Evaluator(0, 0, 0),
        margin_slots=margins.slots,
        margin_values=np.zeros(2 * count),
    )


@helper
def _has_room(tape: Tape, row: int) -> bool:
    """Whether another row can follow. If not, that is the fault."""
    if row + 1 < len(tape.turned):
        return True
    fault, time = tape.dynamics.fault, tape.ode.path[row, 0]
    tape.dynamics.policies.tally[STATUS] = record_fault(fault, TOO_MANY_SWITCHES, time, 0, 0.0)
    return False


@helper
def _make_turns(tape: Tape, rules: Rules, values: Floats, row: int, piece: int) -> int:
    """Add a row for each turn that is called for. Return the last row, or `NONE` after a fault."""
    rows, width = tape.ode.path, len(tape.dynamics.point)
    while True:
        policy = next_to_turn(rules, rows[row], values, piece, True)
        if policy == NONE:
            return row
        if not _has_room(tape, row):
            return NONE
        tape.turned[row], tape.row_pieces[row] = policy, piece
        for column in range(width):
            rows[row + 1, column] = rows[row, column]
        row += 1
        status = turn(rules, policy, rows[row], tape.counts, values, piece, width)
        if status != OK:
            rules.tally[STATUS] = status
            return NONE


@helper
def _step(tape: Tape, rules: Rules, values: Floats, row: int, piece: int, end: float) -> bool:
    """Step from a row to `end`, or to just past a root before it. Return whether that was valid."""
    ode, rows = tape.ode, tape.ode.path
    tape.turned[row], tape.row_pieces[row] = NONE, piece
    before, past, time = rows[row, 0], end, end
    for attempt in range(BISECTIONS + 2):
        rows[row + 1, 0] = time
        slots = ode.slots[piece]
        reached = call(
            ode.advance, row, row + 1, rows, ode.stages, ode.floor, values, slots, ode.context
        )
        if reached == row:
            return False
        if next_to_turn(rules, rows[row + 1], values, piece, False) != NONE:
            past = time
        elif attempt == 0:
            break
        else:
            before = time
        time = 0.5 * (before + past) if attempt < BISECTIONS else past
    return True


def advance(
    first: int,
    last: int,
    path: Pointer,
    stages: Pointer,
    floor: float,
    values: Pointer,
    slots: IntPointer,
    context: IntPointer,
) -> float:
    """What `compiler.generate.stepper` describes. A path's calls must come in order, from row 0."""
    tape = unpack(context, Tape)
    rules, rows = unpack(tape.dynamics.policies.context, Rules), tape.ode.path
    width, stride = len(tape.dynamics.point), rows.shape[1]
    row = tape.departures[first] = tape.arrivals[first] + 1 if first else 0
    rules.tally[STATUS] = 0
    if not _has_room(tape, row):
        return float(first)
    for column in range(width):
        rows[row, column] = path[stride * first + column]
    for step in range(first, last + 1):
        # The grid's row shows the policies as they are from then on.
        row = _make_turns(tape, rules, values, row, tape.pieces[step])
        if row == NONE:
            return float(max(step - 1, first))
        for column in range(1, width):
            path[stride * step + column] = rows[row, column]
        if step > first:
            tape.arrivals[step] = row
        if step < last:
            row = _cross(tape, rules, values, row, step, path)
            if row == NONE:
                return float(step)
    return float(last)


@helper
def _cross(tape: Tape, rules: Rules, values: Floats, row: int, step: int, path: Pointer) -> int:
    """Take one step of the grid, in parts, and write its flows. Return the last row, or `NONE`."""
    rows, width, piece = tape.ode.path, len(tape.dynamics.point), tape.pieces[step]
    at = rows.shape[1] * (step + 1)
    for transition in range(len(tape.counts)):
        path[at + width + transition] = 0.0
        if tape.is_output[step]:
            tape.counts[transition] = 0.0
    while row != NONE and _has_room(tape, row):
        end = rules.due[0] if rules.due[0] < path[at] - INSTANT else path[at]
        is_valid = _step(tape, rules, values, row, piece, end)
        row += 1
        for column in range(1, width):
            path[at + column] = rows[row, column]
        for transition in range(len(tape.counts)):
            path[at + width + transition] += rows[row, width + transition]
            tape.counts[transition] += rows[row, width + transition]
        if not is_valid:
            break
        if rows[row, 0] >= path[at]:
            return row
        row = _make_turns(tape, rules, values, row, piece)
    return NONE


def adjoint(
    first: int,
    last: int,
    path: Pointer,
    stages: Pointer,
    path_bar: Pointer,
    values: Pointer,
    slots: IntPointer,
    values_bar: Pointer,
    context: IntPointer,
) -> float:
    """What `compiler.generate.stepper_adjoint` describes, for the tape of the last path."""
    tape = unpack(context, Tape)
    rules, ode, bar = unpack(tape.dynamics.policies.context, Rules), tape.ode, tape.path_bar
    width, stride = len(tape.dynamics.point), bar.shape[1]
    row, time_bar = tape.arrivals[last], 0.0
    for column in range(1, width):
        bar[row, column] = path_bar[stride * last + column]
    for step in range(last - 1, first - 1, -1):
        while row > (tape.arrivals[step] if step > first else tape.departures[first]):
            for column in range(width, stride):
                bar[row, column] = path_bar[stride * (step + 1) + column]
            row -= 1
            if tape.turned[row] != NONE:
                time_bar = _pull_back_turn(tape, rules, values, values_bar, row, time_bar)
                continue
            for column in range(1, width):
                bar[row, column] = 0.0
            piece_slots, time_bar = ode.slots[tape.row_pieces[row]], 0.0
            call(
                ode.adjoint,
                row,
                row + 1,
                ode.path,
                ode.stages,
                bar,
                values,
                piece_slots,
                values_bar,
                ode.context,
            )
        for column in range(1, width):
            bar[row, column] += path_bar[stride * step + column]
    for column in range(1, width):
        path_bar[stride * first + column] = bar[row, column]
    return 0.0


@helper
def _set_rates(tape: Tape, values: Floats, row: int, piece: int) -> None:
    for column in range(len(tape.dynamics.point)):
        tape.dynamics.point[column] = tape.ode.path[row, column]
    update_rates(tape.dynamics, values, piece)


@helper
def _gain_per_day(tape: Tape, values: Floats, row: int, piece: int, bar: Vector) -> float:
    """What a day at the rates of a row would add to the result: rates @ (flow_bar + V x_bar)."""
    dynamics, gain = tape.dynamics, 0.0
    _set_rates(tape, values, row, piece)
    for transition in range(len(dynamics.rates)):
        source, target = dynamics.sources[transition], dynamics.targets[transition]
        weight = bar[len(dynamics.point) + transition] + bar[target] - bar[source]  # bar[0] is 0.
        gain += dynamics.rates[transition] * weight
    return gain


@helper
def _margin_after(tape: Tape, values: Floats, row: int, margin: int, days: float) -> float:
    """A margin, a short time after a row if `dynamics.rates` went on."""
    dynamics, (evaluate, _, context) = tape.dynamics, tape.margins
    for column in range(len(dynamics.point)):
        dynamics.point[column] = tape.ode.path[row, column]
    dynamics.point[0] += days
    for transition in range(len(dynamics.rates)):
        move(dynamics, dynamics.point, transition, days * dynamics.rates[transition])
    slots = tape.margin_slots[tape.row_pieces[row]]
    call(evaluate, 1, dynamics.point, tape.margin_values, values, slots, context)
    return float(tape.margin_values[margin])


@helper
def _pull_back_turn(
    tape: Tape, rules: Rules, values: Floats, values_bar: Floats, row: int, time_bar: float
) -> float:
    """The adjoint of the turn from `row` to the next, whose time has the adjoint `time_bar` so far.

    If it only followed from an earlier turn at the same time, that adjoint is returned for that one.
    """
    rows, bar, policy, piece = tape.ode.path, tape.path_bar, tape.turned[row], tape.row_pieces[row]
    on, due = column_of(rules, policy, ON), column_of(rules, policy, DUE)
    for column in range(1, len(tape.dynamics.point)):
        bar[row, column] = bar[row + 1, column]
    time_bar -= _gain_per_day(tape, values, row + 1, piece, bar[row + 1])
    time_bar += _gain_per_day(tape, values, row, piece, bar[row + 1])
    if rows[row + 1, due] > 0.0:
        slots = rules.term_slots if rows[row + 1, on] > 0.0 else rules.delay_slots
        values_bar[slots[policy]] += bar[row, due]
        time_bar += bar[row, due]
    bar[row, due] = 0.0
    if is_due(rules, policy, rows[row]):
        bar[row, due] = time_bar
        return 0.0

    margin = policy + (len(rules.most_terms) if rows[row, on] > 0.0 else 0)
    earlier = _margin_after(tape, values, row, margin, -NUDGE)
    later = _margin_after(tape, values, row, margin, NUDGE)
    if not earlier < 0.0 < later:
        return time_bar
    for other in range(len(tape.margin_values)):
        tape.margin_values[other] = 0.0
    tape.margin_values[margin] = -time_bar * 2.0 * NUDGE / (later - earlier)
    _, pull_back, context = tape.margins
    slots = tape.margin_slots[piece]
    call(pull_back, 1, rows[row], tape.margin_values, bar[row], values, slots, values_bar, context)
    return 0.0

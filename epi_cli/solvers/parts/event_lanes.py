"""Gillespie's direct method for several paths at once, one in each lane of a vector instruction.

All lanes fire an event together, each from its own random stream. When one reaches the end of a span,
they pause without drawing, and it alone moves on: to its next span, or to the next path. So a path does
not depend on those beside it. The pauses cost more than lanes gain unless spans have many events.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, IntMatrix, IntVector, Matrix, Vector
from epi_cli.compiler.lane_bits import STREAM_WORDS
from epi_cli.compiler.lanes import WIDTH, aligned_zeros
from epi_cli.compiler.lowering import Lowered
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.rng.variates import exponential, uniform
from epi_cli.solvers import faults
from epi_cli.solvers.faults import OK, record_fault
from epi_cli.solvers.parts.thinning import DEFAULT_MAX_EVENTS, Spans, make_spans
from epi_cli.solvers.solver import SolverInputs
from epi_cli.solvers.system import Dynamics, check_rates, update_rates

IDLE = -1
_EVENTS_PER_CALL = 500_000


class EventLanes(NamedTuple):
    """One thread's working space. The last axis of each array below `random` is by lane."""

    fire_events: int
    """The address of the generated loop."""
    slots: IntMatrix
    spans: Spans
    dynamics: Dynamics
    max_events: int
    random: IntVector
    points: Matrix
    """(1 + compartments, WIDTH): the time, and then the state."""
    counts: Matrix
    """(transitions, WIDTH): the events since the last output."""
    constants: Matrix
    """(constants, WIDTH): their values in the lane's span."""
    hazards: Vector
    """(2 * WIDTH,): what is left of the exponential wait for the next event, in units of the total rate;
    and then the uniform number that gives the wait after that."""
    untils: Vector
    reaches: Vector
    events: Vector
    path: IntVector
    """Which of the block's paths the lane has, or `IDLE`."""
    span: IntVector
    output: IntVector
    """The next row of its path to be written."""


def prepare_lanes(inputs: SolverInputs, fire_events: int, rates: Lowered) -> EventLanes:
    model = inputs.system.model
    return EventLanes(
        fire_events=fire_events,
        slots=rates.slots,
        spans=make_spans(inputs.system, inputs.times),
        dynamics=inputs.dynamics,
        max_events=inputs.spec.max_events or DEFAULT_MAX_EVENTS,
        random=np.zeros(STREAM_WORDS, np.int64),
        points=aligned_zeros(1 + len(model.compartments), WIDTH),
        counts=aligned_zeros(len(model.transitions), WIDTH),
        constants=aligned_zeros(rates.slots.shape[1], WIDTH),
        hazards=aligned_zeros(2 * WIDTH),
        untils=aligned_zeros(WIDTH),
        reaches=aligned_zeros(WIDTH),
        events=aligned_zeros(WIDTH),
        path=np.zeros(WIDTH, np.int64),
        span=np.zeros(WIDTH, np.int64),
        output=np.zeros(WIDTH, np.int64),
    )


@kernel
def run_in_lanes(record: EventLanes, values: Matrix, seeds: IntMatrix, paths: Cube) -> int:
    """As `paths.runner._run_block`, but the paths before one that failed may be unfinished too."""
    begun = 0
    for lane in range(WIDTH):
        record.path[lane] = IDLE
    while True:
        busy, most = 0, 0.0
        for lane in range(WIDTH):
            if record.path[lane] == IDLE and begun < len(paths):
                _begin_path(record, lane, begun, seeds[begun], paths[begun])
                _begin_span(record, lane, values[min(begun, len(values) - 1)])
                begun += 1
            if record.path[lane] != IDLE:
                busy, most = busy | 1 << lane, max(most, record.events[lane])
        if not busy:
            return len(paths)
        events = call(
            record.fire_events,
            record.points,
            record.counts,
            record.constants,
            record.hazards,
            record.untils,
            record.reaches,
            record.random,
            busy,
            min(_EVENTS_PER_CALL, record.max_events + 1 - int(most)),
            record.dynamics.floor,
        )
        for lane in range(WIDTH):
            index = record.path[lane]
            if index != IDLE:
                record.events[lane] += events
                status = _attend(record, lane, values[min(index, len(values) - 1)], paths[index])
                if status != OK:
                    paths[index, 0, 0] = status
                    return int(index)


@helper
def _begin_path(record: EventLanes, lane: int, index: int, seed: IntVector, path: Matrix) -> None:
    """This uses up the first numbers of `seed`, which then becomes the lane's stream."""
    record.path[lane], record.span[lane], record.output[lane] = index, record.spans.outputs[0], 1
    record.hazards[lane], record.events[lane] = exponential(seed), 0.0
    record.hazards[WIDTH + lane] = 1.0 - uniform(seed)
    for word in range(len(seed)):
        record.random[word * WIDTH + lane] = seed[word]
    for compartment in range(len(record.points) - 1):
        record.points[1 + compartment, lane] = path[0, compartment]
    for transition in range(len(record.counts)):
        record.counts[transition, lane] = 0.0


@helper
def _begin_span(record: EventLanes, lane: int, values: Vector) -> None:
    spans, span = record.spans, record.span[lane]
    record.points[0, lane], record.untils[lane] = spans.times[span], spans.times[span + 1]
    for constant in range(len(record.constants)):
        record.constants[constant, lane] = values[record.slots[spans.pieces[span], constant]]


@helper
def _attend(record: EventLanes, lane: int, values: Vector, path: Matrix) -> float:
    """After a pause: move the lane on if it has reached the end of its span. Return a status."""
    dynamics, time, reach = record.dynamics, record.points[0, lane], record.reaches[lane]
    if math.isnan(reach):
        for row in range(len(record.points)):
            dynamics.point[row] = record.points[row, lane]
        update_rates(dynamics, values, record.spans.pieces[record.span[lane]])
        status = check_rates(dynamics)
        if status == OK:
            return record_fault(dynamics.fault, faults.UNBOUNDED_RATE, time, 0, 0.0)
        return status
    if record.events[lane] > record.max_events:
        return record_fault(dynamics.fault, faults.TOO_MANY_EVENTS, time, 0, record.max_events)
    if record.hazards[lane] >= reach:
        record.hazards[lane] -= max(reach, 0.0)
        record.span[lane] += 1
        if record.span[lane] == record.spans.outputs[record.output[lane]]:
            _write_row(record, lane, path[record.output[lane]])
            record.output[lane] += 1
        if record.output[lane] == len(path):
            record.path[lane] = IDLE
        else:
            _begin_span(record, lane, values)
    return faults.STOPPED if dynamics.stop[0] else OK


@helper
def _write_row(record: EventLanes, lane: int, row: Vector) -> None:
    compartments = len(record.points) - 1
    for compartment in range(compartments):
        row[compartment] = record.points[1 + compartment, lane]
    for transition in range(len(record.counts)):
        row[compartments + transition] = record.counts[transition, lane]
        record.counts[transition, lane] = 0.0

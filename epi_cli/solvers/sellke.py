"""Sellke's construction (1983), in which sojourn times in a compartment may follow any distribution.

Whoever enters a *timed* compartment, one whose exits all have constant rates per head, draws a
sojourn time. Every other transition is driven by *pressure*: each member of its source has an
Exp(1) threshold and moves when the integrated rate per head passes it. The gap to the next
threshold among n members is Exp(1) / n, so no thresholds need be stored.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.pointers import unpack
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.model.distribution import Distribution
from epi_cli.model.polynomial import per_head
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.rng.variates import exponential, uniform
from epi_cli.solvers import faults
from epi_cli.solvers.faults import OK, record_fault
from epi_cli.solvers.parts.heap import pop, push
from epi_cli.solvers.parts.rows import follow_policies, move, read_state, start_policies, write_row
from epi_cli.solvers.parts.thinning import (
    DEFAULT_MAX_EVENTS,
    HIGH,
    Envelope,
    Spans,
    lower_rate_envelope,
    make_spans,
    new_envelope,
    update_envelope,
)
from epi_cli.solvers.solver import Solver, SolverInputs, headcount
from epi_cli.solvers.system import Dynamics, System, check_rates, update_rates
from epi_cli.spec.tree import Node

# A sojourn time is read off its quantile function, tabulated evenly in the logit of the probability.
_LOGITS = np.linspace(-25.0, 25.0, 20_001)


class _Plan(NamedTuple):
    head_slots: IntVector
    """For an exit of a timed compartment, the slot of its rate per head; otherwise -1."""
    tables: IntVector
    """By column of `point`: a row of `quantiles`, or -1 for an exponential sojourn time."""
    quantiles: Matrix


class _Record(NamedTuple):
    plan: _Plan
    spans: Spans
    dynamics: Dynamics
    envelope: Envelope
    random: IntVector
    max_events: int
    exit_rates: Vector
    """By column of `point`: a timed compartment's total exit rate per head, and otherwise 0."""
    heap: Matrix
    """(people + 1, 2): the time at which each timed sojourn ends, and its column of `point`."""
    counts: Vector


def _timed_exits(model: Model) -> dict[int, Node]:
    """The rate per head of each exit of a timed compartment."""
    rates = [per_head(model, index) for index in range(len(model.transitions))]
    sources = [transition.source for transition in model.transitions]
    driven = {
        s for s, rate in zip(sources, rates, strict=True) if not (rate and model.is_constant(rate))
    }
    return {k: rate for k, rate in enumerate(rates) if rate and sources[k] not in driven}


def _quantiles(period: Distribution | float) -> Floats:
    if isinstance(period, Distribution):
        return period.quantile(1 / (1 + np.exp(-_LOGITS)), {})
    return np.full_like(_LOGITS, period)


def mean_of(period: Distribution | float) -> float:
    return float(np.average(_quantiles(period), weights=np.cosh(_LOGITS / 2) ** -2))


def _check(model: Model, _progress: Progress) -> None:
    headcount(model, "sellke")
    timed = _timed_exits(model)
    for compartment in model.periods:
        name = model.compartments[compartment]
        exits = [rate for k, rate in timed.items() if model.transitions[k].source == compartment]
        if not exits:
            raise InputError(
                f"the sojourn time in {name} can have a distribution only if its exits have "
                "constant rates per head.",
                f"Write each as `rate * {name}`. Their ratios then choose the exit.",
                key=("solver", "periods", name),
            )


def _plan(system: System) -> _Plan:
    model = system.model
    head_slots = np.full(len(model.transitions), -1)
    for transition, rate in _timed_exits(model).items():
        head_slots[transition] = system.layout.slot(rate)
    tables = np.full(1 + len(model.states), -1)
    tables[[compartment + 1 for compartment in model.periods]] = range(len(model.periods))
    quantiles = np.array([_quantiles(period) for period in model.periods.values()])
    return _Plan(head_slots, tables, quantiles.reshape(-1, len(_LOGITS)))


def _prepare(inputs: SolverInputs) -> _Record:
    system, dynamics = inputs.system, inputs.dynamics
    return _Record(
        plan=system.once(_plan),
        spans=make_spans(system, inputs.times),
        dynamics=dynamics,
        envelope=new_envelope(system.once(lower_rate_envelope)),
        random=inputs.stream.state,
        max_events=inputs.spec.max_events or DEFAULT_MAX_EVENTS,
        exit_rates=np.zeros_like(dynamics.point),
        heap=np.zeros((headcount(system.model, "sellke") + 1, 2)),
        counts=np.zeros_like(dynamics.rates),
    )


@helper
def _enter(record: _Record, column: int, size: int) -> int:
    """Schedule the end of a sojourn that begins now, if it is timed. Return the heap's new size."""
    if not record.exit_rates[column] > 0.0:
        return size
    table = record.plan.tables[column]
    if table < 0:
        sojourn = exponential(record.random) / record.exit_rates[column]
    else:
        level, steps = uniform(record.random), len(_LOGITS) - 1
        logit = min(max(math.log(level / (1.0 - level)), _LOGITS[0]), _LOGITS[steps - 1])
        place = (logit - _LOGITS[0]) / (_LOGITS[steps] - _LOGITS[0]) * steps
        low = record.plan.quantiles[table, int(place)]
        high = record.plan.quantiles[table, int(place) + 1]
        sojourn = low + (place - int(place)) * (high - low)
    push(record.heap, size, record.dynamics.point[0] + sojourn, column)
    return size + 1


@helper
def _choose(record: _Record, values: Floats, column: int, bound: float) -> int:
    """Pick a transition by its rate's share of `bound`, or -1 if thinning rejects the event.

    It is an exit of the timed compartment in `column`; or, if that is 0, a driven transition.
    """
    dynamics, slots = record.dynamics, record.plan.head_slots
    pick = uniform(record.random) * bound
    for transition in range(len(slots)):
        source = dynamics.sources[transition]
        if column and source == column:
            pick -= values[slots[transition]]
        elif not column and slots[transition] < 0 and dynamics.point[source] > 0.0:
            pick -= dynamics.rates[transition]
        if pick < 0.0:
            return transition
    return -1


@helper
def _bound_on_driven_rates(record: _Record, values: Floats, span: int) -> float:
    """An upper bound on the total rate of the driven transitions, over the span's window."""
    dynamics, (start, end) = record.dynamics, record.spans.windows[span]
    update_envelope(record.envelope, dynamics.point, start, end, values, record.spans.pieces[span])
    bound = 0.0
    for transition in range(len(dynamics.rates)):
        if record.plan.head_slots[transition] < 0 and dynamics.point[dynamics.sources[transition]]:
            bound += record.envelope.out[HIGH, transition]
    return bound


@helper
def _schedule_all(record: _Record, values: Floats) -> int:
    """Schedule the end of every timed sojourn in the starting state. Return the heap's size."""
    dynamics, slots, size = record.dynamics, record.plan.head_slots, 0
    for column in range(len(dynamics.point)):
        record.exit_rates[column] = 0.0
    for transition in range(len(slots)):
        if slots[transition] >= 0:
            record.exit_rates[dynamics.sources[transition]] += values[slots[transition]]
    for column in range(1, len(dynamics.point)):
        if record.exit_rates[column] > 0.0:
            for _ in range(int(dynamics.point[column])):
                size = _enter(record, column, size)
    return size


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    """`Solver.run`. The next event is the end of a timed sojourn or a driven one, whichever is first."""
    record = unpack(context, _Record)
    spans, dynamics, point, heap = record.spans, record.dynamics, record.dynamics.point, record.heap
    read_state(dynamics, path, spans.times[spans.outputs[first]], record.counts)
    status = start_policies(
        dynamics, values, record.counts, spans.pieces[spans.outputs[first]], path
    )
    if status != OK:
        return status
    size, hazard, events = _schedule_all(record, values), exponential(record.random), 0
    for output in range(first, last):
        for span in range(spans.outputs[output], spans.outputs[output + 1]):
            end, is_over = spans.times[span + 1], False
            while not is_over:
                bound = _bound_on_driven_rates(record, values, span)
                limit = min(end, dynamics.policies.due[0])
                is_due = size > 0 and heap[0, 0] <= limit
                limit = heap[0, 0] if is_due else limit
                reach = max(bound, 0.0) * (limit - point[0])
                is_driven = hazard < reach
                if is_driven:
                    point[0] += hazard / bound
                    hazard = exponential(record.random)
                else:
                    point[0] = limit
                    hazard -= reach
                update_rates(dynamics, values, spans.pieces[span])
                status = faults.STOPPED if dynamics.stop[0] else check_rates(dynamics)
                if status != OK:
                    return status
                if not bound < math.inf or events > record.max_events:
                    status = faults.TOO_MANY_EVENTS if bound < math.inf else faults.UNBOUNDED_RATE
                    return record_fault(dynamics.fault, status, point[0], 0, record.max_events)
                transition, is_over = -1, limit == end and not (is_driven or is_due)
                if is_driven:
                    transition = _choose(record, values, 0, bound)
                elif is_due:
                    column = int(heap[0, 1])
                    transition = _choose(record, values, column, record.exit_rates[column])
                    pop(heap, size)
                    size -= 1
                events += not is_over
                if transition >= 0:
                    record.counts[transition] += 1.0
                    move(dynamics, point, transition, 1.0)
                    size = _enter(record, dynamics.targets[transition], size)
                status = follow_policies(
                    dynamics, values, record.counts, spans.times, spans.pieces, span
                )
                if status != OK:
                    return status
        write_row(dynamics, path, output + 1 - first, record.counts)
    return OK


SELLKE = Solver(
    name="sellke",
    run=run,
    prepare=_prepare,
    options=("periods", "max_events"),
    is_stochastic=True,
    has_integer_counts=True,
    check=_check,
)

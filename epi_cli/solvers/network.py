"""The model on a contact graph, with one person at each node.

In a rate, source * X / N becomes the number of edges between those two compartments, so beta is a
rate per contact. Terms that are only linear in the source stay as they are. Each term is a
*channel* with a list to draw from, and an event costs O(degree + channels).
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntPointer, IntVector, Pointer, Vector
from epi_cli.compiler.lowering import Lowered
from epi_cli.compiler.pointers import unpack
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.model.polynomial import expand
from epi_cli.model.structure import Model
from epi_cli.rng.variates import exponential, uniform
from epi_cli.solvers import faults
from epi_cli.solvers.faults import OK, record_fault
from epi_cli.solvers.parts.contacts import (
    Contacts,
    change_state,
    new_contacts,
    pick_from,
    place_at_random,
)
from epi_cli.solvers.parts.grid import window_length
from epi_cli.solvers.parts.rows import follow_policies, move, read_state, start_policies, write_row
from epi_cli.solvers.parts.thinning import (
    DEFAULT_MAX_EVENTS,
    HIGH,
    NOW,
    Envelope,
    Spans,
    lower_envelope,
    make_spans,
    new_envelope,
    update_envelope,
)
from epi_cli.solvers.solver import Solver, SolverInputs, headcount
from epi_cli.solvers.system import Dynamics, System
from epi_cli.spec.tree import Node, Number, apply


class _Channel(NamedTuple):
    transition: int
    source: int
    neighbour: int | None
    rate: Node


class _Record(NamedTuple):
    spans: Spans
    dynamics: Dynamics
    contacts: Contacts
    channel_transitions: IntVector
    channel_edges: IntVector
    """The channel's list of edges, or -1 if it draws from its source's nodes."""
    envelope: Envelope
    is_thinned: int
    random: IntVector
    max_events: int
    weights: Vector
    """(channels,): the running sum of the bounds on their rates."""
    counts: Vector


def _channels(model: Model, _progress: object = None) -> list[_Channel]:
    size, channels = headcount(model, "network"), []
    for index, transition in enumerate(model.transitions):
        source, polynomial = transition.source, expand(transition.rate, model)
        if (
            source is None
            or not polynomial
            or any(source not in t or len(t) > 2 for t in polynomial)
        ):
            name = model.compartments[source or 0]
            raise InputError(
                "this rate has no meaning for one person on a graph.",
                f"Write it as a sum of terms like `c * {name}` and `c * {name} * OTHER / N`.",
                key=("model", "transitions", transition.name, "rate"),
            )
        for term, factor in polynomial.items():
            if len(term) == 1:
                channels.append(
                    _Channel(transition=index, source=source, neighbour=None, rate=factor)
                )
            else:
                rate = apply("*", factor, Number(size))
                channels.append(
                    _Channel(
                        transition=index, source=source, neighbour=sum(term) - source, rate=rate
                    )
                )
    return channels


def _compile(system: System) -> Lowered:
    return lower_envelope(system, [channel.rate for channel in _channels(system.model)])


def _prepare(inputs: SolverInputs) -> _Record:
    system, model = inputs.system, inputs.system.model
    assert model.graph is not None
    channels = _channels(model)
    pairs: IntMatrix = np.full((len(model.compartments),) * 2, -1)
    for _, source, neighbour, _ in channels:
        if neighbour is not None and pairs[source, neighbour] < 0:
            pairs[source, neighbour] = pairs.max() + 1
    return _Record(
        spans=make_spans(system, inputs.times),
        dynamics=inputs.dynamics,
        contacts=new_contacts(model.graph, pairs),
        channel_transitions=np.array([channel.transition for channel in channels]),
        channel_edges=np.array(
            [-1 if c.neighbour is None else pairs[c.source, c.neighbour] for c in channels]
        ),
        envelope=new_envelope(system.once(_compile)),
        is_thinned=int(window_length(model) is not None),
        random=inputs.stream.state,
        max_events=inputs.spec.max_events or DEFAULT_MAX_EVENTS,
        weights=np.zeros(len(channels)),
        counts=np.zeros_like(inputs.dynamics.rates),
    )


@helper
def _update_channels(record: _Record, values: Floats, span: int) -> float:
    """Evaluate the channels' rates and their bounds. Return a status."""
    dynamics, out, (start, end) = record.dynamics, record.envelope.out, record.spans.windows[span]
    update_envelope(record.envelope, dynamics.point, start, end, values, record.spans.pieces[span])
    for channel in range(out.shape[1]):
        time, transition = dynamics.point[0], record.channel_transitions[channel]
        if not -1e-12 <= out[NOW, channel] < math.inf:
            return record_fault(
                dynamics.fault, faults.BAD_RATE, time, transition, out[NOW, channel]
            )
        if not out[HIGH, channel] < math.inf:
            return record_fault(dynamics.fault, faults.UNBOUNDED_RATE, time, transition, 0.0)
    return OK


@helper
def _sum_channel_rates(record: _Record) -> float:
    """Fill `weights` with the running sum of the channels' bounds. Return the total."""
    total = 0.0
    for channel in range(len(record.weights)):
        edges = record.channel_edges[channel]
        source = record.dynamics.sources[record.channel_transitions[channel]]
        size = record.dynamics.point[source] if edges < 0 else record.contacts.edges.sizes[edges]
        total += size * max(record.envelope.out[HIGH, channel], 0.0)
        record.weights[channel] = total
    return total


@helper
def _apply_event(record: _Record, total: float) -> None:
    """Pick a channel by its share of the `total` bound, and unless thinning rejects it, move a node."""
    contacts, dynamics, out = record.contacts, record.dynamics, record.envelope.out
    pick, channel = uniform(record.random) * total * (1.0 - 1e-15), 0
    while record.weights[channel] <= pick:
        channel += 1
    if record.is_thinned and uniform(record.random) * out[HIGH, channel] >= out[NOW, channel]:
        return
    transition, edges = record.channel_transitions[channel], record.channel_edges[channel]
    if edges < 0:
        node = pick_from(contacts.nodes, dynamics.sources[transition] - 1, record.random)
    else:
        edge = pick_from(contacts.edges, edges, record.random)
        node = contacts.graph.neighbours[contacts.graph.reverse[edge]]
    change_state(contacts, node, dynamics.targets[transition] - 1)
    move(dynamics, dynamics.point, transition, 1.0)
    record.counts[transition] += 1.0


@helper
def _switch_policies(record: _Record, values: Floats, span: int) -> float:
    """Follow the policies, and then the channels' rates. Return a status."""
    spans = record.spans
    status = follow_policies(
        record.dynamics, values, record.counts, spans.times, spans.pieces, span
    )
    return _update_channels(record, values, span) if status == OK else status


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    """`Solver.run`, by Gillespie's direct method over the channels. People are first placed at random."""
    record = unpack(context, _Record)
    spans, dynamics, point = record.spans, record.dynamics, record.dynamics.point
    read_state(dynamics, path, spans.times[spans.outputs[first]], record.counts)
    status = start_policies(
        dynamics, values, record.counts, spans.pieces[spans.outputs[first]], path
    )
    if status != OK:
        return status
    place_at_random(record.contacts, point[1 : 1 + len(record.contacts.pairs)], record.random)
    hazard, events = exponential(record.random), 0
    for output in range(first, last):
        for span in range(spans.outputs[output], spans.outputs[output + 1]):
            end, status = spans.times[span + 1], _update_channels(record, values, span)
            while status == OK and point[0] < end:
                total, limit = _sum_channel_rates(record), min(end, dynamics.policies.due[0])
                if hazard >= total * (limit - point[0]):
                    hazard, point[0] = hazard - total * (limit - point[0]), limit
                else:
                    point[0] += hazard / total
                    hazard, events = exponential(record.random), events + 1
                    if record.is_thinned:
                        status = _update_channels(record, values, span)
                    _apply_event(record, total)
                if dynamics.policies.switch and status == OK:
                    status = _switch_policies(record, values, span)
                if events > record.max_events or dynamics.stop[0]:
                    status = faults.STOPPED if dynamics.stop[0] else faults.TOO_MANY_EVENTS
                    record_fault(dynamics.fault, status, point[0], 0, record.max_events)
            if status != OK:
                return status
        write_row(dynamics, path, output + 1 - first, record.counts)
    return OK


NETWORK = Solver(
    name="network",
    run=run,
    prepare=_prepare,
    options=("graph", "max_events"),
    is_stochastic=True,
    has_integer_counts=True,
    check=_channels,
)

"""Applying events in compiled code, and their adjoint. Simulations, fits and filters all use these.

An event takes people from one or more *sources*, which are the copies of a compartment. With x_s people
in source s and T in all of them, it takes

    share v:    v x_s
    count v:    v x_s / T, or all if v is T or more
    restart v:  x_s - v x_s / T, which leaves v

and divides them equally among that source's targets. With integer counts, those are the means.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntVector, Vector
from epi_cli.jit import helper
from epi_cli.model.structure import EventKind
from epi_cli.rng.counts import binomial, hypergeometric
from epi_cli.solvers.system import System

_COUNT, _SHARE, _RESTART = (int(kind) for kind in EventKind)


class Events(NamedTuple):
    """The events within a span, in order."""

    rows: IntVector
    """(events,): the position of each one's time among the span's times."""
    kinds: IntVector
    slots: IntVector
    """(events,): where each one's amount is in the vector of values."""
    first_moves: IntVector
    """(events + 1,): where each one's entries in `sources` begin."""
    sources: IntVector
    first_targets: IntVector
    """(sources + 1,): where each source's entries in `targets` begin."""
    targets: IntVector
    has_integer_counts: int


def event_times(system: System, first: float, last: float) -> list[float]:
    """The times of the events within a span. A path taken up after day 0 has had those of its start."""
    times = [event.time for event in system.model.events]
    return [time for time in times if first < time <= last or first == time == 0]


def events_within(system: System, times: Floats, has_integer_counts: bool = False) -> Events:
    """The events of a span whose `times` include theirs."""
    due = set(event_times(system, times[0], times[-1]))
    chosen = [index for index, event in enumerate(system.model.events) if event.time in due]
    events = [system.model.events[index] for index in chosen]
    moves = [move for event in events for move in event.moves]
    return Events(
        rows=np.searchsorted(times, [event.time for event in events]).astype(np.int64),
        kinds=np.array([event.kind for event in events], np.int64),
        slots=np.array([system.event_slots[index] for index in chosen], np.int64),
        first_moves=np.cumsum([0, *(len(event.moves) for event in events)], dtype=np.int64),
        sources=np.array([move.source for move in moves], np.int64),
        first_targets=np.cumsum([0, *(len(move.targets) for move in moves)], dtype=np.int64),
        targets=np.array([target for move in moves for target in move.targets], np.int64),
        has_integer_counts=int(has_integer_counts),
    )


@helper
def apply_event(
    events: Events, event: int, values: Floats, state: Vector, random: IntVector
) -> bool:
    """Apply one event to `state` (compartments,). Return False if its amount is impossible."""
    kind, amount = events.kinds[event], values[events.slots[event]]
    if not 0.0 <= amount <= (1.0 if kind == _SHARE else np.inf):
        return False
    if events.has_integer_counts and kind != _SHARE:
        amount = np.rint(amount)
    first, last = events.first_moves[event], events.first_moves[event + 1]
    rest = 0.0
    for move in range(first, last):
        rest += max(state[events.sources[move]], 0.0)
    if kind == _COUNT:
        amount = min(amount, rest)

    for move in range(first, last):
        source = events.sources[move]
        there = max(state[source], 0.0)
        if kind == _SHARE:
            part = binomial(random, there, amount) if events.has_integer_counts else amount * there
        else:
            part = (
                amount if move == last - 1 else _part_of(events, kind, amount, there, rest, random)
            )
            amount, rest = max(amount - part, 0.0), rest - there
        taken = state[source] - part if kind == _RESTART else min(part, there)
        state[source] = part if kind == _RESTART else state[source] - taken
        _deliver(events, move, taken, state, random)
    return True


@helper
def _part_of(
    events: Events, kind: int, amount: float, there: float, rest: float, random: IntVector
) -> float:
    """A source's part of a count or a restart, where it and the later sources have `rest` people."""
    if there >= rest:  # If all are empty, a restart fills the first.
        return amount
    if not events.has_integer_counts:
        return amount * there / rest
    if kind == _RESTART:
        return binomial(random, amount, there / rest)
    return hypergeometric(random, there, rest - there, amount)


@helper
def _deliver(events: Events, move: int, people: float, state: Vector, random: IntVector) -> None:
    """Divide people equally among a move's targets."""
    last = events.first_targets[move + 1]
    for at in range(events.first_targets[move], last):
        part = people / (last - at)
        if events.has_integer_counts and at < last - 1:
            part = binomial(random, people, 1.0 / (last - at))
        state[events.targets[at]] += part
        people -= part


@helper
def note_sources(events: Events, event: int, state: Vector, sizes: Vector) -> None:
    """Before an event, keep what its adjoint needs in `sizes` (sources,)."""
    for move in range(events.first_moves[event], events.first_moves[event + 1]):
        sizes[move] = max(state[events.sources[move]], 0.0)


@helper
def pull_back_event(
    events: Events, event: int, values: Floats, sizes: Vector, state_bar: Vector, values_bar: Floats
) -> None:
    """The adjoint of `apply_event` without integer counts.

    It turns `state_bar` from the derivatives by the state after the event into those by the state before
    it, and adds to `values_bar`. Each kind takes a x_s + b x_s / T from source s.
    """
    kind, slot = events.kinds[event], events.slots[event]
    first, last = events.first_moves[event], events.first_moves[event + 1]
    everyone, mean_gain = 0.0, 0.0
    for move in range(first, last):
        everyone += sizes[move]
    if everyone > 0.0:
        for move in range(first, last):
            mean_gain += _gain(events, move, state_bar) * (sizes[move] / everyone)

    a, b = 1.0, 0.0
    if kind == _SHARE:
        a = values[slot]
        values_bar[slot] += mean_gain * everyone
    elif kind == _COUNT and values[slot] < everyone:
        a, b = 0.0, values[slot]
        values_bar[slot] += mean_gain
    elif kind == _RESTART:
        b = -values[slot]
    for move in range(first, last):
        gain = _gain(events, move, state_bar)
        state_bar[events.sources[move]] += a * gain
        if everyone > 0.0:
            state_bar[events.sources[move]] += b * (gain - mean_gain) / everyone


@helper
def _gain(events: Events, move: int, state_bar: Vector) -> float:
    """The derivative by the number of people who are taken from a move's source."""
    first, last = events.first_targets[move], events.first_targets[move + 1]
    gain = -state_bar[events.sources[move]]
    for at in range(first, last):
        gain += state_bar[events.targets[at]] / (last - first)
    return float(gain)

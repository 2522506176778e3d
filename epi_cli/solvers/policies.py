"""Switching policies on and off, in compiled code. Every solver, fit and filter uses these.

A policy has five cells in the state, so that it is carried like a compartment:

    on      1 or 0
    due     the time at which its term or its delay ends, or 0
    since   the time at which it last came on or went off
    terms   how often it has come on or been renewed
    booked  a time that each term puts off by a day. If it gets far ahead, the policy chatters

A *turn* is one change of one policy's cells. With `when` counting only while terms are left:

    off, and `when` holds              it comes on; or with a delay, that begins
    off, and its delay is over         it comes on, unless `until` holds by then
    on, and its term is over           it is renewed if `when` holds, and otherwise goes off
    on, and `until` holds              it goes off

A solver calls `switch` wherever one may have to turn, and never steps past `Policies.due`.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.evaluators import Evaluator, new_evaluator
from epi_cli.compiler.layout import Layout
from epi_cli.compiler.lowering import Lowered
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context, call, unpack
from epi_cli.jit import helper
from epi_cli.model.structure import Model
from epi_cli.solvers.faults import BAD_TERM, CHATTER, OK, OVERLAP, record_fault

ON, DUE, SINCE, TERMS, BOOKED = range(5)
"""A policy's cells, in the order of `POLICY_CELLS`."""
NONE = -1
INSTANT = 1e-9
"""Times closer than this are the same time."""
MOST_AHEAD = 10.0
"""A policy chatters once it has had this many more terms than days, over some stretch."""
# The entries of `Policies.tally`.
LOGGED, PATH, STATUS = range(3)


class Rules(NamedTuple):
    """The policies of a model, with one thread's working space."""

    evaluator: Evaluator
    """Gives each policy's `when`, and then each one's `until`."""
    slots: IntMatrix
    holds: Vector
    """(2 * policies,): their values."""
    first_column: int
    """The column of a point at which the cells begin."""
    term_slots: IntVector
    """(policies,): where `lasts` is in the vector of values, or `NONE`."""
    delay_slots: IntVector
    most_terms: Vector
    fault: Vector
    due: Vector
    log: Matrix
    tally: IntVector


class Policies(NamedTuple):
    """What a solver holds. It calls the rules by address, so a model without any compiles none."""

    switch: int
    """The address of `switch`, or 0 if there are no policies."""
    must_turn: int
    context: int
    due: Vector
    """(1,): the next time at which a term or a delay ends, or infinity."""
    log: Matrix
    """A row for each switch: the path's number, the point after it, and the counts since the last row."""
    tally: IntVector
    """The switches so far, even beyond the room in `log`; the path under way; and any fault's status."""


def policy_slots(model: Model, layout: Layout) -> IntMatrix:
    """(2, policies): the slots of `lasts` and of `delay`."""
    terms = [NONE if each.lasts is None else layout.slot(each.lasts) for each in model.policies]
    return np.array([terms, [layout.slot(each.delay) for each in model.policies]], np.int64)


def new_policies(
    model: Model, conditions: Lowered | None, slots: IntMatrix, fault: Vector, room: int
) -> Policies:
    """Working space for one thread, with room to log so many switches."""
    due, tally = np.full(1, np.inf), np.zeros(3, np.int64)
    log = np.zeros((room, 2 + len(model.states) + len(model.transitions)))
    if conditions is None:
        return Policies(0, 0, 0, due, log, tally)
    rules = partial(
        Rules,
        evaluator=new_evaluator(conditions),
        slots=conditions.slots,
        holds=np.zeros(len(model.conditions)),
        first_column=1 + len(model.compartments),
        term_slots=slots[0],
        delay_slots=slots[1],
        most_terms=np.array([each.times for each in model.policies], np.float64),
        fault=fault,
        due=due,
        log=log,
        tally=tally,
    )
    return Policies(address_of(switch), address_of(must_turn), Context(rules), due, log, tally)


@helper
def column_of(rules: Rules, policy: int, cell: int) -> int:
    """The column of a point that has one of a policy's cells."""
    return rules.first_column + cell * len(rules.most_terms) + policy


@helper
def is_due(rules: Rules, policy: int, point: Floats) -> bool:
    return bool(0.0 < point[column_of(rules, policy, DUE)] <= point[0] + INSTANT)


@helper
def _may_start(rules: Rules, policy: int, point: Floats) -> bool:
    has_terms_left = point[column_of(rules, policy, TERMS)] < rules.most_terms[policy]
    return bool(has_terms_left and rules.holds[policy] > 0.0)


@helper
def _must_end(rules: Rules, policy: int) -> bool:
    return bool(rules.holds[len(rules.most_terms) + policy] > 0.0)


@helper
def _update_conditions(rules: Rules, point: Floats, values: Floats, piece: int) -> None:
    evaluate, _, context = rules.evaluator
    call(evaluate, 1, point, rules.holds, values, rules.slots[piece], context)


@helper
def next_to_turn(rules: Rules, point: Floats, values: Floats, piece: int, by_time: bool) -> int:
    """The first policy that must turn at this point, or `NONE`. Timers count only `by_time`.

    It also sets `holds`; and `due`, if none must turn.
    """
    _update_conditions(rules, point, values, piece)
    count, soonest = len(rules.most_terms), math.inf
    for policy in range(count):
        due = point[column_of(rules, policy, DUE)]
        if due > 0.0:
            soonest = min(soonest, due)
        if point[column_of(rules, policy, ON)] > 0.0:
            must = _must_end(rules, policy)
        else:
            must = due == 0.0 and _may_start(rules, policy, point)
        if must or (by_time and is_due(rules, policy, point)):
            return policy
    rules.due[0] = soonest
    return NONE


@helper
def turn(
    rules: Rules, policy: int, point: Floats, counts: Floats, values: Floats, piece: int, width: int
) -> float:
    """Turn the policy that `next_to_turn` has just found. Return a status.

    `width` is the length of the point, and `counts` are the events since the path's last row.
    """
    on, due = column_of(rules, policy, ON), column_of(rules, policy, DUE)
    time, was_on, is_over = point[0], point[on] > 0.0, is_due(rules, policy, point)
    delay, status = values[rules.delay_slots[policy]], OK
    if was_on:
        begins = is_over and _may_start(rules, policy, point)
    elif is_over:
        begins = not _must_end(rules, policy)
    elif _must_end(rules, policy):
        return record_fault(rules.fault, OVERLAP, time, policy, 0.0)
    elif not delay >= 0.0:
        return record_fault(rules.fault, BAD_TERM, time, policy, delay)
    else:
        begins = delay == 0.0
    point[on], point[due] = 0.0, 0.0 if was_on or is_over else time + delay
    if begins:
        status = _begin_term(rules, policy, point, values, piece)
    if was_on != begins:
        point[column_of(rules, policy, SINCE)] = time
        _log(rules, point, counts, width)
    return status


@helper
def _begin_term(rules: Rules, policy: int, point: Floats, values: Floats, piece: int) -> float:
    """Switch a policy on, or renew it. Return a status."""
    time, slot, booked = point[0], rules.term_slots[policy], column_of(rules, policy, BOOKED)
    if slot != NONE and not values[slot] > 0.0:
        return record_fault(rules.fault, BAD_TERM, time, policy, values[slot])
    point[column_of(rules, policy, ON)] = 1.0
    point[column_of(rules, policy, DUE)] = 0.0 if slot == NONE else time + values[slot]
    point[column_of(rules, policy, TERMS)] += 1.0
    point[booked] = max(point[booked], time) + 1.0
    _update_conditions(rules, point, values, piece)
    if _must_end(rules, policy):  # Its own effect would lift it at once.
        return record_fault(rules.fault, OVERLAP, time, policy, 1.0)
    if point[booked] > time + 1.0 + MOST_AHEAD:
        return record_fault(rules.fault, CHATTER, time, policy, 0.0)
    return OK


@helper
def _log(rules: Rules, point: Floats, counts: Floats, width: int) -> None:
    row = rules.tally[LOGGED]
    rules.tally[LOGGED] += 1
    if row < len(rules.log):
        rules.log[row, 0] = rules.tally[PATH]
        for column in range(rules.log.shape[1] - 1):
            rules.log[row, 1 + column] = point[column] if column < width else counts[column - width]


def switch(
    context: IntPointer, point: Pointer, counts: Pointer, values: Pointer, piece: int, width: int
) -> float:
    """Make every turn that is called for at this point. Return a status."""
    rules = unpack(context, Rules)
    while True:
        policy = next_to_turn(rules, point, values, piece, True)
        if policy == NONE:
            return OK
        status = turn(rules, policy, point, counts, values, piece, width)
        if status != OK:
            return status


def must_turn(context: IntPointer, point: Pointer, values: Pointer, piece: int) -> float:
    """1 if a condition calls for a turn at this point, so that a step to here has passed a root."""
    return 0.0 if next_to_turn(unpack(context, Rules), point, values, piece, False) == NONE else 1.0

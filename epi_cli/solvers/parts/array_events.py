"""Gillespie's direct method for a model with dimensions.

After an event, only the values that depend on its two compartments are computed again (Gibson and Bruck
2000). The rates are the leaves of a binary tree of sums, so that picking the next event takes a time
that grows with the logarithm of their number.

If rates change smoothly with time, the leaves are their upper bounds over a window. A proposed event is
kept at once if it falls under the rate's lower bound too, and otherwise tested against the rate itself.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntPointer, IntVector, Pointer, Vector
from epi_cli.compiler.lowering import Lowered
from epi_cli.compiler.pointers import Context, call, unpack
from epi_cli.compiler.strata.machine import (
    CODE,
    FORWARD,
    Machine,
    load_constants,
    new_machine,
    run_forward,
)
from epi_cli.jit import helper
from epi_cli.rng.variates import exponential, uniform
from epi_cli.solvers.parts.dependencies import Dependencies, find_dependencies
from epi_cli.solvers.parts.thinning import HIGH, LOW, lower_rate_envelope, lower_with_window
from epi_cli.solvers.system import System
from epi_cli.spec.tree import names_in

# What a loop over events returns.
ARRIVED, BUDGET_SPENT, BAD_RATE, UNBOUNDED = range(4)
# The entries of its `clock`: the cumulative hazard left before the next event, the events so far, and
# the ends of the window over which the rates are bounded.
HAZARD, EVENTS, WINDOW_START, WINDOW_END = range(4)


class _Record(NamedTuple):
    machine: Machine
    """Its outputs are the rates; and if `is_thinned`, then their lower and their upper bounds."""
    is_thinned: int
    dependencies: Dependencies
    sources: IntVector
    targets: IntVector
    tree: Vector
    """Node n is the sum of nodes 2 n and 2 n + 1. The second half are the leaves."""


def lower_rates(system: System) -> Lowered:
    if "t" in names_in(*system.model.rates):
        return system.once(lower_rate_envelope)
    return lower_with_window(system, system.model.rates)


def _dependencies(system: System) -> Dependencies:
    program = system.once(lower_rates).program
    assert program is not None
    return find_dependencies(program, system.sources, system.rates.width)


def new_context(system: System) -> Context:
    return Context(partial(_new_record, system))


def _new_record(system: System) -> _Record:
    program, count = system.once(lower_rates).program, len(system.sources)
    assert program is not None
    return _Record(
        machine=new_machine(program, has_adjoint=False),
        is_thinned=int(len(program.outputs) > count),
        dependencies=system.once(_dependencies),
        sources=system.sources,
        targets=system.targets,
        tree=np.zeros(2 << (count - 1).bit_length()),
    )


@helper
def _output(record: _Record, kind: int, transition: int) -> float:
    """A transition's rate, or its LOW or HIGH bound. It is 0 while the source is empty."""
    machine, source = record.machine, record.sources[transition]
    if source and machine.frame[machine.inputs[source]] == 0.0:
        return 0.0
    return float(machine.frame[machine.outputs[kind * len(record.sources) + transition]])


@helper
def _leaf(record: _Record, transition: int, floor: float) -> float:
    """What a transition is proposed at. A rate that is no rate gives NaN, which spreads to the root."""
    rate = _output(record, HIGH if record.is_thinned else 0, transition)
    if rate >= 0.0:
        return rate
    return 0.0 if rate >= floor or (record.is_thinned and rate < 0.0) else math.nan


@helper
def _update_all(record: _Record, floor: float) -> None:
    tree, leaves = record.tree, len(record.tree) // 2
    run_forward(record.machine, record.machine.frame)
    for transition in range(len(record.sources)):
        tree[leaves + transition] = _leaf(record, transition, floor)
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]


@helper
def _run_tasks(record: _Record, column: int) -> None:
    machine, starts, tasks = (
        record.machine,
        record.dependencies.task_starts,
        record.dependencies.tasks,
    )
    for task in range(starts[column], starts[column + 1]):
        step, value = tasks[task, 0], tasks[task, 1]
        cells = machine.code[machine.steps[step, CODE] :]
        call(machine.steps[step, FORWARD], cells, machine.fixed, machine.frame, value, value + 1)


@helper
def _update_leaves(record: _Record, column: int, floor: float) -> None:
    tree, starts, changes = (
        record.tree,
        record.dependencies.change_starts,
        record.dependencies.changes,
    )
    for change in range(starts[column], starts[column + 1]):
        node = len(tree) // 2 + changes[change]
        tree[node] = total = _leaf(record, changes[change], floor)
        while (
            node > 1
        ):  # The sum stays in a register, so no level waits for the one below to be stored.
            total += tree[np.uint64(node ^ 1)]
            node >>= 1
            tree[np.uint64(node)] = total


@helper
def _fire(record: _Record, transition: int, floor: float) -> None:
    machine, is_global = record.machine, record.dependencies.is_global
    source, target = record.sources[transition], record.targets[transition]
    if source:
        machine.frame[machine.inputs[source]] -= 1.0
    if target:
        machine.frame[machine.inputs[target]] += 1.0
    if (source and is_global[source]) or (target and is_global[target]):
        _update_all(record, floor)
    else:  # Column 0, which stands for outside the model, has nothing to do.
        _run_tasks(record, source)
        _run_tasks(record, target)
        _update_leaves(record, source, floor)
        _update_leaves(record, target, floor)


@helper
def _pick(tree: Vector, level: float) -> int:
    """The leaf in which the running sum passes a level. Rounding never leads to one that is 0."""
    node = 1
    while node < len(tree) // 2:
        left = tree[np.uint64(2 * node)]
        goes_right = (level >= left) & (tree[np.uint64(2 * node + 1)] > 0.0)
        level -= left if goes_right else 0.0
        node = 2 * node + goes_right
    return node - len(tree) // 2


def direct_method(
    point: Pointer,
    counts: Pointer,
    clock: Pointer,
    until: float,
    budget: int,
    floor: float,
    random: IntPointer,
    values: Pointer,
    slots: IntPointer,
    context: IntPointer,
) -> float:
    """Go from event to event, as `compiler/templates/gillespie.py.jinja` does without dimensions."""
    record = unpack(context, _Record)
    machine, tree = record.machine, record.tree
    frame, inputs, columns = machine.frame, machine.inputs, len(machine.inputs) - 2
    load_constants(machine, values, slots)
    for column in range(columns):
        frame[inputs[column]] = point[column]
    frame[inputs[columns]], frame[inputs[columns + 1]] = clock[WINDOW_START], clock[WINDOW_END]
    _update_all(record, floor)
    time, hazard, events, outcome = point[0], clock[HAZARD], 0, BUDGET_SPENT
    while events < budget:
        if not tree[1] < math.inf:
            outcome = UNBOUNDED if record.is_thinned else BAD_RATE
            break
        reach = tree[1] * (until - time)
        if hazard >= reach:
            hazard, time, outcome = hazard - max(reach, 0.0), until, ARRIVED
            break
        time += hazard / tree[1]
        transition, is_kept = _pick(tree, uniform(random) * tree[1]), True
        if record.is_thinned:
            level = uniform(random) * tree[len(tree) // 2 + transition]
            if not level < _output(record, LOW, transition):
                frame[0] = time
                run_forward(machine, frame)
                if not _output(record, 0, transition) >= floor:
                    outcome = BAD_RATE
                    break
                is_kept = level < _output(record, 0, transition)
        if is_kept:
            counts[transition] += 1.0
            _fire(record, transition, floor)
        hazard = exponential(random)
        events += 1
    for column in range(1, columns):
        point[column] = frame[inputs[column]]
    point[0], clock[HAZARD] = time, hazard
    clock[EVENTS] += events
    return float(outcome)

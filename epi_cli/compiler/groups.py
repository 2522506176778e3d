"""Formulas for a *group* of particles, whose arrays have a row for each quantity and `GROUP` columns.

Neighbouring particles then lie side by side, and fill the lanes of vector instructions. Particles share
one vector of values, except under iterated filtering, where each has its own in some slots.
"""

from typing import NamedTuple

from epi_cli.arrays import Floats, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.lanes import Lanes, load, repeated
from epi_cli.compiler.pointers import call, unpack
from epi_cli.jit import helper

GROUP = 128
"""The most particles in a group. Each group has its own random stream, so results depend on this."""
SHARED = -1


class ParticleValues(NamedTuple):
    """The values that differ between a group's particles. Without any, `slots` is empty."""

    slots: IntVector
    """(rows,): which slots of the vector of values they stand in for."""
    table: Matrix
    """(rows, GROUP)."""
    places: IntVector
    """(slots,): where each slot's row begins in `table`, or `SHARED`."""


class GroupEvaluator(NamedTuple):
    address: int
    context: int


class ByParticle(NamedTuple):
    """What it takes to evaluate a group one particle at a time."""

    evaluate: int
    """The address of a function over rows, and then its context (see `evaluators.py`)."""
    context: int
    row: Vector
    out: Vector
    varying_slots: IntVector


@helper
def evaluate_group(
    evaluator: GroupEvaluator,
    count: int,
    time: float,
    columns: Matrix,
    out: Matrix,
    values: Floats,
    slots: IntVector,
    varying: ParticleValues,
) -> None:
    """Fill `out` (formulas, GROUP) for the first `count` particles. Row 0 of `columns` is not read."""
    address, context = evaluator
    call(address, count, time, columns, out, values, slots, varying.table, varying.places, context)


@helper
def value_lanes(shared: float, table: Floats, place: int, at: int) -> Lanes:
    """One slot's value for the particles from number `at` on."""
    return repeated(shared) if place == SHARED else load(table, place + at)


@helper
def use_particle_values(varying: ParticleValues, particle: int, values: Floats) -> None:
    """Make `values` those of one particle, for code that takes one at a time."""
    for row in range(len(varying.slots)):
        values[varying.slots[row]] = varying.table[row, particle]


def evaluate_by_particle(
    count: int,
    time: float,
    columns: Pointer,
    out: Pointer,
    values: Pointer,
    slots: IntPointer,
    table: Pointer,
    _places: IntPointer,
    context: IntPointer,
) -> float:
    """`evaluate_group` for a model with dimensions, whose lanes are strata."""
    record = unpack(context, ByParticle)
    record.row[0] = time
    for particle in range(count):
        for row in range(len(record.varying_slots)):
            values[record.varying_slots[row]] = table[row * GROUP + particle]
        for column in range(1, len(record.row)):
            record.row[column] = columns[column * GROUP + particle]
        call(record.evaluate, 1, record.row, record.out, values, slots, record.context)
        for formula in range(len(record.out)):
            out[formula * GROUP + particle] = record.out[formula]
    return 0.0

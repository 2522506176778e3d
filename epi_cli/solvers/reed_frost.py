"""The Reed-Frost chain binomial: SIR in generations.

A susceptible escapes each infective with probability q = exp(-beta / (gamma N)), which gives the
same R0 as the other solvers. All infectives are removed after one generation.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntPointer, IntVector, Pointer, Vector
from epi_cli.compiler.pointers import unpack
from epi_cli.errors import InputError
from epi_cli.model.polynomial import SIRForm, sir_form
from epi_cli.model.structure import Model
from epi_cli.rng.counts import binomial
from epi_cli.solvers.faults import BAD_RATE, OK, record_fault
from epi_cli.solvers.parts.rows import move, read_state, write_row
from epi_cli.solvers.solver import Solver, SolverInputs
from epi_cli.solvers.system import Dynamics, System, check_rates, update_rates


class _Record(NamedTuple):
    times: Vector
    breaks: Vector
    dynamics: Dynamics
    random: IntVector
    transitions: IntVector
    """The numbers of the infection and of the removal."""
    recovery_slot: int
    generation: float
    """Days; 0 stands for 1 / gamma."""
    counts: Vector


def _form(model: Model, _progress: object = None) -> SIRForm:
    if model.policies:
        raise InputError(
            "reed_frost goes by generations and not by days, so it cannot follow policies.",
            "Use gillespie, or binomial for discrete time.",
            key=("solver", "method"),
        )
    form = sir_form(model)
    if form is None or not model.is_constant(form.recovery):
        raise InputError(
            "reed_frost needs an SIR model with a constant removal rate.",
            "That is one infection at beta * S * I / N and one removal at gamma * I. For other "
            "models in discrete time, use binomial.",
            key=("solver", "method"),
        )
    return form


def _recovery_slot(system: System) -> int:
    return system.layout.slot(_form(system.model).recovery)


def _prepare(inputs: SolverInputs) -> _Record:
    system, form = inputs.system, _form(inputs.system.model)
    return _Record(
        times=inputs.times,
        breaks=system.rates.breaks,
        dynamics=inputs.dynamics,
        random=inputs.stream.state,
        transitions=np.array([form.infection, form.removal]),
        recovery_slot=system.once(_recovery_slot),
        generation=inputs.spec.dt or 0.0,
        counts=np.zeros(2),
    )


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    """`Solver.run`. Each generation infects binomial(S, 1 - q^I), and removes all of I."""
    times, breaks, dynamics, random, transitions, slot, length, counts = unpack(context, _Record)
    point, infection, removal = dynamics.point, transitions[0], transitions[1]
    if not values[slot] > 0.0:
        return record_fault(dynamics.fault, BAD_RATE, times[first], removal, values[slot])
    period, piece = 1.0 / values[slot], 0
    length = length or period
    generation = math.floor(times[first] / length + 1e-9)
    read_state(dynamics, path, times[first], counts)
    for output in range(first + 1, last + 1):
        while generation + 1 <= times[output] / length + 1e-9 and point[dynamics.sources[removal]]:
            point[0], generation = generation * length, generation + 1
            while piece < len(breaks) and breaks[piece] <= point[0] + 1e-9:
                piece += 1
            update_rates(dynamics, values, piece)
            status = check_rates(dynamics)
            if status != OK:
                return status
            susceptible = point[dynamics.sources[infection]]
            removed = point[dynamics.sources[removal]]
            chance = -math.expm1(-dynamics.rates[infection] * period / max(susceptible, 1.0))
            infected = binomial(random, susceptible, chance)
            for transition, count in ((removal, removed), (infection, infected)):
                counts[transition] += count
                move(dynamics, point, transition, count)
        write_row(dynamics, path, output - first, counts)
    return OK


REED_FROST = Solver(
    name="reed_frost",
    run=run,
    prepare=_prepare,
    options=("dt",),
    is_stochastic=True,
    has_integer_counts=True,
    check=_form,
)

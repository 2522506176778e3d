"""The product of Euler-Maruyama transition densities from each row to the next.

A step's change is normal with mean sum(v a) dt and covariance sum(v v' a) dt / nu, over the
transitions' changes v and their rates a at the step's start. The covariance is factored as L D L'.
It is singular where the model keeps a total or a compartment cannot move; the change must then be
the certain one in that direction, and the density is over the other directions.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Cube, Floats, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.formulas import (
    Formulas,
    compile_formulas,
    evaluate_formulas,
    pull_back_formulas,
)
from epi_cli.compiler.pointers import unpack
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.likelihoods.density import GRADIENT
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.states import even_step, paths_through, whole_states
from epi_cli.model.families.special import HALF_LOG_2PI
from epi_cli.model.structure import Model
from epi_cli.solvers.registry import settle
from epi_cli.solvers.system import System
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import names_in

MAX_FIRST_STEPS = 3


class _Work(NamedTuple):
    """Every array runs over the steps in its last axis, so that the loops vectorise."""

    flows: Matrix
    """Each transition's expected count."""
    directions: Cube
    """L^-1 v, by compartment and transition."""
    residuals: Matrix
    """L^-1 (change - mean), by compartment."""
    precisions: Matrix
    """1 / D by compartment, and 0 for a direction without noise."""
    first: Vector
    second: Vector


class _Record(NamedTuple):
    rates: Formulas
    lengths: Vector
    changes: Matrix
    """Of the scored compartments, by step."""
    stoichiometry: Matrix
    """By scored compartment and transition."""
    scored: IntVector
    first_state: Vector
    initial_slots: IntVector
    """Empty if the fit conditions on the first row."""
    noise_slot: int
    floor: float
    work: _Work
    pointwise: Matrix


def _bind(problem: Problem) -> Binding:
    system, model = problem.system, problem.system.model
    if model.observations:
        raise InputError(
            "the diffusion likelihood takes the data to be exact, so it has no use for `observe`.",
            "Remove it, or use `fit.likelihood: trajectory`.",
            key=("observe",),
        )
    dataset, states = whole_states(model, problem.dataset, "diffusion", problem.progress)
    dt = even_step(model, dataset.times, dataset.places, problem.solver.dt, "diffusion")
    if dataset.times[0] > dt * (1 + 1e-6):
        fault = f"from the start to the first row is {dataset.times[0] / dt:g} steps, taken as one."
        remedy = "Move `time.start` to the first row, or to one step before it."
        if dataset.times[0] > MAX_FIRST_STEPS * dt:
            raise InputError(fault, remedy, key=("time", "start"))
        problem.progress.warn(f"The time {fault} {remedy}")
    first_state = None if dataset.times[0] > 0 else states[0]
    if first_state is not None and names_in(*model.initial):
        problem.progress.warn(
            "The fit conditions on the first row, so `initial` is not used and the data say nothing "
            "about its parameters. To estimate them, start one step earlier."
        )
    solver = settle(problem.solver.model_copy(update={"dt": dt}), model, problem.progress)
    compile_record = partial(_compile, system, dataset.times, states)
    return Binding(
        solver,
        dataset,
        dict.fromkeys(dataset.series),
        ("step",),
        compile_record,
        first_state,
        partial(paths_through, model, dataset.times, states),
        one_step=partial(_one_step, model, dataset.times, states),
    )


def _one_step(
    model: Model, times: Floats, states: Floats, draws: Floats, rng: np.random.Generator
) -> dict[str, Floats]:
    whole, paths = paths_through(model, times, states, draws)
    variables, size = model.variables(draws, whole[:-1], paths[:, :-1]), len(model.compartments)
    shape = len(draws), len(whole) - 1
    means = (
        np.stack([np.broadcast_to(evaluate(rate, variables), shape) for rate in model.rates], -1)
        * np.diff(whole)[:, None]
    )
    precision = np.broadcast_to(evaluate(model.noise_precision, variables), shape)[..., None]
    after = (
        paths[:, :-1, :size]
        + rng.normal(means, np.sqrt(np.maximum(means, 0) / precision)) @ model.stoichiometry
    )
    padded = np.pad(after, ((0, 0), (len(times) - shape[1], 0), (0, 0)), constant_values=np.nan)
    return dict(zip(model.compartments, np.moveaxis(padded, -1, 0), strict=True))


def _compile(system: System, times: Floats, states: Floats) -> _Record:
    model = system.model
    from_initial = times[0] > 0
    rows, first_state = len(times), states[0].copy()
    if from_initial:
        times, states = np.append(0.0, times), np.vstack([states[0], states])
    rates = compile_formulas(system.rates, times[:-1])
    rates.rows[:, 1:] = states[:-1]
    # With a kept total any one compartment follows from the rest, and the density is the same.
    scored = np.arange(int(model.is_closed), len(model.compartments))
    size, transitions, steps = len(scored), len(model.transitions), len(times) - 1
    work = _Work(
        np.zeros((transitions, steps)),
        np.zeros((size, transitions, steps)),
        *(np.zeros((size, steps)) for _ in range(2)),
        *(np.zeros(steps) for _ in range(2)),
    )
    return _Record(
        rates,
        np.diff(times),
        np.diff(states, axis=0)[:, scored].T.copy(),
        model.stoichiometry[:, scored].T.copy(),
        scored,
        first_state,
        system.initial_slots if from_initial else system.initial_slots[:0],
        system.noise_slot,
        system.floor,
        work,
        np.full((rows, 1), np.nan),
    )


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    record = unpack(context, _Record)
    rates, slots, precision = record.rates, record.initial_slots, values[record.noise_slot]
    is_valid = precision > 0.0
    for index in range(len(slots)):
        rates.rows[0, index + 1] = values[slots[index]]
        is_valid &= values[slots[index]] >= 0.0
    for row in range(len(record.scored) if len(slots) else 0):
        index = record.scored[row]
        record.changes[row, 0] = record.first_state[index] - values[slots[index]]
    evaluate_formulas(rates, values)
    if not (_set_up(record) and is_valid):
        return -math.inf
    _factor(record.work)
    total, total_by_precision = _sum_terms(record, precision)
    if not flags & GRADIENT or total == -math.inf:
        return total

    values_bar[record.noise_slot] += total_by_precision
    _rate_slopes(record, precision)
    pull_back_formulas(rates, values, values_bar)
    for index in range(len(slots)):
        values_bar[slots[index]] += rates.rows_bar[0, index + 1]
    if len(slots):
        _add_first_change_slopes(record, precision, values_bar)
    return total


@helper
def _set_up(record: _Record) -> bool:
    """Fill the work arrays as they are before factoring. Return whether all rates are valid."""
    flows, directions, residuals = record.work.flows, record.work.directions, record.work.residuals
    steps, is_valid = len(record.lengths), True
    for transition in range(len(flows)):
        for step in range(steps):
            rate = record.rates.out[step, transition]
            is_valid &= rate >= record.floor
            flows[transition, step] = max(rate, 0.0) * record.lengths[step]
    for row in range(len(residuals)):
        for step in range(steps):
            residuals[row, step] = record.changes[row, step]
        for transition in range(len(flows)):
            sign = record.stoichiometry[row, transition]
            for step in range(steps):
                directions[row, transition, step] = sign
                residuals[row, step] -= sign * flows[transition, step]
    return is_valid


@helper
def _weighted_product(work: _Work, one: int, other: int, out: Vector) -> None:
    for step in range(len(out)):
        out[step] = 0.0
    for transition in range(len(work.flows)):
        left, right = work.directions[one, transition], work.directions[other, transition]
        flows = work.flows[transition]
        for step in range(len(out)):
            out[step] += flows[step] * left[step] * right[step]


@helper
def _factor(work: _Work) -> None:
    """Gram-Schmidt on the directions, weighted by the flows. A pivot is a sum of squares."""
    size, steps, product = len(work.residuals), len(work.first), work.first
    for row in range(size):
        _weighted_product(work, row, row, work.precisions[row])
    for row in range(size):
        _weighted_product(work, row, row, product)
        precisions = work.precisions[row]
        for step in range(steps):
            # `precisions` still holds the variance before elimination, the scale of rounding.
            has_noise = product[step] > 1e-26 * precisions[step]
            precisions[step] = 1.0 / product[step] if has_noise else 0.0
        for later in range(row + 1, size):
            _weighted_product(work, row, later, product)
            for step in range(steps):
                product[step] *= precisions[step]
                work.residuals[later, step] -= product[step] * work.residuals[row, step]
            for transition in range(len(work.flows)):
                own, others = work.directions[row, transition], work.directions[later, transition]
                for step in range(steps):
                    others[step] -= product[step] * own[step]


@helper
def _sum_terms(record: _Record, precision: float) -> tuple[float, float]:
    """The log likelihood, and its derivative by the noise precision."""
    work, steps = record.work, len(record.lengths)
    constant = math.log(precision) - 2.0 * HALF_LOG_2PI
    total = by_precision = 0.0
    for step in range(steps):
        term, determinant = 0.0, 1.0
        for row in range(len(work.residuals)):
            residual, inverse = work.residuals[row, step], work.precisions[row, step]
            if inverse > 0.0:
                term += constant - precision * residual * residual * inverse
                by_precision += 1.0 / precision - residual * residual * inverse
                determinant *= inverse
                if not 1e-100 < determinant < 1e100:
                    term, determinant = term + math.log(determinant), 1.0
            elif not abs(residual) <= -1000.0 * record.floor:
                term = -math.inf
        term = 0.5 * (term + math.log(determinant))
        term = term if term < math.inf else -math.inf
        record.pointwise[len(record.pointwise) - steps + step, 0] = term
        total += term
    return total, 0.5 * by_precision


@helper
def _rate_slopes(record: _Record, precision: float) -> None:
    work, steps = record.work, len(record.lengths)
    pull, spread = work.first, work.second
    for transition in range(len(work.flows)):
        for step in range(steps):
            pull[step] = spread[step] = 0.0
        for row in range(len(work.residuals)):
            direction = work.directions[row, transition]
            precisions, residuals = work.precisions[row], work.residuals[row]
            for step in range(steps):
                pull[step] += direction[step] * precisions[step] * residuals[step]
                spread[step] += direction[step] * precisions[step] * direction[step]
        for step in range(steps):
            slope = precision * pull[step] * (1.0 + 0.5 * pull[step]) - 0.5 * spread[step]
            record.rates.out_bar[step, transition] = slope * record.lengths[step]


@helper
def _add_first_change_slopes(record: _Record, precision: float, values_bar: Pointer) -> None:
    """The first change falls as the initial state rises: the slope is nu C^-1 (change - mean)."""
    work, size = record.work, len(record.scored)
    solved = work.residuals[:, 0]
    for row in range(size - 1, -1, -1):
        for later in range(row + 1, size):
            coupling = 0.0
            for k in range(len(work.flows)):
                coupling += (
                    work.flows[k, 0] * work.directions[row, k, 0] * record.stoichiometry[later, k]
                )
            solved[row] -= coupling * solved[later]
        solved[row] *= work.precisions[row, 0]
        values_bar[record.initial_slots[record.scored[row]]] += precision * solved[row]


DIFFUSION = Likelihood(
    "diffusion", ("euler_maruyama",), _bind, log_likelihood, steps_by_row=True, is_stepwise=True
)

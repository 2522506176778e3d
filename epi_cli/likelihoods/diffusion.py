"""The likelihood of a diffusion whose whole state is observed without error at each row.

Each row is one Euler-Maruyama step from the row before. Its change is normal with mean sum(v a) dt and
covariance C / nu, where C = sum(v v' a) dt. The sums are over the transitions, with their changes v and
their rates a at the step's start, and nu is the noise precision.

C is factored as L D L'. It is singular where the model keeps a total or a compartment cannot move. The
change must then be the certain one in that direction, and the density is over the other directions.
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
from epi_cli.compiler.lane_math import positive_log
from epi_cli.compiler.lanes import WIDTH, load_first, store_first
from epi_cli.compiler.pointers import unpack
from epi_cli.density.density import GRADIENT
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.parts.states import even_step, paths_through, whole_states
from epi_cli.model.families.special import HALF_LOG_2PI
from epi_cli.model.structure import Model
from epi_cli.solvers.registry import resolve_solver
from epi_cli.solvers.system import System
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import names_in

MAX_FIRST_STEPS = 3


class _Work(NamedTuple):
    """Every array runs over the steps in its last axis, so that the loops vectorise."""

    flows: Matrix
    """(transitions, steps): each transition's expected count, a dt."""
    directions: Cube
    """(scored, transitions, steps): L^-1 v."""
    residuals: Matrix
    """(scored, steps): L^-1 (change - mean)."""
    precisions: Matrix
    """(scored, steps): 1 / D, and 0 for a direction without noise. Here D leaves out nu."""
    first: Vector
    second: Vector
    """Two vectors (steps,) of working space."""


class _Record(NamedTuple):
    rates: Formulas
    """The transitions' rates at the start of each step."""
    lengths: Vector
    """(steps,), in days."""
    changes: Matrix
    """(scored, steps): the observed changes."""
    stoichiometry: Matrix
    """(scored, transitions)."""
    scored: IntVector
    """The compartments that the density is over: all, or in a closed model all but the first."""
    first_state: Vector
    """(compartments,): the first row of data."""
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
        problem.progress.warn("diffusion-start", f"The time {fault} {remedy}")
    first_state = None if dataset.times[0] > 0 else states[0]
    if first_state is not None and names_in(*model.initial):
        problem.progress.warn(
            "initial-unused",
            "The fit conditions on the first row, so `initial` is not used and the data say nothing "
            "about its parameters. To estimate them, start one step earlier.",
        )
    solver = resolve_solver(problem.solver.model_copy(update={"dt": dt}), model, problem.progress)
    compile_record = partial(_compile, system, dataset.times, states)
    return Binding(
        solver=solver,
        dataset=dataset,
        distributions=dict.fromkeys(dataset.series),
        terms=("step",),
        compile=compile_record,
        first_state=first_state,
        known_paths=partial(paths_through, model, dataset.times, states),
        one_step=partial(_one_step, model, dataset.times, states),
    )


def _one_step(
    model: Model, times: Floats, states: Floats, draws: Floats, rng: np.random.Generator
) -> dict[str, Floats]:
    """Each compartment (draws, rows), simulated one step on from the observed row before."""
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
        flows=np.zeros((transitions, steps)),
        directions=np.zeros((size, transitions, steps)),
        residuals=np.zeros((size, steps)),
        precisions=np.zeros((size, steps)),
        first=np.zeros(steps),
        second=np.zeros(steps),
    )
    return _Record(
        rates=rates,
        lengths=np.diff(times),
        changes=np.diff(states, axis=0)[:, scored].T.copy(),
        stoichiometry=model.stoichiometry[:, scored].T.copy(),
        scored=scored,
        first_state=first_state,
        initial_slots=system.initial_slots if from_initial else system.initial_slots[:0],
        noise_slot=system.noise_slot,
        floor=system.floor,
        work=work,
        pointwise=np.full((rows, 1), np.nan),
    )


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    """The sum of the steps' log densities, with its gradient if the flags ask for that."""
    record = unpack(context, _Record)
    rates, slots, precision = record.rates, record.initial_slots, values[record.noise_slot]
    is_valid = precision > 0.0
    for index in range(len(slots)):
        rates.rows[0, index + 1] = values[slots[index]]
        is_valid &= values[slots[index]] >= 0.0
    if len(slots):
        for row in range(len(record.scored)):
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
    _fill_rates_bar(record, precision)
    pull_back_formulas(rates, values, values_bar)
    for index in range(len(slots)):
        values_bar[slots[index]] += rates.rows_bar[0, index + 1]
    if len(slots):
        _pull_back_first_change(record, precision, values_bar)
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
    """For each step, sum(flow * one direction * the other) over the transitions."""
    for step in range(len(out)):
        out[step] = 0.0
    for transition in range(len(work.flows)):
        left, right = work.directions[one, transition], work.directions[other, transition]
        flows = work.flows[transition]
        for step in range(len(out)):
            out[step] += flows[step] * left[step] * right[step]


@helper
def _factor(work: _Work) -> None:
    """Factor C as L D L', and apply L^-1 to the directions and the residuals.

    This is Gram-Schmidt on the directions, weighted by the flows. Unlike in Cholesky's method each
    pivot is a sum of squares, so rounding cannot make it negative.
    """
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
                pivot, others = work.directions[row, transition], work.directions[later, transition]
                for step in range(steps):
                    others[step] -= product[step] * pivot[step]


@helper
def _sum_terms(record: _Record, precision: float) -> tuple[float, float]:
    """The log likelihood, and its derivative by the noise precision nu.

    Each direction with noise adds (log(nu / (2 pi D)) - nu * residual^2 / D) / 2. To save logarithms, the
    1 / D are multiplied together for as long as their product stays in range.
    """
    work, steps = record.work, len(record.lengths)
    constant = math.log(precision) - 2.0 * HALF_LOG_2PI
    terms, determinants = work.first, work.second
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
        terms[step], determinants[step] = term, determinant
    for at in range(0, steps, WIDTH):
        logs = positive_log(load_first(determinants, at, steps - at))
        store_first(determinants, at, steps - at, logs)
    for step in range(steps):
        term = 0.5 * (terms[step] + determinants[step])
        term = term if term < math.inf else -math.inf
        record.pointwise[len(record.pointwise) - steps + step, 0] = term
        total += term
    return total, 0.5 * by_precision


@helper
def _fill_rates_bar(record: _Record, precision: float) -> None:
    """Set `rates.out_bar` to the log likelihood's derivative by each rate in each step.

    With score = v' C^-1 (change - mean) and leverage = v' C^-1 v, that is

        (nu * score * (1 + score / 2) - leverage / 2) * dt
    """
    work, steps = record.work, len(record.lengths)
    score, leverage = work.first, work.second
    for transition in range(len(work.flows)):
        for step in range(steps):
            score[step] = leverage[step] = 0.0
        for row in range(len(work.residuals)):
            direction = work.directions[row, transition]
            precisions, residuals = work.precisions[row], work.residuals[row]
            for step in range(steps):
                score[step] += direction[step] * precisions[step] * residuals[step]
                leverage[step] += direction[step] * precisions[step] * direction[step]
        for step in range(steps):
            slope = precision * score[step] * (1.0 + 0.5 * score[step]) - 0.5 * leverage[step]
            record.rates.out_bar[step, transition] = slope * record.lengths[step]


@helper
def _pull_back_first_change(record: _Record, precision: float, values_bar: Pointer) -> None:
    """Add the derivatives by the initial state that come through the first step's change.

    That change falls as the initial state rises, so they are nu C^-1 (change - mean), by back
    substitution.
    """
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
    name="diffusion",
    solvers=("euler_maruyama",),
    bind=_bind,
    log_likelihood=log_likelihood,
    steps_by_row=True,
    is_stepwise=True,
)

"""Steps of the Rosenbrock method RODAS (Hairer and Wanner 1996, IV.7), and their exact adjoint.

It has order 4, and damps fast rates however long the step. In the notation of `jacobian.py`, with A and
M = I / (g h) - V' A taken at the start x, a step of length h is

    X[i] = x + sum(a[i, j] U[j])
    M U[i] = V' (a(X[i]) + h d[i] da/dt) + sum(c[i, j] U[j]) / h        for j < i
    next x = x + sum(m[i] U[i]),   flow = h sum(w[i] (a(X[i]) + A U[i]))

where the time's entry of U[i] is h d[i]. The flows are what the method gives for the transitions' counts,
taken as further states. The last U estimates the error.

The adjoint goes through the stages from the last. With x_bar and flow_bar at the step's end,

    M' L[i] = m[i] x_bar + h w[i] A' flow_bar + sum(a[l, i] X_bar[l] + c[l, i] L[l] / h)    for l > i
    s[i] = V L[i] + h w[i] flow_bar

and s[i] is the adjoint both of a(X[i]) and of the tangent A U[i]. The latter brings in the second
derivatives of the rates.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, Matrix, Pointer, Vector
from epi_cli.compiler.formulas import clear
from epi_cli.compiler.pointers import call, offset, unpack
from epi_cli.jit import helper
from epi_cli.solvers.implicit.jacobian import (
    Jacobian,
    JacobianPlan,
    factor_matrix,
    fill_drift,
    fill_slopes,
)
from epi_cli.solvers.implicit.sparse_lu import solve, solve_transposed

STAGES = 6
_G = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_A = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1.544, 0, 0, 0, 0, 0],
        [0.9466785280815826, 0.2557011698983284, 0, 0, 0, 0],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0, 0],
        [*_FIFTH, 0, 0],
        [*_FIFTH, 1, 0],
    ]
)
_C = np.zeros((STAGES, STAGES))
_C[np.tril_indices(STAGES, -1)] = [
    *(-5.6688,),
    *(-2.430093356833875, -0.2063599157091915),
    *(-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    *(7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    *(
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
]
_M = np.array([*_FIFTH, 1, 1])
_INVERSE = np.linalg.inv(np.eye(STAGES) / _G - _C)
_D, _W = _INVERSE.sum(axis=1).round(12), _M @ _INVERSE


class Steps(NamedTuple):
    """One thread's working space. For an adjoint, the first three have a row for each step."""

    slopes: Matrix
    """(steps or 1, entries): A."""
    factors: Matrix
    """(steps or 1, cells): those of M."""
    increments: Matrix
    """(stages * (steps or 1), columns): U."""
    jacobian: Jacobian
    point: Vector
    point_bar: Vector
    rates: Vector
    """(transitions,)."""
    pairs: Matrix
    """(stages, 2 * columns): x and U[i], as the tangents read them."""
    pairs_bar: Matrix
    seeds: Matrix
    """(stages, transitions): s."""
    increments_bar: Matrix
    """(stages, columns)."""


def values_per_step(plan: JacobianPlan) -> int:
    """How many numbers the adjoint needs of each step."""
    return len(plan.rows) + plan.cell_count + STAGES * plan.rates.width


def new_steps(plan: JacobianPlan, kept: int) -> Steps:
    """The working space with room for the adjoint of so many steps, which may be 0."""
    width, transitions, rows = plan.rates.width, len(plan.rates.trees), max(kept, 1)
    return Steps(
        slopes=np.zeros((rows, len(plan.rows))),
        factors=np.zeros((rows, plan.cell_count)),
        increments=np.zeros((STAGES * rows, width)),
        jacobian=plan.new(has_adjoint=kept > 0),
        point=np.zeros(width),
        point_bar=np.zeros(width),
        rates=np.zeros(transitions),
        pairs=np.zeros((STAGES, 2 * width)),
        pairs_bar=np.zeros((STAGES, 2 * width)),
        seeds=np.zeros((STAGES, transitions)),
        increments_bar=np.zeros((STAGES, width)),
    )


@helper
def _combine(start: Floats, weights: Floats, increments: Matrix, count: int, out: Vector) -> None:
    """Fill `out` with start + sum(weights[j] increments[j]), for j under `count`."""
    for column in range(len(out)):
        out[column] = start[column]
    for earlier in range(count):
        for column in range(len(out)):
            out[column] += weights[earlier] * increments[earlier, column]


@helper
def _take_step(
    steps: Steps, row: int, start: Pointer, end: Pointer, values: Floats, slots: IntPointer
) -> bool:
    """Fill a path's row `end` from the row `start`. Return False if the step is too long for growth."""
    jacobian, point, rates = steps.jacobian, steps.point, steps.rates
    slopes, cells, increments = (
        steps.slopes[row],
        steps.factors[row],
        steps.increments[STAGES * row :],
    )
    width, length = len(point), end[0] - start[0]
    fill_slopes(jacobian, start, values, offset(slots, jacobian.first_tangent_slot), slopes)
    is_sound = factor_matrix(jacobian, slopes, _G * length, cells)
    for transition in range(len(rates)):
        end[width + transition] = 0.0
    for stage in range(STAGES):
        _combine(start, _A[stage], increments, stage, point)
        call(jacobian.rates.evaluate, 1, point, rates, values, slots, jacobian.rates.context)
        for transition in range(len(rates)):
            end[width + transition] += length * _W[stage] * rates[transition]
        if _D[stage]:
            for entry in range(len(slopes)):
                if jacobian.columns[entry] == 0:
                    rates[jacobian.rows[entry]] += length * _D[stage] * slopes[entry]
        increment = increments[stage]
        fill_drift(jacobian, rates, increment)
        for earlier in range(stage):
            for column in range(1, width):
                increment[column] += _C[stage, earlier] / length * increments[earlier, column]
        solve(jacobian.pattern, cells, increment)
        increment[0] = length * _D[stage]
    _combine(start, _M, increments, STAGES, point)
    for column in range(1, width):
        end[column] = point[column]
    for column in range(width):
        point[column] = 0.0
    _combine(point, _W, increments, STAGES, point)
    for entry in range(len(slopes)):
        end[width + jacobian.rows[entry]] += length * slopes[entry] * point[jacobian.columns[entry]]
    return is_sound


def advance(
    first: int,
    last: int,
    path: Pointer,
    stages: Pointer,
    floor: float,
    values: Pointer,
    slots: IntPointer,
    context: IntPointer,
) -> float:
    """What `compiler.generate.stepper` describes. The context's own arrays take the place of `stages`."""
    steps = unpack(context, Steps)
    stride = len(steps.point) + len(steps.rates)
    for step in range(first, last):
        start, end = offset(path, stride * step), offset(path, stride * (step + 1))
        is_valid = _take_step(steps, min(step, len(steps.slopes) - 1), start, end, values, slots)
        for column in range(1, stride):
            is_valid &= floor <= end[column] < math.inf
        if not is_valid:
            return float(step)
    return float(last)


def adjoint(
    first: int,
    last: int,
    path: Pointer,
    stages: Pointer,
    path_bar: Pointer,
    values: Pointer,
    slots: IntPointer,
    values_bar: Pointer,
    context: IntPointer,
) -> float:
    """What `compiler.generate.stepper_adjoint` describes."""
    steps = unpack(context, Steps)
    width, state_bar = len(steps.point), steps.point_bar
    stride = width + len(steps.rates)
    for column in range(1, width):
        state_bar[column] = path_bar[stride * last + column]
    for step in range(last - 1, first - 1, -1):
        start, flows_bar = (
            offset(path, stride * step),
            offset(path_bar, stride * (step + 1) + width),
        )
        length = start[stride] - start[0]
        _start_increments_bar(steps, steps.slopes[step], flows_bar, length)
        _pull_back_stages(steps, step, start, flows_bar, length, values, slots, values_bar)
        for column in range(1, width):
            state_bar[column] += path_bar[stride * step + column]
    for column in range(1, width):
        path_bar[stride * first + column] = state_bar[column]
    return 0.0


@helper
def _start_increments_bar(steps: Steps, slopes: Vector, flows_bar: Pointer, length: float) -> None:
    """Set each U's adjoint to what the step's end gives it: m[i] x_bar + h w[i] A' flow_bar."""
    jacobian, through_flows = steps.jacobian, steps.point
    for column in range(len(through_flows)):
        through_flows[column] = 0.0
    for entry in range(len(slopes)):
        through_flows[jacobian.columns[entry]] += slopes[entry] * flows_bar[jacobian.rows[entry]]
    for stage in range(STAGES):
        for column in range(1, len(through_flows)):
            steps.increments_bar[stage, column] = (
                _M[stage] * steps.point_bar[column] + length * _W[stage] * through_flows[column]
            )


@helper
def _pull_back_stages(
    steps: Steps,
    row: int,
    start: Pointer,
    flows_bar: Pointer,
    length: float,
    values: Floats,
    slots: IntPointer,
    values_bar: Floats,
) -> None:
    """Add what reaches a step's start through its stages to `steps.point_bar` and to `values_bar`."""
    jacobian, point, seeds, pairs = steps.jacobian, steps.point, steps.seeds, steps.pairs
    increments, bars, width = steps.increments[STAGES * row :], steps.increments_bar, len(point)
    clear(steps.pairs_bar)
    _, pull_back, context = jacobian.rates
    for stage in range(STAGES - 1, -1, -1):
        multipliers, stage_bar = bars[stage], steps.pairs_bar[stage]
        solve_transposed(jacobian.pattern, steps.factors[row], multipliers)
        for transition in range(seeds.shape[1]):  # Column 0 of the multipliers is always 0.
            moved = (
                multipliers[jacobian.targets[transition]]
                - multipliers[jacobian.sources[transition]]
            )
            seeds[stage, transition] = moved + length * _W[stage] * flows_bar[transition]
        _combine(start, _A[stage], increments, stage, point)
        call(pull_back, 1, point, seeds[stage], stage_bar, values, slots, values_bar, context)
        for earlier in range(stage):
            for column in range(1, width):
                bars[earlier, column] += (
                    _A[stage, earlier] * stage_bar[column]
                    + _C[stage, earlier] / length * multipliers[column]
                )
        for column in range(width):
            pairs[stage, column], pairs[stage, width + column] = (
                start[column],
                increments[stage, column],
            )
    _, pull_back, context = jacobian.tangents
    tangent_slots = offset(slots, jacobian.first_tangent_slot)
    call(
        pull_back, STAGES, pairs, seeds, steps.pairs_bar, values, tangent_slots, values_bar, context
    )
    for stage in range(STAGES):
        for column in range(1, width):
            steps.point_bar[column] += steps.pairs_bar[stage, column]

"""`initial: endemic`: the equilibrium of the rates at the start, and its derivatives.

It is found by pseudo-transient continuation (Kelley and Keyes 1998), from a state in which many have been
infected. In the notation of `jacobian.py`, that repeats

    x += M^-1 V' a(x)

with ever longer h, so it begins by following the epidemic and ends as Newton's method. Any total that the
model keeps is kept. A step is refused if it overdraws a compartment, or if M's determinant is negative.
That keeps it from an equilibrium that the infection would grow away from.

The derivatives are by the implicit function theorem. Where a total is kept V' A is singular, so they are
those of a few more steps from the equilibrium, which tend to the same.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import (
    Floats,
    Integers,
    IntMatrix,
    IntPointer,
    IntVector,
    Matrix,
    Pointer,
    Vector,
)
from epi_cli.compiler.layout import Layout, SolvedCode
from epi_cli.compiler.native import address_of, kernel
from epi_cli.compiler.pointers import Context, call, unpack
from epi_cli.jit import helper
from epi_cli.model.structure import Model
from epi_cli.solvers.implicit.jacobian import (
    Jacobian,
    JacobianPlan,
    factor_matrix,
    fill_drift,
    fill_slopes,
)
from epi_cli.solvers.implicit.sparse_lu import solve, solve_transposed
from epi_cli.spec.tree import is_number

MAX_STEPS = 2000
TOLERANCE, ROUNDING = 1e-8, 1e-5
"""The relative change of any compartment in the last step; and that if it has stopped falling."""
FIRST_STEP, LONGEST_STEP = 1e-3, 1e6
"""In units of the mean time between two of a person's transitions."""
SLOWEST = 1e-4
"""Where everything comes to a halt, that time stays at most its first value over this."""
TRACE = 1e-15
"""The share of all people under which a compartment counts as empty."""
SEEDED_SHARE = 0.3
ADJOINT_STEPS = 3


class _Record(NamedTuple):
    jacobian: Jacobian
    slots: IntVector
    """Those of the rates at the start."""
    given_slots: IntVector
    """(compartments,): where the config's own counts are in the vector of values."""
    first_slot: int
    """Where the equilibrium goes."""
    rate_slots: IntVector
    """(transitions or 0,): where its rates go."""
    is_read: IntVector
    """(columns,): whether any rate depends on each. The others, such as a tally, keep their counts."""
    is_infected: IntVector
    seeds: IntMatrix
    """(infections, 2): a susceptible column, and an infected one that it leads to."""
    near: Vector
    """(columns or 0,): an equilibrium at other values, from which the search is quicker."""
    point: Vector
    change: Vector
    multipliers: Vector
    rates: Vector
    slopes: Vector
    factors: Vector
    """Those of M in the last step, whose length is `length[0]`."""
    length: Vector


class EndemicState:
    """The slots that hold a model's endemic state, and the code that fills them. A `layout.Solved`."""

    def __init__(self, model: Model, layout: Layout, plan: JacobianPlan, given: Integers) -> None:
        """`given` are the slots of the counts that the config gives."""
        self._model, self._plan, self._given = model, plan, given
        reserved = layout.reserve(len(given) + len(model.transitions) * bool(model.delayed))
        self.slots, self.rate_slots = np.split(reserved, [len(given)])

    def fill(self, values: Floats) -> None:
        context = Context(partial(self._record, np.zeros(0), False))
        _fill_rows(address_of(find), context, values)

    def compiled(self, typical: Floats) -> SolvedCode:
        state = typical[self.slots]
        has_fixed_totals = all(map(is_number, self._model.initial))
        is_usable = has_fixed_totals and state[list(self._model.endemic)].sum() > 0
        near = np.zeros(self._plan.rates.width if is_usable else 0)
        near[1 : len(state) + 1] = state if is_usable else ()
        context = Context(partial(self._record, near, True))
        return SolvedCode(address_of(find), address_of(pull_back), context)

    def _record(self, near: Floats, has_adjoint: bool) -> _Record:
        plan, (sources, targets) = self._plan, self._plan.ends
        columns = np.arange(plan.rates.width)
        is_infected = np.isin(columns - 1, self._model.endemic)
        is_seed = (sources > 0) & ~is_infected[sources] & is_infected[targets]
        return _Record(
            jacobian=plan.new(has_adjoint),
            slots=plan.slots[plan.rates.piece_at(np.zeros(1))[0]],
            given_slots=self._given,
            first_slot=self.slots[0],
            rate_slots=self.rate_slots,
            is_read=(np.isin(columns, plan.columns) & (columns > 0)).astype(np.int64),
            is_infected=is_infected.astype(np.int64),
            seeds=np.ascontiguousarray(np.column_stack([sources, targets])[is_seed]),
            near=near,
            point=np.zeros(len(columns)),
            change=np.zeros(len(columns)),
            multipliers=np.zeros(len(columns)),
            rates=np.zeros(len(sources)),
            slopes=np.zeros(len(plan.rows)),
            factors=np.zeros(plan.cell_count),
            length=np.zeros(1),
        )


@kernel
def _fill_rows(address: int, context: int, values: Matrix) -> None:
    for row in range(len(values)):
        call(address, context, values[row])


def find(context: IntPointer, values: Pointer) -> float:
    """Write the equilibrium to its slots, or NaN if the search finds none."""
    record = unpack(context, _Record)
    point, is_found = record.point, False
    if len(record.near):
        for column in range(len(point)):
            point[column] = record.near[column]
        is_found = _settle(record, values, LONGEST_STEP) and _has_infection(record)
    if not is_found:
        for compartment in range(len(record.given_slots)):
            point[1 + compartment] = values[record.given_slots[compartment]]
        for seed in range(len(record.seeds)):
            people = SEEDED_SHARE * point[record.seeds[seed, 0]]
            point[record.seeds[seed, 0]] -= people
            point[record.seeds[seed, 1]] += people
        is_found = _settle(record, values, FIRST_STEP)
    for compartment in range(len(record.given_slots)):
        values[record.first_slot + compartment] = point[1 + compartment] if is_found else math.nan
    if len(record.rate_slots):
        evaluate, _, machine = record.jacobian.rates
        call(evaluate, 1, point, record.rates, values, record.slots, machine)
    for transition in range(len(record.rate_slots)):
        values[record.rate_slots[transition]] = record.rates[transition]
    return 0.0


@helper
def _has_infection(record: _Record) -> bool:
    infected = 0.0
    for column in range(len(record.point)):
        infected += record.is_infected[column] * record.point[column]
    return infected > 0.0


@helper
def _settle(record: _Record, values: Floats, length: float) -> bool:
    """Move `record.point` to an equilibrium, if that can be done from a first step of this length."""
    jacobian, point, change, rates = record.jacobian, record.point, record.change, record.rates
    people, is_new, previous = 0.0, True, math.inf
    for column in range(1, len(point)):
        people += point[column]
    trace, turnover, least_turnover = TRACE * people, 0.0, 0.0
    for _ in range(MAX_STEPS):
        if is_new:
            call(
                jacobian.rates.evaluate,
                1,
                point,
                rates,
                values,
                record.slots,
                jacobian.rates.context,
            )
            fill_slopes(
                jacobian, point, values, record.slots[jacobian.first_tangent_slot :], record.slopes
            )
            for entry in range(len(record.slopes)):  # A variant that is absent cannot invade.
                record.slopes[entry] *= point[jacobian.columns[entry]] > 0.0
            flow = 0.0
            for transition in range(len(rates)):
                flow += rates[transition]
            least_turnover = least_turnover or SLOWEST * flow / people
            turnover = max(flow / people, least_turnover)
            if not 0.0 < turnover < math.inf:
                return False
        record.length[0] = length / turnover
        is_new = factor_matrix(jacobian, record.slopes, record.length[0], record.factors)
        fill_drift(jacobian, rates, change)
        solve(jacobian.pattern, record.factors, change)
        largest = 0.0
        for column in range(1, len(point)):
            if record.is_read[column]:
                is_new &= -point[column] - trace <= change[column] < math.inf
                if point[column] > trace or change[column] > 0.0:
                    largest = max(largest, abs(change[column]) / max(point[column], trace))
        if not is_new:
            length /= 3.0
            continue
        has_stalled = 0.5 * previous < largest < ROUNDING
        is_settled, previous = (
            length >= LONGEST_STEP and (largest < TOLERANCE or has_stalled),
            largest,
        )
        for column in range(1, len(point)):
            count = point[column] + record.is_read[column] * change[column]
            # A trace is kept until the end, since it may yet grow.
            least = trace if point[column] > 0.0 and not is_settled else 0.0
            point[column] = count if count > trace else least
        if is_settled:
            return True
        length = min(length * (10.0 if largest < 0.3 else 1.5), LONGEST_STEP)
    return False


def pull_back(context: IntPointer, values: Pointer, values_bar: Pointer) -> float:
    """The adjoint of the last `find`: pass the equilibrium's derivatives on to the other values."""
    record = unpack(context, _Record)
    jacobian, state_bar, multipliers, seed = (
        record.jacobian,
        record.change,
        record.multipliers,
        record.rates,
    )
    for column in range(len(state_bar)):
        state_bar[column] = multipliers[column] = 0.0
    for compartment in range(len(record.given_slots)):
        if record.is_read[1 + compartment]:
            state_bar[1 + compartment] = values_bar[record.first_slot + compartment]
        else:
            values_bar[record.given_slots[compartment]] += values_bar[
                record.first_slot + compartment
            ]
    _, pull_back_rates, machine = jacobian.rates
    if len(record.rate_slots):
        for transition in range(len(seed)):
            seed[transition] = values_bar[record.rate_slots[transition]]
        call(
            pull_back_rates,
            1,
            record.point,
            seed,
            state_bar,
            values,
            record.slots,
            values_bar,
            machine,
        )
        state_bar[0] = 0.0
    for _ in range(ADJOINT_STEPS):
        solve_transposed(jacobian.pattern, record.factors, state_bar)
        for column in range(1, len(state_bar)):
            multipliers[column] += state_bar[column]
            state_bar[column] /= record.length[0]
    for compartment in range(len(record.given_slots)):
        values_bar[record.given_slots[compartment]] += state_bar[1 + compartment]
    for transition in range(len(seed)):
        seed[transition] = (
            multipliers[jacobian.targets[transition]] - multipliers[jacobian.sources[transition]]
        )
    call(
        pull_back_rates, 1, record.point, seed, state_bar, values, record.slots, values_bar, machine
    )
    return 0.0

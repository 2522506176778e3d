"""A model's rates and their exact derivatives at any point, for use from Python."""

from functools import cached_property
from typing import Any

import numpy as np

from epi_cli.analysis.theory.work_limit import WorkLimitError
from epi_cli.arrays import Floats, Integers, IntMatrix, IntVector, Matrix, Vector
from epi_cli.compiler.evaluators import Evaluator, new_evaluator
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call
from epi_cli.model.decisions.policies import with_policies_off
from epi_cli.solvers.system import System

MAX_SLOPES = 8_000_000


@kernel
def _linearise(
    evaluator: Evaluator,
    point: Vector,
    values: Vector,
    slots: IntVector,
    seeds: Matrix,
    rates: Vector,
    slopes: Matrix,
    unused: Vector,
) -> None:
    """Fill `rates` (transitions,) and their Jacobian `slopes` (transitions, 1 + compartments).

    Each row of `slopes` is the rates' adjoint applied to that of `seeds`: for the Jacobian, the identity.
    """
    evaluate, pull_back, context = evaluator
    call(evaluate, 1, point, rates, values, slots, context)
    for row in range(len(seeds)):
        call(pull_back, 1, point, seeds[row], slopes[row], values, slots, unused, context)


@kernel
def _rates(
    evaluator: Evaluator, point: Vector, values: Vector, slots: IntVector, rates: Vector
) -> None:
    call(evaluator.evaluate, 1, point, rates, values, slots, evaluator.context)


@kernel
def _sparse_slopes(
    evaluator: Evaluator,
    point: Vector,
    values: Vector,
    slots: IntVector,
    unused: Vector,
    transitions: IntVector,
    seed: Vector,
    row: Vector,
    places: IntMatrix,
    slopes: Vector,
) -> int:
    """List the slopes that are not 0, each with its transition and compartment in `places`.

    Return their number, or one more than there is room for.
    """
    count = 0
    for transition in transitions:
        seed[transition] = 1.0
        call(evaluator.pull_back, 1, point, seed, row, values, slots, unused, evaluator.context)
        seed[transition] = 0.0
        for column in range(1, len(row)):
            if row[column] != 0.0:
                if count == len(slopes):
                    return count + 1
                places[count, 0], places[count, 1] = transition, column - 1
                slopes[count], row[column] = row[column], 0.0
                count += 1
    return count


class Linearisation:
    """A model at given values of its estimated parameters, which are 0 until they are set.

    Any policies are off, and `model` is without them.
    """

    def __init__(self, system: System) -> None:
        if system.model.policies:
            system = System(with_policies_off(system.model))
        self.system = system
        self.model = system.model
        self.scales = np.ones(len(self.model.transitions))
        """A factor for each rate, by which a solver's own mean sojourn times can be matched."""
        self.day = 0.0
        """The day whose rates are meant, where no other is given."""
        self._evaluator = new_evaluator(system.rates, has_adjoint=True)
        self.set_estimated(np.zeros(len(self.model.estimated)))

    def set_estimated(self, draw: Floats) -> None:
        self.values = self.system.layout.values(draw[None])[0]
        self.initial = self.values[self.system.initial_slots]

    @property
    def unit_days(self) -> float:
        """What turns a rate per day, on `day`, into one per unit of time."""
        return self.model.timeline.days_in_unit(self.day)

    @cached_property
    def _identity(self) -> Floats:
        return np.eye(len(self.model.transitions))

    def _slots_at(self, time: float) -> Integers:
        lowered = self.system.rates
        return np.asarray(lowered.slots[lowered.breaks.searchsorted(time, "right")])

    def rates(self, state: Floats, time: float | None = None) -> Floats:
        time = self.day if time is None else time
        rates, point = np.zeros(len(self.model.transitions)), np.append(time, state)
        _rates(self._evaluator, point, self.values, self._slots_at(time), rates)
        return rates * self.scales

    def weighted_slopes(self, state: Floats, weights: Floats) -> Floats:
        """weights @ slopes on `day`, for a weight on each transition. It takes one adjoint pass."""
        rates, row = np.zeros(len(weights)), np.zeros((1, self.system.rates.width))
        point, unused = np.append(self.day, state), np.zeros_like(self.values)
        seed = np.ascontiguousarray((weights * self.scales)[None], np.float64)
        _linearise(
            self._evaluator, point, self.values, self._slots_at(self.day), seed, rates, row, unused
        )
        return row[0, 1:]

    def sparse_slopes(self, state: Floats, transitions: list[int]) -> Any:
        """The slopes on `day` as a SciPy sparse array, with entries only for some transitions."""
        from scipy import sparse

        seed, row = np.zeros(len(self.model.transitions)), np.zeros(1 + len(state))
        places, slopes = np.empty((MAX_SLOPES, 2), np.int64), np.empty(MAX_SLOPES)
        inputs = (
            np.append(self.day, state),
            self.values,
            self._slots_at(self.day),
            np.zeros_like(self.values),
        )
        wanted = np.array(transitions, np.int64)
        count = _sparse_slopes(self._evaluator, *inputs, wanted, seed, row, places, slopes)
        if count > MAX_SLOPES:
            raise WorkLimitError
        return sparse.csr_array(
            (slopes[:count] * self.scales[places[:count, 0]], places[:count].T),
            shape=(len(seed), len(state)),
        )

    def at(
        self, state: Floats, time: float | None = None, within: float | None = None
    ) -> tuple[Floats, Floats]:
        """The rates, and their slopes by transition and compartment.

        At a break, `within` is a time inside the piece that is meant.
        """
        time, rates = self.day if time is None else time, np.zeros(len(self._identity))
        slopes = np.zeros((len(rates), self.system.rates.width))
        slots = self._slots_at(time if within is None else within)
        point, unused = np.concatenate(([time], state)), np.zeros_like(self.values)
        _linearise(
            self._evaluator, point, self.values, slots, self._identity, rates, slopes, unused
        )
        return rates * self.scales, slopes[:, 1:] * self.scales[:, None]

    def drift(self, state: Floats, time: float = 0.0) -> tuple[Floats, Floats]:
        """The ODE's right-hand side, and its Jacobian."""
        rates, slopes = self.at(state, time)
        return self.model.stoichiometry.T @ rates, self.model.stoichiometry.T @ slopes

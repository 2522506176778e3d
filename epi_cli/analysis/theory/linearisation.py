"""A model's rates and their exact derivatives at any point, for use from Python."""

import numpy as np

from epi_cli.arrays import Floats, IntVector, Matrix, Vector
from epi_cli.compiler.generate import evaluator_adjoint
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import call
from epi_cli.solvers.system import System


@kernel
def _linearise(
    evaluate: int,
    pull_back: int,
    point: Vector,
    values: Vector,
    slots: IntVector,
    identity: Matrix,
    rates: Vector,
    slopes: Matrix,
    unused: Vector,
) -> None:
    """Fill `rates` (transitions,) and their Jacobian `slopes` (transitions, 1 + compartments).

    Each row of the Jacobian is the rates' adjoint applied to a row of `identity`.
    """
    call(evaluate, 1, point, rates, values, slots)
    for transition in range(len(rates)):
        call(pull_back, 1, point, identity[transition], slopes[transition], values, slots, unused)


class Linearisation:
    """A model at given values of its unknowns, which are 0 until they are set."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.model = system.model
        self._addresses = system.evaluate, evaluator_adjoint(system.rates)
        self._identity = np.eye(len(self.model.transitions))
        self.set_unknowns(np.zeros(len(self.model.unknowns)))

    def set_unknowns(self, draw: Floats) -> None:
        self.values = self.system.layout.values(draw[None])[0]
        self.initial = self.values[self.system.initial_slots]

    def at(
        self, state: Floats, time: float = 0.0, within: float | None = None
    ) -> tuple[Floats, Floats]:
        """The rates, and their slopes by transition and compartment.

        At a break, `within` is a time inside the piece that is meant.
        """
        lowered = self.system.rates
        rates = np.zeros(len(self._identity))
        slopes = np.zeros((len(rates), lowered.width))
        slots = lowered.slots[
            lowered.breaks.searchsorted(time if within is None else within, "right")
        ]
        point, unused = np.concatenate(([time], state)), np.zeros_like(self.values)
        _linearise(
            *self._addresses, point, self.values, slots, self._identity, rates, slopes, unused
        )
        return rates, slopes[:, 1:]

    def drift(self, state: Floats, time: float = 0.0) -> tuple[Floats, Floats]:
        """The ODE's right-hand side, and its Jacobian."""
        rates, slopes = self.at(state, time)
        return self.model.stoichiometry.T @ rates, self.model.stoichiometry.T @ slopes

"""A model in the form that compiled code runs."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntVector, Vector
from epi_cli.compiler.generate import evaluator, stepper
from epi_cli.compiler.layout import Layout
from epi_cli.compiler.lowering import lower
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.model.structure import Model
from epi_cli.solvers.faults import BAD_RATE, OK, record_fault
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import is_number


class Dynamics(NamedTuple):
    """What every solver works with. Each thread has its own."""

    evaluate: int
    slots: IntMatrix
    sources: IntVector
    """Each transition's source as a column of `point`; 0 stands for none."""
    targets: IntVector
    floor: float
    """A rate or a count this little below 0 is rounding error."""
    point: Vector
    """The time, then the compartments."""
    rates: Vector
    fault: Vector


class System:
    """The model's lowered rates, and the layout of its values."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.layout = Layout(model.unknown_names)
        self.rates = lower(model.rates, ("t", *model.compartments), self.layout)
        self.initial_slots = np.array([self.layout.slot(tree) for tree in model.initial])
        self.noise_slot = self.layout.slot(model.noise_precision)
        known = sum(float(evaluate(tree)) for tree in model.initial if is_number(tree))
        self.floor = -1e-12 * max(1000.0, model.population or known)

    @property
    def path_width(self) -> int:
        """A path has a column for each compartment, then one for each transition's count."""
        return len(self.model.compartments) + len(self.model.transitions)

    @cached_property
    def evaluate(self) -> int:
        return evaluator(self.rates)

    @cached_property
    def advance(self) -> int:
        return stepper(self.rates, self.model.stoichiometry)

    def dynamics(self) -> Dynamics:
        transitions = self.model.transitions
        return Dynamics(
            self.evaluate,
            self.rates.slots,
            np.array([0 if each.source is None else each.source + 1 for each in transitions]),
            np.array([0 if each.target is None else each.target + 1 for each in transitions]),
            self.floor,
            np.zeros(self.rates.width),
            np.zeros(len(transitions)),
            np.zeros(3),
        )


@helper
def update_rates(dynamics: Dynamics, values: Floats, piece: int) -> None:
    """Set `rates` to their values at `point`."""
    call(dynamics.evaluate, 1, dynamics.point, dynamics.rates, values, dynamics.slots[piece])


@helper
def check_rates(dynamics: Dynamics) -> float:
    """Round rates that are barely negative up to 0, and report any other that is no rate."""
    rates = dynamics.rates
    for transition in range(len(rates)):
        if not dynamics.floor <= rates[transition] < np.inf:
            time, rate = dynamics.point[0], rates[transition]
            return record_fault(dynamics.fault, BAD_RATE, time, transition, rate)
        rates[transition] = max(rates[transition], 0.0)
    return OK

"""A model in the form that compiled code runs."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from epi_cli.arrays import Floats, Integers, IntMatrix, IntVector, Vector
from epi_cli.compiler.evaluators import Evaluator, new_evaluator
from epi_cli.compiler.layout import Layout
from epi_cli.compiler.lowering import Lowered, lower
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.model.structure import Model
from epi_cli.solvers.faults import BAD_RATE, OK, record_fault
from epi_cli.solvers.implicit.endemic import EndemicState
from epi_cli.solvers.implicit.jacobian import JacobianPlan
from epi_cli.solvers.policies import Policies, new_policies, policy_slots
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import Number, is_number

Shared = TypeVar("Shared")

NO_NOISE = -1


class Dynamics(NamedTuple):
    """What every solver works with. Each thread has its own."""

    evaluator: Evaluator
    """The compiled rates."""
    slots: IntMatrix
    """(pieces, constants): where the rates' constants are in the vector of values."""
    sources: IntVector
    """Each transition's source as a column of `point`; 0 stands for none."""
    targets: IntVector
    floor: float
    """A rate or a count this little below 0 is rounding error."""
    point: Vector
    """The time, then the states."""
    rates: Vector
    """(transitions,): events per day."""
    fault: Vector
    """What `record_fault` noted of the last failure."""
    stop: IntVector
    """Set to 1 from another thread to make a long run return."""
    policies: Policies


class System:
    """A model's rates lowered for compilation, and the layout of its vector of values.

    Solvers and likelihoods add slots to `layout` for any further constants that they need.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.layout = Layout(model.estimated_names, bool(model.strata))
        self.rates = lower(model.rates, ("t", *model.states), self.layout)
        self.conditions: Lowered | None = None
        """The policies' conditions, if there are any. They share their pieces with the rates."""
        if model.policies:
            conditions = lower(model.conditions, ("t", *model.states), self.layout)
            both = replace(conditions, breaks=np.union1d(conditions.breaks, self.rates.breaks))
            self.rates, self.conditions = (
                self.rates.on_pieces_of(both),
                conditions.on_pieces_of(both),
            )
        self.policy_slots = policy_slots(model, self.layout)
        cells = [Number(0.0)] * (len(model.states) - len(model.compartments))
        self.initial_slots = np.array([self.layout.slot(tree) for tree in (*model.initial, *cells)])
        self.past_rate_slots = np.zeros(0, np.int64)
        """Where each transition's rate before the start is, if it had one and a delay reads it."""
        if model.endemic:
            given = self.initial_slots[: len(model.compartments)].copy()
            self.layout.solved = endemic = EndemicState(model, self.layout, self.jacobian, given)
            self.initial_slots[: len(given)] = endemic.slots
            self.past_rate_slots = endemic.rate_slots
        self.noise_slot = self.layout.slot(model.noise_precision)
        self.rate_noise_slots = np.array(
            [
                NO_NOISE if transition.noise is None else self.layout.slot(transition.noise)
                for transition in model.transitions
            ]
        )
        self.event_slots = [self.layout.slot(event.amount) for event in model.events]
        self._made: dict[object, Any] = {}
        known = (float(evaluate(tree)) for tree in model.initial if is_number(tree))
        self.floor = -1e-12 * max(1000.0, model.population or sum(known))

    @property
    def path_width(self) -> int:
        """A path has a column for each state, then one for each transition's count."""
        return len(self.model.states) + len(self.model.transitions)

    @cached_property
    def sources(self) -> Integers:
        """Each transition's source as a column of a point; 0 stands for none."""
        return np.array(
            [
                0 if transition.source is None else transition.source + 1
                for transition in self.model.transitions
            ]
        )

    @cached_property
    def targets(self) -> Integers:
        return np.array(
            [
                0 if transition.target is None else transition.target + 1
                for transition in self.model.transitions
            ]
        )

    @cached_property
    def jacobian(self) -> JacobianPlan:
        return JacobianPlan(self.model, self.layout, self.rates, (self.sources, self.targets))

    def once(self, make: Callable[["System"], Shared]) -> Shared:
        """What `make` derives from the system, made once for all threads."""
        if make not in self._made:
            self._made[make] = make(self)
        made: Shared = self._made[make]
        return made

    def dynamics(self, stop: Integers, room: int = 0) -> Dynamics:
        """Fresh working space for one thread, with room to log so many switches of policies."""
        fault = np.zeros(3)
        return Dynamics(
            evaluator=new_evaluator(self.rates),
            slots=self.rates.slots,
            sources=self.sources,
            targets=self.targets,
            floor=self.floor,
            point=np.zeros(self.rates.width),
            rates=np.zeros(len(self.sources)),
            fault=fault,
            stop=stop,
            policies=new_policies(self.model, self.conditions, self.policy_slots, fault, room),
        )


@helper
def update_rates(dynamics: Dynamics, values: Floats, piece: int) -> None:
    """Set `dynamics.rates` to their values at `dynamics.point`, in this piece of time."""
    evaluate, _, context = dynamics.evaluator
    call(evaluate, 1, dynamics.point, dynamics.rates, values, dynamics.slots[piece], context)


@helper
def check_rates(dynamics: Dynamics) -> float:
    """Round rates that are barely negative up to 0, and report any other that is no rate."""
    rates = dynamics.rates
    for transition in range(len(rates)):
        source = dynamics.sources[transition]
        if source and dynamics.point[source] == 0.0 and np.isnan(rates[transition]):
            rates[transition] = 0.0  # Such as S * I / (S + I) when both are gone.
        if not dynamics.floor <= rates[transition] < np.inf:
            time, rate = dynamics.point[0], rates[transition]
            return record_fault(dynamics.fault, BAD_RATE, time, transition, rate)
        rates[transition] = max(rates[transition], 0.0)
    return OK

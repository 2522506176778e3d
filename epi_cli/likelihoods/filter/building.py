"""Making the filter's records for a model and its data."""

from copy import deepcopy
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.compiler.constants import Constants
from epi_cli.compiler.evaluators import new_group_evaluator
from epi_cli.compiler.groups import GROUP, SHARED, ParticleValues
from epi_cli.compiler.lane_bits import STREAM_WORDS
from epi_cli.compiler.lanes import aligned_zeros, padded
from epi_cli.compiler.lowering import lower
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Context, Packed
from epi_cli.likelihoods.delays.particle_rates import fill_particle_rates, particle_rates_context
from epi_cli.likelihoods.delays.rows import (
    DelayedRows,
    Placement,
    compile_delayed_rows,
    delayed_quantities,
)
from epi_cli.likelihoods.filter.perturbing import perturb
from epi_cli.likelihoods.filter.records import NONE, Filter, Particles, Setup, Swarm, Worker
from epi_cli.likelihoods.filter.weighing import ARGUMENTS
from epi_cli.likelihoods.parts.counters import Counters, counter_name
from epi_cli.likelihoods.parts.distributions import MAX_ARITY, compile_distributions
from epi_cli.likelihoods.parts.filtering import Stops
from epi_cli.likelihoods.parts.scoring import Observed
from epi_cli.likelihoods.parts.wholes import compile_wholes
from epi_cli.model.structure import total_name
from epi_cli.rng.streams import new_stream
from epi_cli.solvers.events import events_within
from epi_cli.solvers.groups.steps import new_group
from epi_cli.solvers.registry import SOLVERS
from epi_cli.solvers.solver import SolverInputs
from epi_cli.solvers.system import System
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import names_in

MAX_CACHED = 2**16
"""The most log densities that a thread remembers, over all series."""
MOST_BUCKETS = 256
"""Sorting the particles more finely would not lower the variance."""
MAX_HISTORY = 50_000_000
"""The most values that the particles' pasts may hold."""


def most_with_history(system: System, stops: Stops) -> int:
    """How many particles' pasts there is room for."""
    return MAX_HISTORY // (len(stops.times) * system.path_width)


def delay_spacing(solver: SolverSpec, timeline: Timeline) -> float:
    """The days between the flows that delays follow. Closer stops would slow the filter for little."""
    return max(solver.dt or 0.0, timeline.tick)


class Thread(NamedTuple):
    """One thread's view of a filter, packed, with all that must stay alive for that."""

    packed: Packed
    kept_alive: object


class FilterPlan:
    """All of a filter that does not depend on the run. Making it gives every constant its slot."""

    def __init__(
        self, system: System, solver: SolverSpec, counters: Counters, stops: Stops
    ) -> None:
        self.system, self.solver, self.counters, self.stops = system, solver, counters, stops
        model = system.model
        self.trees = counters.arguments
        counts = {
            name: (transition, counter)
            for transition, transition_name in enumerate(model.transition_names)
            for counter, name in enumerate(
                [
                    *(
                        counter_name(transition_name, index)
                        for index in range(len(counters.starts))
                    ),
                    total_name(transition_name),
                ]
            )
        }
        mentioned = set(names_in(*self.trees))
        in_order = sorted(counts, key=lambda name: counts[name][::-1])
        self.counted = {name: counts[name] for name in in_order if name in mentioned}
        columns = ("t", *model.states, *self.counted, *delayed_quantities(model, counters))
        self.arguments = lower(self.trees, columns, system.layout)
        self.events = events_within(
            system, stops.times, SOLVERS[str(self.solver.method)].has_integer_counts
        )
        self._solver_and_delays(1, np.zeros(1, np.int64))
        self._delayed_rates(1)

    def setup(self, count: int) -> Setup:
        system, times = self.system, self.stops.times
        return Setup(
            particle_count=count,
            stops=self.stops,
            initial_slots=system.initial_slots,
            firsts=system.model.firsts,
            events=self.events,
            first_events=np.searchsorted(self.events.rows, np.arange(len(times) + 1)),
            counted=np.array(list(self.counted.values()), np.int64).reshape(-1, 2),
            argument_slots=self.arguments.slots[self.arguments.piece_at(times)],
        )

    def new_particles(
        self, count: int, *, has_history: bool = False, sampled: int = 0
    ) -> Particles:
        """The particles' arrays. They grow with the stops only with a history, which delays need."""
        model, (rows, series) = self.system.model, self.stops.low.shape
        room, stops = padded(count), len(self.stops.times) if has_history or model.delayed else 0
        return Particles(
            states=aligned_zeros(2, len(model.states) + len(self.counted), room),
            log_densities=aligned_zeros(series, room),
            weights=aligned_zeros(room),
            parents=np.zeros((max(stops, 1), count), np.int64),
            history=np.zeros((stops, count, self.system.path_width)),
            streams=np.zeros((-(-count // GROUP) + 1, padded(STREAM_WORDS + 4)), np.int64),
            seeds=np.zeros(len(self.stops.times), np.int64),
            order=np.zeros(count, np.int64),
            buckets=np.zeros(min(count, MOST_BUCKETS) + 1, np.int64),
            keys=aligned_zeros(room),
            turns=np.zeros(32, np.int64),
            tally=np.zeros(3, np.int64),
            total=np.zeros(1),
            pointwise=np.full((rows, series), np.nan),
            effective=np.full(rows, np.nan),
            sampled=np.full((rows, len(self.trees), min(sampled, count)), np.nan),
        )

    def thread(
        self,
        setup: Setup,
        particles: Particles,
        swarm: Swarm | None = None,
        constants: Constants | None = None,
        halt: Integers | None = None,
    ) -> Thread:
        """One thread's filter. A `swarm` needs `constants`, and setting `halt` stops the solver."""
        system, model, solver = self.system, self.system.model, SOLVERS[str(self.solver.method)]
        varying = self._varying_values(constants)
        advance_group = None if model.policies else solver.advance_group
        rates = new_group_evaluator(system.rates, varying.slots) if advance_group else None
        group = new_group(
            self.arguments.width, len(model.transitions), varying, rates, bool(model.noisy)
        )
        inputs, context, delayed = self._solver_and_delays(
            setup.particle_count, np.zeros(1, np.int64) if halt is None else halt
        )
        packed_group, series = Packed(group), self.stops.low.shape[1]
        entries = min(
            2 ** setup.particle_count.bit_length(),
            4096,
            max(2 ** (MAX_CACHED // series).bit_length() // 2, 1),
        )
        is_censored = Observed(self.stops.low, self.stops.high).is_censored
        worker = Worker(
            run=address_of(solver.run),
            advance_group=address_of(advance_group) if advance_group else 0,
            solver=context.address,
            random=inputs.stream.state,
            group=group,
            group_context=packed_group.address,
            path=np.zeros((2, system.path_width)),
            arguments=new_group_evaluator(self.arguments, varying.slots),
            argument_table=aligned_zeros(len(self.trees), GROUP),
            distributions=compile_distributions(
                list(self.counters.distributions.values()), is_censored
            ),
            wholes=compile_wholes(
                self.counters.distributions, self.stops.counts, for_particles=True
            ),
            cache=np.full((series, entries, ARGUMENTS + MAX_ARITY), np.nan),
            fill_delayed=delayed.fill,
            delayed_context=delayed.context,
            fill_rates=address_of(fill_particle_rates) if model.delayed_rates else 0,
            rates_context=self._delayed_rates(setup.particle_count),
            perturb=address_of(perturb) if swarm else 0,
            constants=Context(partial(deepcopy, constants)) if constants else 0,
            task=np.array([NONE]),
        )
        record = Filter(setup, particles, swarm or _no_swarm(), worker)
        return Thread(Packed(record), (inputs, context, packed_group))

    def _solver_and_delays(
        self, count: int, halt: Integers
    ) -> tuple[SolverInputs, Packed, DelayedRows]:
        system, stops = self.system, self.stops
        inputs = SolverInputs(
            system=system,
            spec=self.solver,
            times=stops.times,
            dynamics=system.dynamics(halt),
            stream=new_stream(),
        )
        context = Packed(SOLVERS[str(self.solver.method)].prepare(inputs))
        placement = Placement(
            path_width=system.path_width, row_width=self.arguments.width, particles=count
        )
        ends, spacing = (
            stops.times[stops.rows >= 0],
            delay_spacing(self.solver, system.model.timeline),
        )
        delayed = compile_delayed_rows(system, self.counters, ends, stops.times, spacing, placement)
        return inputs, context, delayed

    def _delayed_rates(self, count: int) -> int:
        if not self.system.model.delayed_rates:
            return 0
        return particle_rates_context(self.system, self.stops.times, self.solver.dt, count)

    def _varying_values(self, constants: Constants | None) -> ParticleValues:
        slots = np.zeros(0, np.int64)
        if constants:
            slots = np.append(np.arange(len(self.system.model.estimated)), constants.slots)
        places = np.full(len(self.system.layout), SHARED)
        places[slots] = GROUP * np.arange(len(slots))
        return ParticleValues(slots, aligned_zeros(len(slots), GROUP), places)


def new_swarm(count: int, low: Floats, high: Floats, shift: Floats, scale: Floats) -> Swarm:
    return Swarm(
        positions=aligned_zeros(2, len(low), padded(count)),
        sds=np.zeros((2, len(low))),
        low=low,
        high=high,
        shift=shift,
        scale=scale,
        sums=np.zeros((-(-count // GROUP), len(low))),
    )


def _no_swarm() -> Swarm:
    return new_swarm(0, *np.zeros((4, 0)))

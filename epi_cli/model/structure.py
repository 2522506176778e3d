"""A model with every name resolved: what solvers, likelihoods and analyses work from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inputs.records import Input
from epi_cli.errors import Key
from epi_cli.model.clock import YearLength
from epi_cli.model.copies import Copies
from epi_cli.model.delays import DelayedCount
from epi_cli.model.distribution import Distribution, Whole, wholes_in
from epi_cli.model.graph import Graph
from epi_cli.spec.dimensions import Strata, base_name, by_base_name, positions, sizes_of
from epi_cli.spec.evaluate import Variables
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Node, Piecewise, names_in, total, walk, whole_array


@dataclass(frozen=True)
class Transition:
    name: str
    source: int | None
    target: int | None
    rate: Node
    key: Key = ()
    """Where the config gives its rate."""
    noise: Node | None = None
    """The sigma of the gamma white noise on its rate, if it has any."""


@dataclass(frozen=True)
class EstimatedParameter:
    """One number to estimate: a parameter or a knot of a shape, in one stratum."""

    name: str
    parameter: str
    prior: Distribution


class EventKind(IntEnum):
    """What an event's amount is."""

    COUNT = 0
    """The number of people who move, unless there are fewer."""
    SHARE = 1
    RESTART = 2
    """The number who are to be left in the sources."""


class Move(NamedTuple):
    """A compartment that an event takes people from, and those that they enter in equal shares."""

    source: int
    targets: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class Event:
    """People move at a set time, in one stratum. `solvers/events.py` says how."""

    time: float
    kind: EventKind
    amount: Node
    moves: tuple[Move, ...]
    """One for each copy of the compartment that is left."""

    @property
    def targets(self) -> list[int]:
        return [target for move in self.moves for target in move.targets]


@dataclass(frozen=True, kw_only=True)
class Policy:
    """A rule that follows the state, in one stratum. `solvers/policies.py` says how it switches."""

    name: str
    when: Node
    until: Node
    margins: tuple[Node, Node]
    """For `when` and `until`, a value that rises through 0 where the condition comes to hold."""
    lasts: Node | None
    delay: Node
    times: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Reduction:
    """A call of `total`, `peak`, `peak_time` or `final`: a number for each path, in each stratum."""

    name: str
    """What outcomes' trees call it."""
    function: str
    tree: Node
    start: float
    end: float
    """The days between which it looks. The end may be infinite."""
    discount: float
    key: Key


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """An expression of reductions and constants."""

    name: str
    tree: Node
    total: Node | None
    """Its value for all strata together, if it has one. Without dimensions, that is the tree."""
    kind: Literal["count", "time", "value"]
    """Whether it is a plain total of events, a time, or neither."""
    reductions: tuple[Reduction, ...]
    """Those that `tree` reads."""


POLICY_CELLS = ("", " due", " since", " terms", " booked")
"""What follows a policy's name in the cells of the state that it has. The first is 1 while it is on."""


def cell_name(policy: str, cell: str) -> str:
    name = base_name(policy)
    return f"{name}{cell}{policy.removeprefix(name)}"


def total_name(transition: str) -> str:
    """The name, in resolved trees, of a transition's count since the start."""
    name = base_name(transition)
    return f"cumsum({name}){transition.removeprefix(name)}"


def _has_breaks(*trees: Node) -> bool:
    return any(isinstance(node, Piecewise) for node in walk(*trees))


@dataclass(frozen=True)
class Model:
    """A model whose trees mention only `t`, compartments, counts, totals and estimated parameters.

    With dimensions, everything here has an entry for each stratum, under a name such as `I[60+]`. Its
    tree is then an `Element` of an array, which is computed once for all strata.
    """

    copies: Copies
    compartments: tuple[str, ...]
    transitions: tuple[Transition, ...]
    initial: tuple[Node, ...]
    population: float | None
    """At the start, in all strata together."""
    timeline: Timeline
    estimated: tuple[EstimatedParameter, ...]
    parameters: Mapping[str, Node]
    knots: Mapping[str, tuple[float, ...]]
    derived: Mapping[str, Node]
    observations: Mapping[str, Distribution]
    noise_precision: Node
    events: tuple[Event, ...]
    periods: Mapping[int, Distribution | float]
    """Sojourn times, by compartment, for a solver that can follow them."""
    phases: Mapping[str, float]
    """The day on which each phase begins."""
    graph: Graph | None = None
    covariates: tuple[str, ...] = ()
    """The series of the data that `observations` mention by name, until a fit puts in their values."""
    infected: tuple[int, ...] = ()
    """The compartments that the config says are infected, if it does."""
    endemic: tuple[int, ...] = ()
    """For a start at the endemic state, the compartments that it infects. `initial` then gives only the
    counts from which that state is sought."""
    strata: Strata = field(default_factory=Strata)
    inputs: Mapping[str, Input] = field(default_factory=dict)
    """The inputs that the model uses."""
    hidden: frozenset[str] = frozenset()
    """The columns that results leave out: policies' timers, delayed rates, and a move's routes."""
    delayed: tuple[DelayedCount, ...] = ()
    delayed_rates: tuple[DelayedCount, ...] = ()
    """Those of `delayed` that rates or conditions read. Each has a cell of the state for its rate."""
    policies: tuple[Policy, ...] = ()
    outcomes: tuple[Outcome, ...] = ()
    reductions: tuple[Reduction, ...] = ()
    named_days: frozenset[float] = frozenset()
    """The days that the config compares `t` with, or lists as knots."""

    @property
    def spec(self) -> Spec:
        """The config, with its variants and stages written out."""
        return self.copies.spec

    @cached_property
    def states(self) -> tuple[str, ...]:
        """All that a solver carries from step to step: compartments, policies' cells, delayed rates."""
        cells = (cell_name(policy.name, cell) for cell in POLICY_CELLS for policy in self.policies)
        return (*self.compartments, *cells, *(count.rate_name for count in self.delayed_rates))

    @cached_property
    def wholes(self) -> list[Whole]:
        """The series that are scored as shares, in each stratum of their other dimensions."""
        return wholes_in(self.observations)

    @cached_property
    def share_series(self) -> frozenset[str]:
        """All the members of those."""
        return frozenset(name for whole in self.wholes for name in whole.members)

    @property
    def sees_only_shares(self) -> bool:
        """Whether nothing that is observed tells how many are infected."""
        return bool(self.wholes) and len(self.share_series) == len(self.observations)

    @cached_property
    def conditions(self) -> tuple[Node, ...]:
        """Each policy's `when`, and then each one's `until`."""
        return (*(each.when for each in self.policies), *(each.until for each in self.policies))

    @cached_property
    def firsts(self) -> Integers:
        """For each state, its stratum's first compartment, which takes what `initial` leaves over."""
        found = np.arange(len(self.states))
        families = by_base_name(self.compartments)
        first_dims, at = self.strata.by.get(next(iter(families)), ()), 0
        for name, members in families.items():
            dims = self.strata.by.get(name, ())
            if {*first_dims} <= {*dims}:
                found[at : at + len(members)] = positions(first_dims, dims)
            at += len(members)
        return found

    @cached_property
    def varying(self) -> dict[str, Node]:
        """The parameters and derived values that change along a path."""
        return {name: tree for name, tree in self._named.items() if name not in self.constants}

    @cached_property
    def constants(self) -> dict[str, Node]:
        """The parameters and derived values that are constant along a path."""
        is_constant = cache(self.is_constant)
        return {name: tree for name, tree in self._named.items() if is_constant(whole_array(tree))}

    @property
    def _named(self) -> dict[str, Node]:
        return {**self.parameters, **self.derived}

    @cached_property
    def total(self) -> Node:
        """The number of individuals at the start."""
        return total(list(self.initial))

    @property
    def names_in_likelihood(self) -> list[str]:
        """The names that the data depend on directly, and not only through priors."""
        return list(dict.fromkeys([*names_in(*self.initial), *self.names_after_start]))

    @property
    def names_after_start(self) -> list[str]:
        """The names that the data depend on other than through the initial state."""
        observed = (
            tree for distribution in self.observations.values() for tree in distribution.arguments
        )
        return names_in(*self.trees_after_start, *observed, *self.delay_arguments)

    @property
    def names_behind_outcomes(self) -> list[str]:
        """The names that the outcomes can depend on directly."""
        trees = [each.tree for each in self.outcomes] + [each.tree for each in self.reductions]
        return names_in(*self.initial, *self.trees_after_start, *self.delay_arguments, *trees)

    @property
    def delay_arguments(self) -> list[Node]:
        return [
            tree for count in self.delayed for delay in count.delays for tree in delay.arguments
        ]

    @property
    def trees_after_start(self) -> list[Node]:
        """All that moves the state once it has been set."""
        noise = [move.noise for move in self.transitions if move.noise is not None]
        amounts = [event.amount for event in self.events]
        terms = [tree for each in self.policies for tree in (each.lasts, each.delay) if tree]
        return [*self.rates, *noise, self.noise_precision, *amounts, *self.conditions, *terms]

    @cached_property
    def noisy(self) -> list[Transition]:
        """The transitions whose rates have noise."""
        return [transition for transition in self.transitions if transition.noise is not None]

    @cached_property
    def delayed_exits(self) -> list[Transition]:
        """The transitions that take people from a compartment at a delayed rate of their coming in."""
        counts = {count.rate_name: count for count in self.delayed_rates}
        targets = {transition.name: transition.target for transition in self.transitions}
        return [
            transition
            for transition in (self.transitions if counts else ())
            if transition.source is not None
            and self.compartments[transition.source] not in (read := names_in(transition.rate))
            and any(
                targets[source] == transition.source
                for name in counts.keys() & read
                for source in counts[name].sources
            )
        ]

    @property
    def is_autonomous(self) -> bool:
        """Whether no rate changes with time."""
        if self.policies or self.delayed_rates:
            return False
        breaks = (node for node in walk(*self.rates) if isinstance(node, Piecewise))
        is_steady = all(isinstance(node, YearLength) for node in breaks)
        return is_steady and "t" not in names_in(*self.rates)

    @cached_property
    def transition_names(self) -> tuple[str, ...]:
        return tuple(transition.name for transition in self.transitions)

    @cached_property
    def count_names(self) -> tuple[str, ...]:
        """All that is counted over a period: the transitions, and then what `delayed` makes of them."""
        return self.transition_names + tuple(count.name for count in self.delayed)

    @cached_property
    def estimated_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.estimated)

    @property
    def first_knots(self) -> list[int]:
        """For each estimated value, the position of the first one that belongs to the same parameter."""
        firsts: dict[str, int] = {}
        return [
            firsts.setdefault(parameter.parameter, index)
            for index, parameter in enumerate(self.estimated)
        ]

    @cached_property
    def rates(self) -> tuple[Node, ...]:
        return tuple(transition.rate for transition in self.transitions)

    @cached_property
    def stoichiometry(self) -> Floats:
        """What each transition (a row) adds to each state. It is for models without dimensions."""
        change = np.zeros((len(self.transitions), len(self.states)))
        for row, transition in zip(change, self.transitions, strict=True):
            if transition.source is not None:
                row[transition.source] -= 1
            if transition.target is not None:
                row[transition.target] += 1
        return change

    @property
    def is_closed(self) -> bool:
        """Whether the total never changes."""
        return all(None not in (each.source, each.target) for each in self.transitions)

    def is_constant(self, tree: Node) -> bool:
        """Whether the tree depends on neither time nor state."""
        return not _has_breaks(tree) and set(names_in(tree)) <= set(self.estimated_names)

    @cached_property
    def _reads_counts(self) -> Callable[[Node], bool]:
        names = set(self.count_names)
        return cache(lambda tree: not names.isdisjoint(names_in(tree)))

    def reads_counts(self, tree: Node) -> bool:
        """Whether the tree depends on a transition's count over a period."""
        return self._reads_counts(whole_array(tree))

    def by_parameter(self, values: Floats) -> dict[str, Floats]:
        """`values` (..., estimated) by parameter, with axes for its dimensions and any knots."""
        owners = np.array([parameter.parameter for parameter in self.estimated])
        return {
            name: values[..., owners == name].reshape(
                (
                    *values.shape[:-1],
                    *sizes_of(self.strata.estimated.get(name, ())),
                    *[-1] * (name in self.knots),
                )
            )
            for name in dict.fromkeys(owners.tolist())
        }

    def variables(self, draws: Floats, times: Floats, paths: Floats) -> dict[str, Floats]:
        """What trees are evaluated on, broadcastable to (path, time).

        `paths` holds each path's states and then its counts since the previous time. The delayed
        ones may be left out.
        """
        size = len(self.states)
        columns = np.moveaxis(paths, -1, 0)
        totals = np.cumsum(columns[size : size + len(self.transitions)], axis=-1)
        named = {
            "t": times,
            **dict(zip(self.estimated_names, draws.T[..., None], strict=True)),
            **dict(zip(self.states + self.count_names, columns, strict=False)),
            **dict(zip(map(total_name, self.transition_names), totals, strict=True)),
        }
        return Variables(named)

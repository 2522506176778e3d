"""A model with every name resolved: what solvers, likelihoods and analyses work from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.model.distribution import Distribution
from epi_cli.model.graph import Graph
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Node, Piecewise, names_in, total, walk


@dataclass(frozen=True)
class Transition:
    name: str
    source: int | None
    target: int | None
    rate: Node


@dataclass(frozen=True)
class Unknown:
    """One number to estimate: a parameter, or one knot of a shape."""

    name: str
    parameter: str
    prior: Distribution


@dataclass(frozen=True)
class Introduction:
    """At `time`, up to `count` individuals move from the first compartment to `target`."""

    time: float
    target: int
    count: Node
    is_restart: bool = False
    """Whether `target` is instead set to `count`, with the first compartment making up the change."""


def total_name(transition: str) -> str:
    """The name, in resolved trees, of a transition's count since the start."""
    return f"cumsum({transition})"


def _has_breaks(*trees: Node) -> bool:
    return any(isinstance(node, Piecewise) for node in walk(*trees))


@dataclass(frozen=True)
class Model:
    """The trees here mention only `t`, compartments, transitions' counts and totals, and unknowns."""

    compartments: tuple[str, ...]
    transitions: tuple[Transition, ...]
    initial: tuple[Node, ...]
    population: float | None
    timeline: Timeline
    unknowns: tuple[Unknown, ...]
    parameters: Mapping[str, Node]
    knots: Mapping[str, tuple[float, ...]]
    derived: Mapping[str, Node]
    observations: Mapping[str, Distribution]
    noise_precision: Node
    introductions: tuple[Introduction, ...]
    periods: Mapping[int, Distribution | float]
    """Lengths of stay, by compartment, for a solver that can follow them."""
    phases: Mapping[str, float]
    """The day on which each begins."""
    graph: Graph | None = None
    covariates: tuple[str, ...] = ()
    """The series of the data that `observations` mention by name, until a fit puts in their values."""
    has_variants: bool = False
    infected: tuple[int, ...] = ()
    """The compartments that the config says are infected, if it does."""

    @cached_property
    def total(self) -> Node:
        """The number of individuals at the start."""
        return total(list(self.initial))

    @property
    def names_in_likelihood(self) -> list[str]:
        """The names that the data depend on directly, and not only through priors."""
        observed = (
            tree for distribution in self.observations.values() for tree in distribution.arguments
        )
        return names_in(*self.rates, *self.initial, self.noise_precision, *observed)

    @property
    def is_autonomous(self) -> bool:
        """Whether no rate changes with time."""
        return not _has_breaks(*self.rates) and "t" not in names_in(*self.rates)

    @property
    def transition_names(self) -> tuple[str, ...]:
        return tuple(transition.name for transition in self.transitions)

    @property
    def unknown_names(self) -> tuple[str, ...]:
        return tuple(unknown.name for unknown in self.unknowns)

    @property
    def first_knots(self) -> list[int]:
        """For each unknown, the position of the first one that belongs to the same parameter."""
        firsts: dict[str, int] = {}
        return [firsts.setdefault(own.parameter, index) for index, own in enumerate(self.unknowns)]

    @property
    def rates(self) -> tuple[Node, ...]:
        return tuple(transition.rate for transition in self.transitions)

    @cached_property
    def stoichiometry(self) -> Floats:
        """What each transition (a row) adds to each compartment."""
        change = np.zeros((len(self.transitions), len(self.compartments)))
        for row, transition in zip(change, self.transitions, strict=True):
            if transition.source is not None:
                row[transition.source] -= 1
            if transition.target is not None:
                row[transition.target] += 1
        return change

    @property
    def is_closed(self) -> bool:
        """Whether the total never changes."""
        return not self.stoichiometry.sum(axis=1).any()

    def is_constant(self, tree: Node) -> bool:
        """Whether the tree depends on neither time nor state."""
        return not _has_breaks(tree) and set(names_in(tree)) <= set(self.unknown_names)

    def variables(self, draws: Floats, times: Floats, paths: Floats) -> dict[str, Floats]:
        """What trees are evaluated on, broadcastable to (path, time).

        `paths` holds each path's compartments and then its counts since the previous time.
        """
        size = len(self.compartments)
        columns = np.moveaxis(paths, -1, 0)
        totals = np.cumsum(columns[size:], axis=-1)
        return {
            "t": times,
            **dict(zip(self.unknown_names, draws.T[..., None], strict=True)),
            **dict(zip(self.compartments + self.transition_names, columns, strict=True)),
            **dict(zip(map(total_name, self.transition_names), totals, strict=True)),
        }

"""Which compartments are infected and which transitions are infections, from what the rates do."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epi_cli.analysis.theory.dead_ends import dead_ends
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.populations import closure
from epi_cli.analysis.theory.spread import SpreadGraph
from epi_cli.arrays import Floats, Mask
from epi_cli.errors import listing
from epi_cli.model.structure import EventKind, Model

VECTOR_TURNOVER = 20
"""A population whose members die this many times faster than another's is not of the same species."""


@dataclass(frozen=True)
class Roles:
    infected: list[int]
    """Every compartment that holds the infection, a reservoir included."""
    infections: list[int]
    origins: dict[int, int]
    """For each compartment that only infection leads to, the susceptible one that it starts from."""
    people: list[int]
    """The infected compartments that individuals move into, or those that `model.infected` names."""
    counted: list[int]
    """Those of `people` that peaks and final sizes count, which leaves out a vector."""
    populations: dict[str, list[int]]
    """Where `people` are of several populations, those of each, by the name of its first compartment."""
    warnings: list[str]


def cases(model: Model, people: list[int], paths: Floats) -> Floats:
    """For each path, how many were ever in these compartments: those still there, and the leavers."""
    inside = set(people)
    exits = [
        len(model.states) + index
        for index, each in enumerate(model.transitions)
        if each.source in inside and each.target not in inside
    ]
    left = paths[..., exits].sum(axis=(1, 2))
    pulsed = taken_by_pulses(model, dict.fromkeys(people, 0), 1, paths)[:, 0]
    return np.asarray(paths[:, -1, people].sum(axis=1) + left + pulsed)


def taken_by_pulses(
    model: Model, group_of: Mapping[int, int], groups: int, paths: Floats
) -> Floats:
    """How many people (paths, groups) pulses took out of each group of compartments.

    No transition counts them, so they are the fall in each period that the transitions do not explain.
    That is net of any who were introduced in the same period.
    """
    moves = (move for each in model.events if each.kind != EventKind.RESTART for move in each.moves)
    if not any(move.source in group_of and move.targets[0] not in group_of for move in moves):
        return np.zeros((len(paths), groups))
    falls = np.zeros((groups, len(paths), paths.shape[1] - 1))
    for compartment, group in group_of.items():
        falls[group] -= np.diff(paths[..., compartment])
    for column, each in enumerate(model.transitions, len(model.states)):
        for end, sign in (each.source, -1), (each.target, 1):
            if end is not None and end in group_of:
                falls[group_of[end]] += sign * paths[:, 1:, column]
    return np.asarray(np.maximum(falls, 0).sum(axis=2).T)


def find_roles(linear: Linearisation) -> Roles | None:
    """The roles, or None for a model in which nothing spreads.

    With `model.infected`, R0 still takes in the rest of any cycle that those compartments are on.
    """
    model, graph = linear.model, SpreadGraph(linear)
    cycles, given = graph.cycles(), graph.mask(list(model.infected))
    if not cycles and not given.any():
        return None
    infected = np.any(
        [given, *([cycle for cycle in cycles if (cycle & given).any()] or cycles)], axis=0
    )
    warnings: list[str] = []
    if not given.any():
        more, warnings = dead_ends(linear, graph, infected)
        warnings += _warnings_about_cycles(graph, cycles)
        infected |= more
    infections = _infections(graph, infected)
    entered = graph.mask([model.transitions[k].target or 0 for k in infections])
    people = infected & (entered | closure(graph.moves)[entered].any(axis=0))
    people = given if given.any() else people
    groups = [each.members for each in graph.populations if people[each.members].any()]
    populations = {
        model.compartments[group[0]]: [i for i in group if people[i]] for group in groups
    }
    counted = people
    if len(groups) > 1 and not given.any():
        vectors, ambiguity = _vectors(linear, graph, groups, infections, people)
        counted, warnings = people & ~vectors, warnings + ambiguity
    return Roles(
        infected=np.flatnonzero(infected).tolist(),
        infections=infections,
        origins=_origins(model, infections, graph.spontaneous_moves),
        people=np.flatnonzero(people).tolist(),
        counted=np.flatnonzero(counted).tolist(),
        populations=populations if len(groups) > 1 else {},
        warnings=warnings,
    )


def _warnings_about_cycles(graph: SpreadGraph, cycles: list[Mask]) -> list[str]:
    """A warning if more than one thing may spread, as fear or the uptake of a vaccine can."""
    homes = [graph.population_of(int(cycle.argmax()))[0] for cycle in cycles]
    share_a_population = len(set(homes)) < len(homes) and not graph.model.spec.variants
    on_cycles = np.any(cycles, axis=0)
    is_left = graph.model.stoichiometry.min(axis=0) < 0
    distinct_causes = {graph.causes[each.transition].tobytes() for each in graph.spreading}
    is_for_life = len(distinct_causes) > 1 and (on_cycles & ~is_left).any()
    if not (share_a_population or is_for_life):
        return []
    names = listing(graph.model.compartments[index] for index in np.flatnonzero(on_cycles))
    return [
        f"More than one thing may spread in this model, and all of {names} count as infected. To "
        "settle it, list the infected compartments under `model.infected`."
    ]


def _infections(graph: SpreadGraph, infected: Mask) -> list[int]:
    """The transitions that make new cases.

    An inflow is one if it adds to hosts, as imported cases and infected births do. Shedding into a
    reservoir, and growth within it, are not.
    """
    found = []
    for k, each in enumerate(graph.model.transitions):
        if each.target is None or not infected[each.target]:
            continue
        if each.source is not None:
            is_new = not infected[each.source]
        else:
            members = graph.population_of(each.target)
            is_new = not graph.spreading or any(
                contact.source in members for contact in graph.contacts
            )
        if is_new:
            found.append(k)
    return found


def _vectors(
    linear: Linearisation,
    graph: SpreadGraph,
    groups: list[list[int]],
    infections: list[int],
    people: Mask,
) -> tuple[Mask, list[str]]:
    """The compartments of any short-lived population that only another population infects."""
    model = linear.model

    def death_rate(group: list[int]) -> float:
        """The death rate of a population's susceptible, or 0 if the model has none of them."""
        members = [index for index in group if graph.susceptible[index]]
        state = np.where(graph.mask(members), np.maximum(linear.initial, 1), linear.initial)
        deaths = [each.source in members and each.target is None for each in model.transitions]
        return float(linear.at(state)[0][deaths].sum() / state[members].sum()) if members else 0.0

    def is_infected_by_others(group: list[int]) -> bool:
        entries = [k for k in infections if model.transitions[k].target in group]
        # Infected births alone do not make a vector infect itself.
        contacts = [k for k in entries if model.transitions[k].source is not None]
        causes = graph.causes_of(contacts or entries)
        return bool((causes & people).any() and not causes[group].any())

    slowest = min(map(death_rate, groups))
    crossed = list(filter(is_infected_by_others, groups))
    vectors = [
        group for group in crossed if death_rate(group) > max(VECTOR_TURNOVER * slowest, 1 / 365)
    ]
    hosts, warnings = [group for group in groups if group not in vectors], []
    if len(hosts) > 1 and any(group in crossed for group in hosts):
        names = listing(model.compartments[group[0]] for group in hosts)
        warnings.append(
            f"The peak and the final size add up the populations of {names}, which may be of different "
            "species. To settle it, list the compartments to count under `model.infected`."
        )
    return graph.mask([index for group in vectors for index in group]), warnings


def _origins(model: Model, infections: list[int], moves: Mask) -> dict[int, int]:
    ends = [(model.transitions[k].source, model.transitions[k].target) for k in infections]
    pairs = [
        (source, target) for source, target in ends if source is not None and target is not None
    ]
    onward = moves.copy()
    onward[[source for source, _ in pairs]] = False
    after, origins = closure(onward), dict[int, int]()
    for source, target in pairs:
        for compartment in (target, *np.flatnonzero(after[target]).tolist()):
            origins.setdefault(compartment, source)
    return {later: first for later, first in origins.items() if later not in origins.values()}

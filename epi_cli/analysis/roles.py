"""Which compartments are infected and which transitions are infections, from what the rates do.

A *contact* is a transition that has a source and a cause (see `causes`). It *spreads* if those whom
it moves go on to cause it in turn. Draw an arrow from each cause of such a contact to its target, and
one along every move except those that leave the susceptible. The infected compartments lie on the
cycles of that graph. To those are added the cases who infect nobody, such as traced contacts.
"""

from dataclasses import dataclass

import numpy as np

from epi_cli.analysis.causes import find_causes
from epi_cli.analysis.linearisation import Linearisation
from epi_cli.analysis.populations import closure, populations_of
from epi_cli.arrays import Floats, Mask
from epi_cli.errors import listing
from epi_cli.model.structure import Model
from epi_cli.spec.tree import names_in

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
    doubts: list[str]


def cases(model: Model, people: list[int], paths: Floats) -> Floats:
    """For each path, how many were ever in these compartments: those still there, and the leavers."""
    exits = [
        len(model.compartments) + index
        for index, each in enumerate(model.transitions)
        if each.source in people and each.target not in people
    ]
    return np.asarray(paths[:, -1, people].sum(axis=1) + paths[..., exits].sum(axis=(1, 2)))


class _Graph:
    """A model's transitions as arrows between compartments. Sets of compartments are masks."""

    def __init__(self, linear: Linearisation) -> None:
        self.model, self.causes = linear.model, find_causes(linear)
        self.size = len(self.model.compartments)
        self.contacts: list[tuple[int, int, int]] = []
        """The number, source and target of each."""
        self.inflows: list[tuple[int, int]] = []
        """The number and target of each inflow that has a cause, such as births or shedding."""
        self.plain_moves, self.moves = np.zeros((2, self.size, self.size), dtype=bool)
        for k, each in enumerate(self.model.transitions):
            has_cause = bool(self.causes[k].any())
            if each.source is not None and each.target is not None:
                self.moves[each.source, each.target] = True
                self.plain_moves[each.source, each.target] |= not has_cause
                if has_cause:
                    self.contacts.append((k, each.source, each.target))
            elif each.target is not None and has_cause:
                self.inflows.append((k, each.target))
        self.is_infectious = self.causes[[k for k, _, _ in self.contacts]].any(axis=0)
        # Births follow the whole population, and so the susceptible too. Shedding does not.
        exposed = self.mask([source for _, source, _ in self.contacts]) & ~self.is_infectious
        self.inflows = [(k, to) for k, to in self.inflows if not (self.causes[k] & exposed).any()]
        self.spreading = self._spreading()
        sources, targets = ([each[i] for each in self.spreading] for i in (1, 2))
        self.susceptible = self.mask(sources) & ~self.mask(targets) & ~self.is_infectious

    def mask(self, compartments: list[int]) -> Mask:
        return np.isin(range(self.size), compartments)

    def _with_causes(self, moves: Mask, ends: list[tuple[int, int]]) -> Mask:
        arrows = moves.copy()
        for k, target in (*ends, *self.inflows):
            arrows[self.causes[k], target] = True
        return arrows

    def _spreading(self) -> list[tuple[int, int, int]]:
        ends, reach = [(k, target) for k, _, target in self.contacts], {}
        for source in {source for _, source, _ in self.contacts}:
            moves = self.plain_moves & ~self.mask([source])[:, None]
            reach[source] = closure(self._with_causes(moves, ends))
        return [
            (k, source, target)
            for k, source, target in self.contacts
            if ((reach[source][target] | self.mask([target])) & self.causes[k]).any()
        ]

    def cycles(self) -> list[Mask]:
        """For each way of spreading, the compartments on its cycles."""
        ends = [(k, target) for k, _, target in self.spreading]
        reach = closure(self._with_causes(self.moves & ~self.susceptible[:, None], ends))
        # Tracing that grows with those traced has a cycle too, but moves people who are infected already.
        is_on_cycle = np.diagonal(reach)
        ends = [(k, to) for k, source, to in self.spreading if not is_on_cycle[source]] or ends
        names = self.model.compartments
        # Births spread too, but count only in a model where nobody's moves depend on anyone else.
        if not any(
            each.source is not None and {*names_in(each.rate)} & {*names} - {names[each.source]}
            for each in self.model.transitions
        ):
            ends = ends or self.inflows
        return [cycle for _, target in ends if (cycle := reach[target] & reach.T[target]).any()]

    def onward(self, starts: Mask, moves: Mask, barred: Mask) -> Mask:
        """Where moves lead from some compartments, without passing through the barred ones."""
        first = moves[starts].any(axis=0)
        return np.asarray(first | closure(moves & ~barred[:, None])[first].any(axis=0))

    def dead_ends(self, infected: Mask) -> tuple[Mask, list[str]]:
        """The compartments of cases who infect nobody, and doubts about any that may be such.

        Those whom the infected move out of the susceptible are cases if they end up where the
        infected do, and are not if they simply return.
        """
        found, doubts = np.zeros(self.size, dtype=bool), []
        later = self.onward(infected, self.moves, self.susceptible) & ~infected
        for k, source, target in self.contacts:
            is_exposure = self.susceptible[source] and (self.causes[k] & infected).any()
            if not is_exposure or infected[target] or self.susceptible[target]:
                continue
            start = self.mask([source])
            elsewhere = start | self.onward(start, self.plain_moves, infected)
            ends = later | elsewhere | infected | self.susceptible
            chain = (
                self.mask([target]) | self.onward(self.mask([target]), self.moves, ends)
            ) & ~ends
            chain &= not ends[target]
            exits = np.asarray(self.moves[chain].any(axis=0))
            joins = later & ~elsewhere
            if (exits & joins).any() and not exits[source]:
                found |= chain & closure(self.moves)[:, joins].any(axis=1)
            elif not (exits[source] and not self.moves[infected, source].any()):
                doubts.append(
                    f"It is unclear whether {self.model.transition_names[k]} infects those whom it "
                    f"moves to {self.model.compartments[target]}. They are not counted as cases. To "
                    "settle it, list the infected compartments under `model.infected`."
                )
        return found, doubts


def find_roles(linear: Linearisation) -> Roles | None:
    """The roles, or None for a model in which nothing spreads.

    With `model.infected`, R0 still takes in the rest of any cycle that those compartments are on.
    """
    model, graph = linear.model, _Graph(linear)
    cycles, given = graph.cycles(), graph.mask(list(model.infected))
    if not cycles and not given.any():
        return None
    infected = np.any([given, *([own for own in cycles if (own & given).any()] or cycles)], axis=0)
    doubts: list[str] = []
    if not given.any():
        dead_ends, doubts = graph.dead_ends(infected)
        infected |= dead_ends
    infections = _infections(graph, infected, cycles_of_births=not graph.spreading)
    entered = graph.mask([model.transitions[k].target or 0 for k in infections])
    people = infected & (entered | closure(graph.moves)[entered].any(axis=0))
    people = given if given.any() else people
    groups = [each.members for each in populations_of(model) if people[each.members].any()]
    populations = {model.compartments[own[0]]: [i for i in own if people[i]] for own in groups}
    counted = people
    if len(groups) > 1 and not given.any():
        vectors, doubt = _vectors(linear, graph, groups, people)
        counted, doubts = people & ~vectors, doubts + doubt
    return Roles(
        infected=np.flatnonzero(infected).tolist(),
        infections=infections,
        origins=_origins(model, infections, graph.plain_moves),
        people=np.flatnonzero(people).tolist(),
        counted=np.flatnonzero(counted).tolist(),
        populations=populations if len(groups) > 1 else {},
        doubts=doubts,
    )


def _infections(graph: _Graph, infected: Mask, cycles_of_births: bool) -> list[int]:
    """The transitions that make new cases. An inflow that has a cause, such as shedding, is none.

    That is so unless it makes more of its own kind, as births of the infected do.
    """
    reach = closure(graph.moves) | np.eye(graph.size, dtype=bool)
    found = []
    for k, each in enumerate(graph.model.transitions):
        if each.target is None or not infected[each.target]:
            continue
        if each.source is not None:
            is_new = not infected[each.source]
        else:
            causes = graph.causes[k]
            is_new = (
                cycles_of_births or not causes.any() or bool((reach[each.target] & causes).any())
            )
        if is_new:
            found.append(k)
    return found


def _vectors(
    linear: Linearisation, graph: _Graph, groups: list[list[int]], people: Mask
) -> tuple[Mask, list[str]]:
    """The compartments of any short-lived population that only another population infects."""
    model = linear.model
    rates = linear.at(linear.initial)[0]

    def death_rate(group: list[int]) -> float:
        deaths = [
            k
            for k, each in enumerate(model.transitions)
            if each.source in group and each.target is None
        ]
        return float(rates[deaths].sum() / max(linear.initial[group].sum(), 1e-300))

    def is_infected_by_others(group: list[int]) -> bool:
        contacts = [k for k, source, _ in graph.spreading if source in group]
        causes = np.asarray(graph.causes[contacts].any(axis=0))
        return bool((causes & people).any() and not causes[group].any())

    slowest = min(map(death_rate, groups))
    crossed = list(filter(is_infected_by_others, groups))
    vectors = [
        group for group in crossed if death_rate(group) > max(VECTOR_TURNOVER * slowest, 1 / 365)
    ]
    doubts = []
    if len(crossed) > 1 and not vectors:
        names = listing(model.compartments[group[0]] for group in crossed)
        doubts.append(
            f"The peak and the final size add up the populations of {names}, none of which infects "
            "itself. If one is a vector, list the others' infected compartments under `model.infected`."
        )
    return graph.mask([index for group in vectors for index in group]), doubts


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

"""Cases who infect nobody: traced contacts in quarantine, or people infected by animals.

They are on no cycle, and in the graph they look just like people who are vaccinated in response to
cases. So they count as cases only on further evidence, and otherwise draw a warning.
"""

import numpy as np

from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.populations import closure
from epi_cli.analysis.theory.spread import Contact, SpreadGraph
from epi_cli.arrays import Mask


def dead_ends(linear: Linearisation, graph: SpreadGraph, infected: Mask) -> tuple[Mask, list[str]]:
    """The compartments of such cases, and a warning for each contact that may or may not make some."""
    model, found, warnings = graph.model, np.zeros(graph.size, dtype=bool), []
    later = graph.onward(infected, graph.moves, graph.susceptible) & ~infected
    exposures = [
        each
        for each in graph.contacts
        if (graph.causes[each.transition] & infected).any()
        and (graph.susceptible[each.source] or not (infected | later)[each.source])
        and not (infected | graph.susceptible)[each.target]
    ]
    chains = {each: _chain(graph, each, infected, later) for each in exposures}
    # Those who simply return were never infected, unless that is what the infected do too.
    released = [
        each
        for each in exposures
        if graph.moves[chains[each], each.source].any()
        and infected[graph.population_of(each.source)].any()
        and not graph.moves[infected, each.source].any()
    ]
    for each in exposures:
        if each in released:
            continue
        is_traced = any(other.source == each.source for other in released)
        cases = _cases_along(linear, graph, each, chains[each], infected, later, is_traced)
        found |= cases
        if not cases.any():
            warnings.append(
                f"It is unclear whether {model.transition_names[each.transition]} infects those whom it "
                f"moves to {model.compartments[each.target]}. They are not counted as cases. To settle "
                "it, list the infected compartments under `model.infected`."
            )
    return found, warnings


def _reached_without_infection(graph: SpreadGraph, source: int, infected: Mask) -> Mask:
    start = graph.mask([source])
    return start | graph.onward(start, graph.plain_moves, infected)


def _chain(graph: SpreadGraph, contact: Contact, infected: Mask, later: Mask) -> Mask:
    """The compartments that only this contact's people pass through."""
    shared = (
        later
        | infected
        | graph.susceptible
        | _reached_without_infection(graph, contact.source, infected)
    )
    target = graph.mask([contact.target]) & ~shared
    return (target | graph.onward(target, graph.moves, shared)) & ~shared


def _cases_along(
    linear: Linearisation,
    graph: SpreadGraph,
    contact: Contact,
    chain: Mask,
    infected: Mask,
    later: Mask,
    is_traced: bool,
) -> Mask:
    """The part of a contact's chain that holds cases, which is empty without evidence.

    In a population with no infected of its own, the evidence is that they recover or die. Otherwise
    they must end up where the infected do. They must also join them while still ill, or leave at the
    same rate as some of the infected, or have fellows who are traced and released.
    """
    exits = np.asarray(graph.moves[chain].any(axis=0))
    if exits[contact.source] and infected[graph.population_of(contact.source)].any():
        return np.zeros_like(chain)
    if not infected[graph.population_of(contact.source)].any():
        is_ill = graph.moves[:, chain].any(axis=1) & ~graph.moves[:, contact.source]
        return np.asarray(chain & is_ill)
    joins = later & ~_reached_without_infection(graph, contact.source, infected)
    joins_while_ill = graph.moves[np.ix_(exits & joins, joins)].any()
    mixed = np.full(graph.size, max(linear.initial.sum(), 1.0) / graph.size)
    leaving = np.maximum(-graph.model.stoichiometry.T, 0) @ linear.at(mixed)[0]
    has_same_sojourn = np.isclose(
        leaving[infected], leaving[contact.target], rtol=1e-9, atol=0
    ).any()
    if not (joins_while_ill or has_same_sojourn or is_traced):
        return np.zeros_like(chain)
    return np.asarray(chain & closure(graph.moves)[:, joins].any(axis=1))

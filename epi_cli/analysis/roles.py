"""Which compartments are infected and which transitions are infections, read off the rates.

A *contact* is a transition whose rate rises with some compartment other than its source. Draw an
arrow from that compartment to the contact's target, and one along every other transition except
those that leave the susceptible. The infected compartments lie on the cycles through a contact.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epi_cli.analysis.linearisation import Linearisation
from epi_cli.arrays import Floats
from epi_cli.model.structure import Model
from epi_cli.spec.tree import names_in

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Roles:
    infected: list[int]
    infections: list[int]
    origins: dict[int, int]
    """For each compartment that only infection leads to, the susceptible one that it starts from."""
    people: list[int]
    """The infected compartments that individuals move into, which leaves out a reservoir."""


def cases(model: Model, people: list[int], paths: Floats) -> Floats:
    """For each path, how many were ever in these compartments: those still there, and the leavers."""
    exits = [
        len(model.compartments) + index
        for index, each in enumerate(model.transitions)
        if each.source in people and each.target not in people
    ]
    return np.asarray(paths[:, -1, people].sum(axis=1) + paths[..., exits].sum(axis=(1, 2)))


def _closure(arrows: Mask) -> Mask:
    """Whether one or more arrows lead from each compartment to each other."""
    reach = arrows.copy()
    for middle in range(len(reach)):
        reach |= reach[:, [middle]] & reach[[middle]]
    return reach


def _contacts(linear: Linearisation) -> Mask:
    """Whether each transition's rate rises, at some time, with each compartment but its source."""
    model, size = linear.model, len(linear.model.compartments)
    state = max(linear.initial.sum(), 1.0) / size * np.linspace(0.3, 0.6, size)
    times = [0.0, *linear.system.rates.breaks[:100], *np.linspace(0, model.timeline.duration, 7)]
    rises = np.any([linear.at(state, time)[1] > 0 for time in times], axis=0)
    for row, transition in zip(rises, model.transitions, strict=True):
        if transition.source is not None:
            row[transition.source] = False
        row &= transition.target is not None
    return np.asarray(rises)


def find_roles(linear: Linearisation) -> Roles | None:
    """The roles, or None for a model in which nothing spreads."""
    names = linear.model.compartments
    transitions, contacts = linear.model.transitions, _contacts(linear)
    size, is_contact = contacts.shape[1], np.asarray(contacts.any(axis=1))
    between = [
        each
        for each, flag in zip(transitions, is_contact, strict=True)
        if flag and each.source is not None
    ]
    susceptible = {each.source for each in between} - {each.target for each in between}
    moves, arrows = np.zeros((2, size, size), dtype=bool)
    for transition, causes in zip(transitions, contacts, strict=True):
        if causes.any():
            arrows[causes, transition.target] = True
        elif transition.source is not None and transition.target is not None:
            moves[transition.source, transition.target] = True
            arrows[transition.source, transition.target] |= transition.source not in susceptible
    reach = _closure(arrows)
    spreading = [
        k
        for k in range(len(transitions))
        if (reach[transitions[k].target or 0] & contacts[k]).any()
    ]
    # Births in proportion to the population spread too, but count only in a model without contacts.
    if any(
        each.source is not None and {*names_in(each.rate)} & {*names} - {names[each.source]}
        for each in transitions
    ):
        spreading = [k for k in spreading if transitions[k].source is not None]
    if not spreading:
        return None
    infected = np.any([(reach & reach.T)[transitions[k].target] for k in spreading], axis=0)
    infections = [
        k
        for k, each in enumerate(transitions)
        if each.target is not None
        and infected[each.target]
        and (
            not infected[each.source]
            if each.source is not None
            else k in spreading or not is_contact[k]
        )
    ]
    entered = [transitions[k].target or 0 for k in infections]
    people = infected & (np.isin(range(size), entered) | _closure(moves)[entered].any(axis=0))
    origins = _origins(linear, infections, moves)
    return Roles(
        np.flatnonzero(infected).tolist(), infections, origins, np.flatnonzero(people).tolist()
    )


def _origins(linear: Linearisation, infections: list[int], moves: Mask) -> dict[int, int]:
    ends = [
        (linear.model.transitions[k].source, linear.model.transitions[k].target) for k in infections
    ]
    pairs = [
        (source, target) for source, target in ends if source is not None and target is not None
    ]
    onward = moves.copy()
    onward[[source for source, _ in pairs]] = False
    after, origins = _closure(onward), dict[int, int]()
    for source, target in pairs:
        for compartment in (target, *np.flatnonzero(after[target]).tolist()):
            origins.setdefault(compartment, source)
    return {later: first for later, first in origins.items() if later not in origins.values()}

"""How an infection spreads through a model's compartments, as a graph.

A *contact* is a move between compartments that has a cause (see `causes`). It *spreads* if those whom
it moves go on to cause it in turn. Draw an arrow from each cause of such a contact to its target, and
one along every move except those that leave the susceptible. The infection lives on the cycles.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.analysis.theory.causes import find_causes
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.populations import closure, populations_of
from epi_cli.arrays import Mask
from epi_cli.spec.tree import names_in


class Contact(NamedTuple):
    transition: int
    source: int
    target: int


class SpreadGraph:
    """Sets of compartments are masks, and sets of moves are masks by source and target."""

    def __init__(self, linear: Linearisation) -> None:
        self.model, self.populations = linear.model, populations_of(linear.model)
        self.causes, is_spontaneous = find_causes(linear)
        self.size = len(self.model.compartments)
        self.contacts: list[Contact] = []
        self.moves = np.zeros((self.size, self.size), dtype=bool)
        self.plain_moves = self.moves.copy()
        """The moves that have no cause."""
        self.spontaneous_moves = self.moves.copy()
        """The moves that can happen without a cause, even if one speeds them up."""
        inflows = []
        for k, each in enumerate(self.model.transitions):
            has_cause = self.causes[k].any()
            if each.source is not None and each.target is not None:
                self.moves[each.source, each.target] = True
                # A contact at the rate 0, as of a variant that escapes no immunity, has no cause either.
                others = {*names_in(each.rate)} & {*self.model.compartments} - {
                    self.model.compartments[each.source]
                }
                is_plain = not has_cause and (is_spontaneous[k] or not others)
                self.plain_moves[each.source, each.target] |= is_plain
                self.spontaneous_moves[each.source, each.target] |= is_spontaneous[k] or is_plain
                if has_cause:
                    self.contacts.append(Contact(k, each.source, each.target))
            elif each.target is not None and has_cause:
                inflows.append((k, each.target))
        self.is_infectious = self.causes_of([each.transition for each in self.contacts])
        # Births follow the whole population, and so the susceptible too. Shedding does not.
        exposed = self.mask([each.source for each in self.contacts]) & ~self.is_infectious
        self.inflows = [
            (k, target) for k, target in inflows if not (self.causes[k] & exposed).any()
        ]
        """The number and target of each inflow that the infected cause, such as shedding."""
        self.spreading = self._spreading()
        self.susceptible = self._susceptible()

    def mask(self, compartments: list[int]) -> Mask:
        return np.isin(range(self.size), compartments)

    def causes_of(self, transitions: list[int]) -> Mask:
        return np.asarray(self.causes[transitions].any(axis=0))

    def population_of(self, compartment: int) -> list[int]:
        return next(each.members for each in self.populations if compartment in each.members)

    def onward(self, starts: Mask, moves: Mask, barred: Mask) -> Mask:
        """Where moves lead from some compartments, without passing through the barred ones."""
        first = moves[starts].any(axis=0)
        return np.asarray(first | closure(moves & ~barred[:, None])[first].any(axis=0))

    def _with_causes(self, moves: Mask, contacts: list[Contact]) -> Mask:
        arrows = moves.copy()
        for k, target in [(each.transition, each.target) for each in contacts] + self.inflows:
            arrows[self.causes[k], target] = True
        return arrows

    def _spreading(self) -> list[Contact]:
        reach = {
            source: closure(
                self._with_causes(
                    self.spontaneous_moves & ~self.mask([source])[:, None], self.contacts
                )
            )
            for source in {each.source for each in self.contacts}
        }
        return [
            each
            for each in self.contacts
            if (
                (reach[each.source][each.target] | self.mask([each.target]))
                & self.causes[each.transition]
            ).any()
        ]

    def _susceptible(self) -> Mask:
        """The sources of spreading contacts, less those who are infected already.

        The latent and the relapsing can be reinfected too. But only infection leads to them, and they
        fall ill by themselves.
        """
        sources = self.mask([each.source for each in self.spreading])
        entered = self.mask([each.target for each in self.spreading]) | self.is_infectious
        firsts = self.mask([each.members[0] for each in self.populations]) | ~self.moves.any(axis=0)
        is_naive = firsts | self.onward(firsts, self.plain_moves, entered)
        leads_to_illness = entered | closure(self.spontaneous_moves & ~sources[:, None])[
            :, entered
        ].any(axis=1)
        falls_ill = self.spontaneous_moves[:, leads_to_illness].any(axis=1)
        return np.asarray(sources & ~entered & (is_naive | ~falls_ill))

    def cycles(self) -> list[Mask]:
        """For each separate way of spreading, the compartments on its cycles."""
        reach = closure(self._with_causes(self.moves & ~self.susceptible[:, None], self.spreading))
        # Tracing that grows with those traced has a cycle too, but moves people who are infected already.
        fresh = [each for each in self.spreading if not reach[each.source, each.source]]
        targets = [each.target for each in fresh or self.spreading]
        # Births spread too, but count only in a model where nobody's moves depend on anyone else.
        names = self.model.compartments
        if not targets and not any(
            each.source is not None and {*names_in(each.rate)} & {*names} - {names[each.source]}
            for each in self.model.transitions
        ):
            targets = [target for _, target in self.inflows]
        distinct = {cycle.tobytes(): cycle for cycle in (reach[at] & reach.T[at] for at in targets)}
        return [cycle for cycle in distinct.values() if cycle.any()]

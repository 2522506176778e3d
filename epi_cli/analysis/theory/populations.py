"""Populations: the sets of compartments between which individuals move, such as hosts and vectors."""

from dataclasses import dataclass

import numpy as np

from epi_cli.arrays import Mask
from epi_cli.model.structure import Model


@dataclass(frozen=True)
class Population:
    members: list[int]
    """Its compartments."""
    is_closed: bool
    """Whether nobody enters or leaves it."""


def closure(arrows: Mask) -> Mask:
    """Whether one or more arrows lead from each compartment to each other."""
    reach = arrows.copy()
    for middle in range(len(reach)):
        reach |= reach[:, [middle]] & reach[[middle]]
    return reach


def populations_of(model: Model) -> list[Population]:
    """The model's separate populations, in the order of their first compartments."""
    links, is_open = np.eye(len(model.compartments), dtype=bool), set()
    for each in model.transitions:
        if each.source is None or each.target is None:
            is_open |= {each.source, each.target}
        else:
            links[each.source, each.target] = links[each.target, each.source] = True
    groups = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in closure(links))
    return [Population(list(group), not is_open & set(group)) for group in groups]

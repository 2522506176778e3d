"""`N` in a model whose people move between strata."""

from collections.abc import Callable

from epi_cli.model.strata.families import Families
from epi_cli.spec.broadcasting import summed
from epi_cli.spec.schema.model import ModelSpec
from epi_cli.spec.tree import Node, apply, total, without_empty_divisors


def residents(
    population: Node, model: ModelSpec, families: Families, compartment: Callable[[str], Node]
) -> Node | None:
    """The population, shared among its strata as the people are now. None if nobody leaves theirs.

    Its total over the dimensions of travel and ageing stays as given, as it does without those.
    """
    transitions = model.transitions.values()
    travelled = {families.dimension_of_move(each) for each in transitions if each.is_move}
    others = tuple(dim for dim in population.dims if dim not in travelled)
    people = list(map(compartment, linked_to_first(model)))
    placed = [each for each in people if set(population.dims) <= set(each.dims)]
    if others == population.dims or not placed:
        return None
    present = total([summed(each, population.dims) for each in placed])
    keeps_its_people = len(placed) == len(people) and all(
        each.source and each.target for each in transitions
    )
    if keeps_its_people:  # The factor below is 1, and would tie each stratum's rates to all others.
        return present
    factor = apply("/", summed(population, others), summed(present, others))
    return apply("*", present, without_empty_divisors(factor))


def linked_to_first(model: ModelSpec) -> list[str]:
    """The compartments that flows join to the first: the people, and not a vector or a tally."""
    people = {model.compartments[0]}
    links = [
        {each.source, each.target}
        for each in model.transitions.values()
        if each.source and each.target
    ]
    for _ in model.compartments:
        people |= {end for link in links if link & people for end in link}
    return [name for name in model.compartments if name in people]

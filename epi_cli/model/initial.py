"""The population, and the counts at the start."""

import numpy as np

from epi_cli.arrays import Floats, first_flagged
from epi_cli.errors import InputError, quoted
from epi_cli.model.resolving.scope import Scope
from epi_cli.model.strata.indexing import refuse_leftover
from epi_cli.model.strata.inputs import at_start
from epi_cli.spec.broadcasting import elements, spread, summed
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dims, dimension_names, strata_of
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.fields import as_list
from epi_cli.spec.schema.model import ModelSpec
from epi_cli.spec.tree import Node, Number, apply, is_number, total


def population_at_start(scope: Scope) -> Node | None:
    """N at time 0, as plain numbers with the dimensions of the first compartment."""
    given = scope.spec.population
    if given is None:
        return None
    first, family = next(iter(scope.families.compartments.items()))
    with at_key("population"):
        population = at_start(scope.given_population)
        if not is_number(population):
            raise InputError(
                "this cannot depend on the state, or on anything that is estimated.",
                "Use numbers and inputs. For the people now present, add up the compartments.",
            )
        refuse_leftover(population, family.dims, first)
        if lacking := [dim for dim in family.dims if dim not in population.dims]:
            name, label = lacking[0].name, lacking[0].labels[0]
            raise InputError(
                f"this does not say how the people divide by {dimension_names(lacking)}.",
                f"Name an input or a parameter that has `by: {name}`. To put everyone in one stratum, "
                f'multiply by ({name} == "{label}").',
            )
        for name in scope.copies.names_behind([str(given)]) & scope.inputs.keys():
            if place := scope.inputs[name].negative_at:
                raise InputError("a number of people is negative.", "Correct it.", place=place)
        sizes = np.atleast_1d(evaluate(population))
        if not (sizes.min() >= 0 and sizes.sum() > 0):
            raise InputError("this must be above 0, and nowhere negative.", "Check what it uses.")
    return population


def initial_counts(scope: Scope, population: Node | None) -> tuple[Node, ...]:
    """Each compartment's count in each of its strata."""
    families = scope.families.compartments
    counts: dict[str, Node] = {}
    for name, text in scope.spec.initial.items():
        with at_key("initial", name):
            dims = scope.families.compartment(name).dims
            count = scope.read_at_start(text)
            refuse_leftover(count, dims, name)
            if is_number(count) and evaluate(count).min() < 0:
                raise InputError(f"{quoted(text)} is negative.", "A count is 0 or more.")
        counts[name] = spread(count, dims)
    if population is not None:
        # A compartment that lacks a dimension of the first, as a vector does, is no part of N.
        dims, first = population.dims, next(iter(families))
        reservoirs = _reservoirs(scope.copies.written.model)
        apart = {copy for name in reservoirs for copy in scope.copies.of(name)}
        people = [
            count
            for name, count in counts.items()
            if {*dims} <= {*count.dims} and name not in apart
        ]
        named = total([summed(count, dims) for count in people])
        remainder = apply("-", population, named)
        if is_number(named):
            _check_total(scope, evaluate(spread(named, dims)), evaluate(population), dims)
            remainder = apply("max", remainder, Number(0.0))
        counts.setdefault(first, remainder)
    return tuple(
        count
        for name, family in families.items()
        for count in elements(counts.get(name, Number(0.0)), family.dims)
    )


def endemic_compartments(scope: Scope, has_delayed_rates: bool) -> tuple[int, ...]:
    """The infected compartments, less those of any variant that is introduced later."""
    copies, spec = scope.copies, scope.spec
    later = [name for name, variant in spec.variants.items() if variant.introduced is not None]
    names = {copy for name in copies.contagion.infected for copy in copies.of(name)}
    names -= {copy for variant in later for copy in copies.of_variant(variant)}
    with at_key("initial"):
        if has_delayed_rates:
            raise InputError(
                "an endemic state needs rates that follow from the state alone, so it takes no "
                "delayed(...) in them.",
                "Write the delay with `model.stages`.",
            )
        if not names:
            raise InputError(
                "the rates do not show who is infected at the start.",
                "List those compartments under `model.infected`.",
            )
        if spec.population is None and not spec.initial:
            raise InputError("nobody is there to be infected.", "Add `population: ...`.")
    families = map(scope.families.compartment, names)
    return tuple(sorted(int(at) for family in families for at in family.members(family.dims)))


def _reservoirs(model: ModelSpec) -> set[str]:
    """The compartments that fill from nowhere and lead to no other, as with bacteria in water."""
    transitions = model.transitions.values()
    filled = {each.target for each in transitions if each.target and not each.sources}
    for each in transitions:
        if each.sources and each.target:
            filled -= {*as_list(each.sources), each.target}
    return filled - {model.compartments[0]}


def _check_total(scope: Scope, named: Floats, sizes: Floats, dims: Dims) -> None:
    model, named, sizes = scope.spec.model, np.atleast_1d(named), np.atleast_1d(sizes)
    first = model.compartments[0]

    def counts_in(stratum: int) -> str:
        where = f" for {', '.join(strata_of(dims)[stratum])}" if dims else ""
        return f"the counts{where} add up to {named[stratum]:g}"

    if (stratum := first_flagged(named > sizes * (1 + 1e-12))) is not None:
        raise InputError(
            f"{counts_in(stratum)}, more than the population of {sizes[stratum]:g}.",
            f"Lower them, or leave out {first} so that it takes the remainder.",
            key=("initial",),
        )
    is_closed = all(each.source and each.target for each in model.transitions.values())
    stratum = first_flagged(named < sizes - 1e-6)
    if is_closed and first in scope.spec.initial and stratum is not None:
        raise InputError(
            f"{counts_in(stratum)}, but the population is {sizes[stratum]:g}.",
            f"Give numbers of people, and leave out {first} to have it take the remainder.",
            key=("initial",),
        )

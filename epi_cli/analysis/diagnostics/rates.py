"""Rates that are written in other units than events per day, or for another number of people."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.model.priors.estimated import draw_from_priors
from epi_cli.model.strata.residents import linked_to_first
from epi_cli.model.structure import Model, Transition
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.evaluate import Variables, evaluate
from epi_cli.spec.tree import Call, names_in, walk, whole_array

DRAWS = 50
LEAST_PLAIN_FLOW = 10.0
"""No rate per person is this high, so from here on a constant rate is a number of people a day."""
MOST_INFECTIONS = 20.0
"""No case infects more people than this in a day."""
MOST_GROWTH = 1.25


def refuse_wrong_units(model: Model) -> None:
    """Refuse a rate per person under `rate`, and infection that is not divided by the population."""
    firsts = {base_name(each.name): each for each in reversed(model.transitions)}
    families = set(map(base_name, model.compartments))
    for name, transition in firsts.items():
        if transition.source is None:
            continue
        source = base_name(model.compartments[transition.source])
        behind = model.copies.names_behind([model.spec.model.transitions[name].rate], False)
        read = families.intersection(map(base_name, names_in(whole_array(transition.rate))))
        if source not in read and (not read or "N" in behind) and not behind & {*model.inputs}:
            if not _subtracts_target(model, transition):
                _refuse_rate_per_person(model, transition, source)
        elif source in read and len(read) > 1 and "N" not in behind:
            _refuse_undivided(model, transition, source)


def refuse_outgrown_population(model: Model, means: Floats) -> None:
    """Refuse a constant N in the rates, if there are far more people. `means` is (times, variables)."""
    spec, copies = model.spec, model.copies
    behind = copies.names_behind([str(spec.population)]) if model.population else {"t"}
    is_constant = not behind & {"t", *map(base_name, model.compartments), *model.knots} and not any(
        model.inputs[name].schedule for name in behind & {*model.inputs}
    )
    if is_constant and "N" in copies.names_behind(
        each.rate for each in spec.model.transitions.values()
    ):
        people = linked_to_first(spec.model)
        columns = [at for at, name in enumerate(model.compartments) if base_name(name) in people]
        most = means[:, columns].sum(axis=1).max()
        if most > MOST_GROWTH * (model.population or 0):
            raise InputError(
                f"the model comes to hold {most:,.0f} people, but N stays at {model.population:,.0f}.",
                f"For the people there are, write ({' + '.join(people)}) in place of N in the rates. For "
                "that constant, write a parameter of your own.",
                key=("population",),
            )


def _subtracts_target(model: Model, transition: Transition) -> bool:
    """Whether the rate counts its source as what the others leave, as N - I - R does for S."""
    return transition.target is not None and any(
        isinstance(node, Call)
        and node.function == "-"
        and model.compartments[transition.target] in names_in(node.arguments[-1])
        for node in walk(transition.rate)
    )


def _rates_at(model: Model, transition: Transition, state: Floats) -> Floats:
    """The rate at the start in some state, for each of some draws from the priors."""
    rng = generator(0, Purpose.PRIOR)
    draws = draw_from_priors(model.estimated, DRAWS, rng).T if model.estimated else ()
    values = dict(zip(model.estimated_names, draws, strict=True))
    values |= dict(zip(model.compartments, state[:, None], strict=True))
    values |= dict.fromkeys(model.states[len(model.compartments) :], np.zeros(1))
    per_day = evaluate(transition.rate, Variables(values | {"t": np.zeros(1)}))
    return np.atleast_1d(per_day * model.timeline.days_in_unit(0))


def _refuse_rate_per_person(model: Model, transition: Transition, source: str) -> None:
    rate = float(np.median(_rates_at(model, transition, np.ones(len(model.compartments)))))
    if 0 < rate < LEAST_PLAIN_FLOW:
        text = model.spec.model.transitions[base_name(transition.name)].rate
        raise InputError(
            f"this does not depend on {source}, so it may be {rate:.3g} a {model.timeline.unit} for "
            f"each member of "
            f"{source}, or for all of them together.",
            "For each, write `per_person` in place of `rate`. For a constant flow, write "
            f'`rate: "min({text}, {source})"`.',
            key=transition.key,
        )


def _refuse_undivided(model: Model, transition: Transition, source: str) -> None:
    """With the whole population susceptible, see how many one more of each other kind would infect."""
    is_divided = any(
        isinstance(node, Call)
        and node.function == "/"
        and {*names_in(node.arguments[1])} & {*model.compartments}
        for node in walk(transition.rate)
    )
    if is_divided or not model.population:
        return
    is_source = np.array([base_name(name) == source for name in model.compartments])
    people = model.population / is_source.sum()
    with_cases, without = (
        _rates_at(model, transition, np.where(is_source, people, cases)) for cases in (1.0, 0.0)
    )
    infections = float(np.min(with_cases - without))
    if infections > max(MOST_INFECTIONS * model.timeline.unit_days, people / 1000):
        raise InputError(
            f"by this rate, one case among {people:,.0f} in {source} takes {infections:,.0f} of "
            f"them a {model.timeline.unit}.",
            f"Divide it by N, which makes that {infections / people:.3g}. If it is meant, write the "
            "parameter as a multiple of 1 / N.",
            key=transition.key,
        )

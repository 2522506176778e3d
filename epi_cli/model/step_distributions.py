"""The distribution of each transition's count in one step, given the state at the step's start."""

from dataclasses import replace

from epi_cli.errors import InputError, listing
from epi_cli.model.distribution import Distribution
from epi_cli.model.families import FAMILIES
from epi_cli.model.row_time import INSTANT, with_jumps_later
from epi_cli.model.structure import Model, total_name
from epi_cli.spec.tree import Name, Node, Number, apply, names_in, substitution, total


def count_name(transition: str) -> str:
    """The name, in these trees, of the count that an earlier transition has had in the same step."""
    return f"count of {transition}"


def _share(part: Node, whole: Node) -> Node:
    return apply("ifelse", part, apply("/", part, whole), Number(0.0))


def _chance(hazard: Node) -> Node:
    """1 - exp(-hazard), in a form that keeps its precision when the hazard is tiny."""
    half = apply("tanh", apply("/", hazard, Number(2.0)))
    return apply("/", apply("*", Number(2.0), half), apply("+", Number(1.0), half))


def step_distributions(model: Model, is_binomial: bool, dt: float) -> dict[str, Distribution]:
    """Each transition's distribution: the solver's, or one under `observe`, where its name is its mean.

    A multinomial split is written as one binomial after another.
    """
    means: dict[str, Node] = {}
    distributions: dict[str, Distribution] = {}
    for index, transition in enumerate(model.transitions):
        name, source = transition.name, transition.source
        if source is None or not is_binomial:
            means[name] = apply("*", transition.rate, Number(dt))
            distributions[name] = Distribution(FAMILIES["poisson"], (means[name],))
            continue
        members = Name(model.compartments[source])
        exits = [each for each in model.transitions if each.source == source]
        earlier = [each.name for each in model.transitions[:index] if each.source == source]
        leaving = total([each.rate for each in exits])
        chance = _chance(_share(apply("*", leaving, Number(dt)), members))
        means[name] = apply("*", members, apply("*", chance, _share(transition.rate, leaving)))
        left = apply("-", members, total([Name(count_name(other)) for other in earlier]))
        expected_left = apply("-", members, total([means[other] for other in earlier]))
        share = apply("min", _share(means[name], expected_left), Number(1.0))
        distributions[name] = Distribution(
            FAMILIES["binomial"], (left, apply("ifelse", members, share, Number(0.0)))
        )
        means[name] = apply("ifelse", members, means[name], Number(0.0))
    with_means = substitution(means)
    # These are read at a step's start, and not at its end.
    at_start = with_jumps_later(-2 * INSTANT)
    for name, distribution in model.observations.items():
        totals = set(map(total_name, means)) & set(names_in(*distribution.arguments))
        if name not in means or not distribution.family.is_discrete or totals:
            raise InputError(
                "here `observe` can only widen the distribution of a transition's count in one step.",
                f"Write `NAME: negbin(NAME, size)`, where NAME is one of {listing(means)}.",
                key=("observe", name),
            )
        distributions[name] = replace(
            distribution,
            arguments=tuple(with_means(at_start(tree)) for tree in distribution.arguments),
        )
    return distributions

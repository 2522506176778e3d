"""`random_walk(first_distribution, sd, mean=, reversion=, trend=, df=)`: a prior for a shape's knots.

`families/damped_step.py` has the formula of a step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.errors import InputError, quoted, suggest
from epi_cli.model.distribution import Distribution, check_arguments
from epi_cli.model.families.damped_step import DAMPED_STEP, NORMAL_DF
from epi_cli.model.families.walk_step import WALK_STEP
from epi_cli.model.priors.plain import first_priors, plain_priors, prior_argument
from epi_cli.model.reach import Reach
from epi_cli.model.resolving.scope import Scope
from epi_cli.spec.broadcasting import spread, written_out
from epi_cli.spec.dimensions import base_name, element_names
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import NAMED, PRECEDENCE, parse
from epi_cli.spec.tree import (
    Call,
    Name,
    Node,
    Number,
    Piecewise,
    is_number,
    names_in,
    rewriter,
    substituted,
    walk,
)


class _Option(NamedTuple):
    default: float
    is_valid: Callable[[Floats], Mask]
    requirement: str


_OPTIONS = {
    "mean": _Option(1.0, lambda x: x > 0, "above 0"),
    "reversion": _Option(0.0, lambda x: (x >= 0) & (x <= 1), "from 0 to 1"),
    "trend": _Option(0.0, lambda x: (x >= 0) & (x < 1), "at least 0 and below 1"),
    "df": _Option(NORMAL_DF, lambda x: x > 0, "above 0"),
}
_FIRST_STEP_SD = parse("sd / sqrt(1 - trend^2)")
"""The first step has none before it, so it has the sd that steps have in the long run."""


def walk_priors(name: str, tree: Call, scope: Scope) -> list[Distribution]:
    """The priors of the knots of a random walk: for each stratum in turn, those of its knots."""
    given, options = _split_arguments(tree)
    if name not in scope.parameters.knots or len(given) != 2:
        raise InputError(
            "random_walk(first_distribution, sd) is a prior for the knots of a shape.",
            f"For example `{name}: random_walk(lognormal(0, 1), 0.2)`, with "
            f"`{name}: {{shape: linear, every: 7}}` under `parameters`.",
        )
    dims, knots = scope.parameters.declared_dims[name], scope.parameters.knots[name]
    firsts = first_priors(given[0], dims, scope, "walk")
    sds = prior_argument(given[1], dims, scope)
    for sd in written_out(sds, dims):
        check_arguments(Distribution(WALK_STEP, (Name(name), sd)))
    steps = _damped_steps(name, sds, options, scope) if options else None
    values, priors = list(map(Name, element_names(name, dims, len(knots)))), []
    for stratum, (first, sd) in enumerate(zip(firsts, written_out(sds, dims), strict=True)):
        stratum_values = values[stratum * len(knots) : (stratum + 1) * len(knots)]
        priors.append(first)
        for knot in range(1, len(knots)):
            if steps is None:
                priors.append(Distribution(WALK_STEP, (stratum_values[knot - 1], sd)))
            else:
                priors.append(steps.prior(stratum, knot, stratum_values))
    return priors


def _split_arguments(tree: Call) -> tuple[list[Node], dict[str, Node]]:
    """The arguments that are given in order, and those given by name."""
    given, options = [], dict[str, Node]()
    for argument in tree.arguments:
        function = argument.function if isinstance(argument, Call) else ""
        if not function.endswith(NAMED) or function in PRECEDENCE:
            given.append(argument)
            continue
        assert isinstance(argument, Call)
        option = function.removesuffix(NAMED)
        if option not in _OPTIONS:
            raise InputError(
                f"random_walk has no argument {quoted(option)}.",
                suggest(option, _OPTIONS, "After the first distribution and the sd, it takes"),
            )
        if option in options:
            raise InputError(f"{option} is given twice.", "Remove one.")
        options[option] = argument.arguments[0]
    if ("mean" in options) != ("reversion" in options):
        raise InputError(
            "a walk that reverts needs both `mean` and `reversion`.",
            "For example mean=1, reversion=0.1, which closes a tenth of the gap at each knot.",
        )
    return given, options


class _DampedSteps(NamedTuple):
    """The arguments of a walk's steps. Each list has a tree for each stratum."""

    sds: list[Node]
    first_sds: list[Node]
    means: list[list[Node]]
    """For each knot after the first."""
    reversions: list[Node]
    trends: list[Node]
    dfs: list[Node]

    def prior(self, stratum: int, knot: int, values: list[Name]) -> Distribution:
        arguments = (
            values[knot - 1],
            (self.first_sds if knot == 1 else self.sds)[stratum],
            values[max(knot - 2, 0)],
            self.means[knot - 1][stratum],
            self.reversions[stratum],
            self.trends[stratum],
            self.dfs[stratum],
        )
        return Distribution(DAMPED_STEP, arguments)


def _damped_steps(name: str, sds: Node, options: dict[str, Node], scope: Scope) -> _DampedSteps:
    dims, trees = scope.parameters.declared_dims[name], dict[str, Node]()
    for option, rule in _OPTIONS.items():
        reach = Reach.STATE if option == "mean" else Reach.CONSTANT
        trees[option] = prior_argument(
            options.get(option, Number(rule.default)), dims, scope, reach
        )
        _check_range(option, trees[option], scope)
    means = [_mean_at(trees["mean"], time, scope) for time in scope.parameters.knots[name][1:]]
    for mean in means:
        _check_range("mean", mean, scope)
    first_sds = substituted(_FIRST_STEP_SD, {"sd": sds, "trend": trees["trend"]})
    return _DampedSteps(
        sds=written_out(sds, dims),
        first_sds=written_out(first_sds, dims),
        means=[written_out(mean, dims) for mean in means],
        reversions=written_out(trees["reversion"], dims),
        trends=written_out(trees["trend"], dims),
        dfs=written_out(trees["df"], dims),
    )


def _check_range(option: str, tree: Node, scope: Scope) -> None:
    """Refuse an option that is out of range, or is a parameter whose own prior lets it be."""
    rule, names = _OPTIONS[option], names_in(tree)
    remedy = "Change it."
    if is_number(tree):
        values = evaluate(tree)
    elif (
        isinstance(tree, Name)
        and names[0] in scope.spec.priors
        and not scope.parameters.declared_dims[names[0]]
    ):
        prior = parse(scope.spec.priors[names[0]])
        if names[0] in names_in(prior):
            return
        low, high = plain_priors(prior, (), scope)[0].support()
        values = np.array([np.nextafter(low, high), np.nextafter(high, low)])
        remedy = f"Give {names[0]} a prior within that range."
    else:
        return
    if not rule.is_valid(values).all():
        raise InputError(f"the {option} of a walk must be {rule.requirement}.", remedy)


def _mean_at(mean: Node, time: float, scope: Scope) -> Node:
    """The constant that a walk's mean comes to at the time of one knot."""
    names = set(map(base_name, names_in(mean)))
    if states := names & {*scope.spec.model.compartments}:
        raise InputError(
            f"a prior cannot depend on the compartment {min(states)}.",
            "A walk's mean may use t, inputs and other parameters. Put the rest in the rate.",
        )
    if "t" not in names and not any(isinstance(node, Piecewise) for node in walk(mean)):
        return mean
    if math.isnan(time):
        raise InputError(
            "a mean that changes in time needs knots at fixed times.",
            "Fix their times, or make the mean constant.",
        )

    def at_time(node: Node) -> Node | None:
        if isinstance(node, Piecewise):
            piece = node.arguments[int(np.searchsorted(node.breaks, time, "right"))]
            return spread(rewrite(piece), node.dims)
        return Number(time) if isinstance(node, Name) and node.name == "t" else None

    rewrite = rewriter(at_time)
    return rewrite(mean)

"""Priors that are the posterior of an earlier fit, as a joint normal distribution."""

import math
from dataclasses import replace

import numpy as np

from epi_cli.errors import InputError, listing
from epi_cli.model.distribution import Distribution
from epi_cli.model.families import FAMILIES, NORMAL
from epi_cli.model.priors.joint_normal import conditionals
from epi_cli.model.structure import EstimatedParameter
from epi_cli.spec.schema.fit import PriorsFromSpec
from epi_cli.spec.tree import Name, Node, Number, apply


def is_on_log_scale(unknown: EstimatedParameter) -> bool:
    """Whether the unknown is carried as its log. One with other bounds gets a truncated normal."""
    return unknown.prior.support() == (0, math.inf)


def carried_name(unknown: EstimatedParameter) -> str:
    return f"log({unknown.name})" if is_on_log_scale(unknown) else unknown.name


def with_carried_priors(
    unknowns: list[EstimatedParameter], spec: PriorsFromSpec | None
) -> list[EstimatedParameter]:
    """The unknowns with the priors of `fit.priors_from`, once its earlier fit has been made."""
    if spec is None or spec.normal is None:
        return unknowns
    carried = {carried_name(own): own for own in unknowns if own.parameter in spec.parameters}
    if set(carried) != set(spec.normal.names):
        raise InputError(
            f"these priors and the model's unknowns differ in "
            f"{listing(sorted(carried.keys() ^ set(spec.normal.names)), 6)}.",
            "Give the earlier fit again, with `run` or `set` in place of `normal`.",
        )
    ordered = [carried[name] for name in spec.normal.names]
    variables: list[Node] = [
        apply("log", Name(own.name)) if is_on_log_scale(own) else Name(own.name) for own in ordered
    ]
    sds = spec.widen * np.array(spec.normal.sds)
    correlations = np.array(spec.normal.correlations or np.eye(len(sds)))
    try:
        given = conditionals(
            variables, np.array(spec.normal.means), correlations * np.outer(sds, sds)
        )
    except np.linalg.LinAlgError:
        raise InputError(
            "these correlations are impossible together.",
            "Remove them, or give the earlier fit again.",
        ) from None
    priors = {}
    for own, (mean, sd) in zip(ordered, given, strict=True):
        if is_on_log_scale(own):
            priors[own.name] = Distribution(FAMILIES["lognormal"], (mean, Number(sd)))
        else:
            priors[own.name] = Distribution(NORMAL, (mean, Number(sd)), *own.prior.support())
    return [replace(own, prior=priors.get(own.name, own.prior)) for own in unknowns]

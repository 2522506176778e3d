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


def is_on_log_scale(parameter: EstimatedParameter) -> bool:
    """Whether a parameter is carried as its log. One with other bounds gets a truncated normal."""
    return parameter.prior.support() == (0, math.inf)


def carried_name(parameter: EstimatedParameter) -> str:
    return f"log({parameter.name})" if is_on_log_scale(parameter) else parameter.name


def with_carried_priors(
    estimated: list[EstimatedParameter], spec: PriorsFromSpec | None
) -> list[EstimatedParameter]:
    """The estimated parameters with the priors of `fit.priors_from`, once its earlier fit is made."""
    if spec is None or spec.normal is None:
        return estimated
    carried = {
        carried_name(parameter): parameter
        for parameter in estimated
        if parameter.parameter in spec.parameters
    }
    if set(carried) != set(spec.normal.names):
        raise InputError(
            "these priors and the model's estimated parameters differ in "
            f"{listing(sorted(carried.keys() ^ set(spec.normal.names)), 6)}.",
            "Give the earlier fit again, with `run` or `set` in place of `normal`.",
        )
    ordered = [carried[name] for name in spec.normal.names]
    variables: list[Node] = [
        apply("log", Name(parameter.name)) if is_on_log_scale(parameter) else Name(parameter.name)
        for parameter in ordered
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
    for parameter, (mean, sd) in zip(ordered, given, strict=True):
        if is_on_log_scale(parameter):
            priors[parameter.name] = Distribution(FAMILIES["lognormal"], (mean, Number(sd)))
        else:
            priors[parameter.name] = Distribution(
                NORMAL, (mean, Number(sd)), *parameter.prior.support()
            )
    return [
        replace(parameter, prior=priors.get(parameter.name, parameter.prior))
        for parameter in estimated
    ]

"""`fit.empirical_bayes`: the sizes of random effects and of noise first, and then all else given them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.density.density import Density
from epi_cli.density.held import with_held
from epi_cli.errors import InputError, listing
from epi_cli.execution import Execution
from epi_cli.findings import Finding, Severity, found
from epi_cli.inference.plan import FitPlan
from epi_cli.inference.search import hyperparameters
from epi_cli.model.families import FAMILIES
from epi_cli.model.structure import Model
from epi_cli.optimisers.bfgs import Optimum
from epi_cli.optimisers.marginal import Slices, marginal_peak
from epi_cli.posterior.posterior import Posterior
from epi_cli.spec.parser import NAMED, parse
from epi_cli.spec.tree import Call, names_in, walk
from epi_cli.spec.unparse import unparse

MOST_HELD = 20
MOST_PARAMETERS = 3000
"""A Hessian is factored for each of some hundreds of values of the held parameters."""
_SCALES = ("sd", "sdlog", "size", "df")
_KEY = ("fit", "empirical_bayes")


def variance_parameters(model: Model) -> Mask:
    """Those that only set the scatter of other parameters, or of observations, about their means."""
    means = [
        tree
        for noise in model.observations.values()
        for name, tree in zip(noise.family.arguments, noise.arguments, strict=False)
        if name not in _SCALES
    ]
    of_means = [*replace(model, observations={}).names_in_likelihood, *names_in(*means)]
    names = model.estimated_names
    of_noise = np.isin(names, model.names_in_likelihood) & ~np.isin(names, of_means)
    owners = [parameter.parameter for parameter in model.estimated]
    return (hyperparameters(model) & ~np.isin(owners, list(_pooled_means(model)))) | of_noise


def _pooled_means(model: Model) -> set[str]:
    """The names that set where a prior is centred. Holding one would pin the total of its strata."""
    centres = []
    for node in walk(*map(parse, model.spec.priors.values())):
        if isinstance(node, Call) and node.function == f"mean{NAMED}":
            centres.append(node.arguments[0])
        elif isinstance(node, Call) and node.function in FAMILIES:
            arguments = zip(FAMILIES[node.function].arguments, node.arguments, strict=False)
            centres += [
                tree
                for name, tree in arguments
                if name not in _SCALES and not getattr(tree, "function", "").endswith(NAMED)
            ]
    return model.copies.names_behind(map(unparse, centres), through_priors=False)


def at_marginal_mode(model: Model, positions: Floats) -> Floats:
    """Draws (draws, estimated) with the variance parameters at the values that the others are given."""
    return np.where(variance_parameters(model), positions.mean(axis=0), positions)


def _checked(plan: FitPlan, held: Mask) -> Mask:
    if plan.likelihood.hidden or not plan.likelihood.has_gradient:
        raise InputError(
            f"this needs a smooth likelihood with no hidden counts, which {plan.likelihood.name} is not.",
            "Remove this key.",
            key=_KEY,
        )
    if held.all() or not 0 < held.sum() <= MOST_HELD or len(held) > MOST_PARAMETERS:
        raise InputError(
            f"this is for 1 to {MOST_HELD} scales of priors or of noise, among at most "
            f"{MOST_PARAMETERS} with some others. This fit has {held.sum()} among {len(held)}.",
            "Remove this key.",
            key=_KEY,
        )
    return held


class Conditional(NamedTuple):
    """The posterior at the marginal mode of the variance parameters, which are normal about that."""

    density: Density
    mode: Optimum
    findings: list[Finding]


def given_variances(
    plan: FitPlan, posterior: Posterior, optimum: Optimum, execution: Execution
) -> Conditional:
    held = _checked(plan, variance_parameters(plan.model))
    execution.progress.stage("Estimating the parameters of the priors and the noise")
    # At the joint mode the noise is far too small, since the random effects take it up.
    start = np.where(held, posterior.centre, optimum.position)
    peak = marginal_peak(Slices(posterior.density, start, held, posterior.widths), execution.jobs)
    names = listing(np.array(plan.model.estimated_names)[held], MOST_HELD)
    approximate = (
        f"The intervals of {names} are approximate, and the others' leave out the uncertainty in "
        f"these."
    )
    findings = found(Severity.NOTE, "empirical-bayes", [approximate])
    if not peak.has_converged:
        rising = (
            f"The marginal density of {names} was still rising when the search stopped. Tighten their "
            "priors, or remove `fit.empirical_bayes`."
        )
        findings += found(Severity.FAILURE, "still-rising", [rising])
    return Conditional(
        density=with_held(posterior.density, held, peak.slice.mode, peak.factor @ peak.factor.T),
        mode=Optimum(peak.slice.mode, peak.slice.log_density, has_converged=True),
        findings=findings,
    )

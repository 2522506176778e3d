"""Choosing a fit's method: a sampler, or one of the methods that run no chain."""

from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.likelihoods.likelihood import Binding, Likelihood
from epi_cli.model.structure import Model
from epi_cli.samplers.metric import MAX_DENSE
from epi_cli.samplers.nuts import NUTS
from epi_cli.samplers.registry import SAMPLERS
from epi_cli.samplers.tempering.ladder import TEMPERING
from epi_cli.spec.schema.fit import FitSpec, ProfileSpec
from epi_cli.spec.tree import names_in

MAP, LAPLACE, CONJUGATE, LEAST_SQUARES = "map", "laplace", "conjugate", "least_squares"
EVALUATE, IF2 = "evaluate", "if2"
POINT_METHODS = (MAP, LEAST_SQUARES, IF2, EVALUATE)
"""The methods that give one value of each estimated parameter, and no posterior."""


def check_method(name: str, likelihood: Likelihood) -> None:
    methods, key = ["auto", *SAMPLERS, LAPLACE, CONJUGATE, *POINT_METHODS], ("fit", "method")
    if name not in methods:
        raise InputError(
            f"there is no method {quoted(name)}.",
            suggest(name, methods, "The methods are"),
            key=key,
        )
    if name not in ("auto", EVALUATE, *likelihood.methods):
        raise InputError(
            f"{name} does not go with the {likelihood.name} likelihood.",
            f"That goes with {listing([*likelihood.methods, EVALUATE])}.",
            key=key,
        )


def choose_method(name: str, likelihood: Likelihood, binding: Binding) -> str:
    able = [m for m in likelihood.methods if m != CONJUGATE or binding.conjugate() is not None]
    if name not in ("auto", EVALUATE, *able):
        raise InputError(
            "this posterior is not conjugate.",
            "That needs poisson steps, no `observe`, gamma priors, and each rate in proportion to "
            f"one estimated parameter at a time. Use {able[0]}.",
            key=("fit", "method"),
        )
    return able[0] if name == "auto" else name


def check_tempering(method: str, model: Model) -> None:
    if method == TEMPERING.name and len(model.estimated) > MAX_DENSE:
        raise InputError(
            f"tempering is for at most {MAX_DENSE} estimated parameters, and there are "
            f"{len(model.estimated)}.",
            "Use nuts, with priors that leave one mode.",
            key=("fit", "method"),
        )


def check_if2(method: str, model: Model) -> None:
    """Refuse what iterated filtering would silently get wrong."""
    if method != IF2:
        return
    if model.endemic:
        raise InputError(
            "if2 cannot find an endemic state for each particle.",
            "Use pmmh.",
            key=("fit", "method"),
        )
    for estimated in model.estimated:
        if names_in(*estimated.prior.arguments):
            raise InputError(
                "if2 takes only a range and a scale from each prior, so it cannot follow one that "
                "ties estimated parameters together.",
                "Use pmmh. For a rate that wanders at random, `noise` on its transition may serve.",
                key=("priors", estimated.parameter),
            )
    for count in model.delayed:
        if names := names_in(*(tree for delay in count.delays for tree in delay.arguments)):
            raise InputError(
                f"if2 cannot estimate the delay in {count.text}.",
                f"Put {listing(names)} under `fit.fixed`, or use pmmh.",
                key=("fit", "method"),
            )


def check_profile(spec: ProfileSpec | None, method: str, model: Model) -> None:
    if spec is None or method == EVALUATE:
        return
    if method not in POINT_METHODS:
        raise InputError(
            f"a profile is for a method that maximises, and {method} gives intervals of its own.",
            "Remove this, or set `fit.method` to if2, map or least_squares.",
            key=("fit", "profile"),
        )
    if spec.parameter not in model.estimated_names:
        raise InputError(
            f"{quoted(spec.parameter)} is not one number that is estimated.",
            suggest(spec.parameter, model.estimated_names, "These are:"),
            key=("fit", "profile", "parameter"),
        )
    low, high = model.estimated[model.estimated_names.index(spec.parameter)].prior.support()
    if spec.first < low or spec.last > high:
        raise InputError(
            f"the prior of {spec.parameter} allows only {low:g} to {high:g}.",
            "Keep the profile within that, or widen the prior.",
            key=("fit", "profile"),
        )


def idle_options(spec: FitSpec, method: str, likelihood: Likelihood) -> list[str]:
    """The keys under `fit` that the config sets and that this fit would not read."""
    is_chain = method in SAMPLERS
    is_read = {
        "chains": is_chain or method == CONJUGATE,
        "draws": is_chain or method in (CONJUGATE, LAPLACE),
        **dict.fromkeys(("warmup", "thin", "target_acceptance"), is_chain),
        "starts": method in (LEAST_SQUARES, IF2),
        "weights": method == LEAST_SQUARES,
        "iterations": method == IF2,
        "replicates": method in (IF2, EVALUATE) and likelihood.is_estimated,
        "profile": method != EVALUATE,
        "max_tree_depth": method in (NUTS.name, TEMPERING.name),
        "empirical_bayes": method in (NUTS.name, LAPLACE),
        "particles": likelihood.is_estimated,
        "tables": likelihood.custom_model is not None,
    }
    return sorted(key for key in spec.model_fields_set if not is_read.get(key, True))

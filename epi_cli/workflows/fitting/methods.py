"""Choosing a fit's method: a sampler, or one of the methods that run no chain."""

from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.likelihoods.likelihood import Binding, Likelihood
from epi_cli.samplers.nuts import NUTS
from epi_cli.samplers.registry import SAMPLERS
from epi_cli.spec.schema.fit import FitSpec

MAP, LAPLACE, CONJUGATE, LEAST_SQUARES = "map", "laplace", "conjugate", "least_squares"


def check_method(name: str, likelihood: Likelihood) -> None:
    methods, key = ["auto", *SAMPLERS, MAP, LAPLACE, CONJUGATE, LEAST_SQUARES], ("fit", "method")
    if name not in methods:
        raise InputError(
            f"there is no method {quoted(name)}.",
            suggest(name, methods, "The methods are"),
            key=key,
        )
    if name not in ("auto", *likelihood.methods):
        raise InputError(
            f"{name} does not go with the {likelihood.name} likelihood.",
            f"That goes with {listing(likelihood.methods)}.",
            key=key,
        )


def choose_method(name: str, likelihood: Likelihood, binding: Binding) -> str:
    able = [m for m in likelihood.methods if m != CONJUGATE or binding.conjugate() is not None]
    if name not in ("auto", *able):
        raise InputError(
            "this posterior is not conjugate.",
            "That needs poisson steps, no `observe`, gamma priors, and each rate in proportion to "
            f"one unknown at a time. Use {able[0]}.",
            key=("fit", "method"),
        )
    return able[0] if name == "auto" else name


def idle_options(spec: FitSpec, method: str, likelihood: Likelihood) -> list[str]:
    """The keys under `fit` that the config sets and that this fit would not read."""
    is_chain = method in SAMPLERS
    is_read = {
        "chains": is_chain or method == CONJUGATE,
        "draws": is_chain or method in (CONJUGATE, LAPLACE),
        **dict.fromkeys(("warmup", "thin", "target_acceptance"), is_chain),
        **dict.fromkeys(("starts", "weights"), method == LEAST_SQUARES),
        "max_tree_depth": method == NUTS.name,
        "particles": likelihood.is_estimated,
        "tables": likelihood.own_model is not None,
    }
    return sorted(key for key in spec.model_fields_set if not is_read.get(key, True))

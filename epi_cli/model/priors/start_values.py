"""The values that a config gives its estimated parameters: under `fit.start`, and under `parameters`."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.errors import InputError, listing, suggest
from epi_cli.model.distribution import Distribution
from epi_cli.model.families import NORMAL
from epi_cli.model.priors.estimated import supports
from epi_cli.model.resolving.scope import Scope
from epi_cli.model.shapes import Window
from epi_cli.model.strata.values import one_each
from epi_cli.model.structure import Model
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.evaluate import evaluate, number
from epi_cli.spec.tree import Number


def starting_values(model: Model) -> Floats:
    """`fit.start` by estimated parameter, just inside the priors' bounds, or NaN where it gives none."""
    start = _under_start(model)
    for parameter, value, low, high in zip(
        model.estimated, start, *supports(model.estimated), strict=True
    ):
        if value < low or value > high:
            raise InputError(
                f"{value:g} is outside the prior.",
                f"Choose between {low:g} and {high:g}.",
                key=("fit", "start", parameter.parameter),
            )
    return just_inside(model, start)


def just_inside(model: Model, values: Floats) -> Floats:
    """The estimated parameters' values, moved off any bound that they are on, and NaN beyond one."""
    lows, highs = supports(model.estimated)
    inset = 1e-9 * np.where(np.isfinite(highs - lows), highs - lows, 1.0)
    moved = np.select([values == lows, values == highs], [lows + inset, highs - inset], values)
    return np.where((lows <= values) & (values <= highs), moved, np.nan)


def given_values(model: Model, config: Config) -> Floats:
    """Each estimated parameter's value under `fit.start`, or else under `parameters`, or else NaN."""
    spec = model.spec
    assert not isinstance(spec.fit.start, str)
    fixed = spec.fit.fixed if isinstance(spec.fit.fixed, dict) else {}
    scope = Scope(model.copies, read_inputs(config), [], spec.fit.start | fixed, Window())
    values = _under_start(model)
    owners = np.array([parameter.parameter for parameter in model.estimated])
    for name in {*owners.tolist()} - {*spec.fit.start}:
        # A value may rest on a parameter that has only a prior.
        with suppress(InputError):
            knots = len(model.knots[name]) if name in model.knots else 1
            if arrays := scope.written_values(name)[:knots]:
                values[owners == name] = np.stack([evaluate(array) for array in arrays], -1).ravel()
    return values


def overruled(config: Config, key: str) -> str:
    """What to say of a change to a dotted key, if `evaluate` takes that value from `fit.start`."""
    section, _, rest = key.partition(".")
    name, fit = rest.partition(".")[0], config.spec.fit
    is_estimated = name in config.spec.priors and name not in fit.fixed
    is_started = isinstance(fit.start, str) or name in fit.start
    if not (section == "parameters" and fit.method == "evaluate" and is_estimated and is_started):
        return ""
    return f"{key} has no effect where `fit.start` has a value of {name}. Set fit.fixed.{name} instead."


def at_given_values(model: Model, config: Config) -> Model:
    """The model with normal priors that are centred on the given values.

    The position 0 is then exactly those values, even where the config's priors would rule them out.
    """
    values = given_values(model, config)
    pairs = list(zip(model.estimated, values.tolist(), strict=True))
    if lacking := [parameter.parameter for parameter, value in pairs if np.isnan(value)]:
        raise InputError(
            f"evaluate needs a value of {listing(dict.fromkeys(lacking))}.",
            "Give values under `parameters` or `fit.start`, or set `fit.start` to the folder of a fit.",
            key=("fit", "method"),
        )
    estimated = (
        replace(parameter, prior=Distribution(NORMAL, (Number(value), Number(abs(value) or 1.0))))
        for parameter, value in pairs
    )
    return replace(model, estimated=tuple(estimated))


def _under_start(model: Model) -> Floats:
    spec, start = model.spec.fit, np.full(len(model.estimated), np.nan)
    owners = [parameter.parameter for parameter in model.estimated]
    assert not isinstance(spec.start, str)
    for name, given in spec.start.items():
        if name in spec.fixed:
            continue
        with at_key("fit", "start", name):
            if name not in owners:
                raise InputError(
                    "this is not estimated.", suggest(name, dict.fromkeys(owners), "These are:")
                )
            knots = len(model.knots[name]) if name in model.knots else None
            texts = one_each(given, model.strata.estimated.get(name, ()), knots)
            start[owners.index(name) :][: len(texts)] = list(map(number, texts))
    return start

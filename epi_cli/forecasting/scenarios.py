"""Scenarios for a fit's draws: from the origin of a forecast, or over the past too."""

from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, listing
from epi_cli.inference.plan import FitPlan, model_to_fit
from epi_cli.model.changes import BASE_SCENARIO, scenario_of_draws
from epi_cli.model.copies import write_out
from epi_cli.model.names import texts_in_use
from epi_cli.model.priors.estimated import in_dependency_order
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.document import Entry
from epi_cli.spec.fields import as_list

_FROM_ORIGIN = ("parameters", "model", "observe", "derived", "introductions", "inputs", "policies")
_FROM_START = (*_FROM_ORIGIN, "initial", "population", "phases", "variants")
"""The sections that a scenario may change."""
FOR_THE_PAST = "For what would have happened, give the fit's folder to `epi simulate RUN`."


def drawn_scenarios(config: Config, *, from_start: bool) -> dict[str, Config]:
    """The config as it was fitted, and then each what-if."""
    scenarios = {name: scenario_of_draws(config, name) for name in config.spec.scenarios}
    for name, scenario in scenarios.items():
        overrides = config.spec.scenarios[name]
        with config.locating(), at_key("scenarios", name):
            if name == BASE_SCENARIO and overrides:
                raise InputError("here this is the name of the fit as it stands.", "Rename it.")
            if from_start:
                _refuse_fitted_keys(config, list(overrides))
            else:
                _refuse_past_keys(config, scenario, list(overrides))
            _refuse_partial_changes(config, scenario)
    return {BASE_SCENARIO: config} | scenarios


def _refuse_fitted_keys(config: Config, keys: list[str]) -> None:
    if fitted := [key for key in keys if key.partition(".")[0] not in _FROM_START]:
        raise InputError(
            f"scenarios that share their draws cannot change {listing(fitted)}.",
            f"They can change {listing(_FROM_START)}.",
        )
    for section, *path in (key.split(".") for key in keys):
        if (
            section == "variants"
            and len(path) == 2
            and {path[1], f"{path[1]}_{path[0]}"} & {*config.spec.priors}
        ):
            raise InputError(
                f"{path[1]} is estimated, so this would change only where a fit starts.",
                f"To change it for that variant, set `parameters.{path[1]}_{path[0]}`.",
            )


def _refuse_past_keys(config: Config, scenario: Config, keys: list[str]) -> None:
    """Refuse a change of what a forecast has behind it, such as the initial state."""
    with scenario.locating():
        copies = write_out(scenario.spec)
    used = copies.names_behind(texts_in_use(copies.spec), through_priors=False)
    added = ("changes", len(config.spec.changes))
    past = [key for key in keys if key.partition(".")[0] not in _FROM_ORIGIN]
    past += [
        name
        for name, changes in copies.changes.items()
        if changes[-1].layer == added and name not in used
    ]
    if past:
        raise InputError(
            f"a forecast cannot change {listing(past)} from its start on.",
            f"Its scenarios can change the rates and the noise, through {listing(_FROM_ORIGIN)}. "
            + FOR_THE_PAST,
        )


def _refuse_partial_changes(config: Config, scenario: Config) -> None:
    """New values for only some strata would put the config's own in place of the others' estimates."""

    def leaves(entry: Entry) -> set[int]:
        if not isinstance(entry.value, dict | list):
            return {id(entry)}
        parts = entry.value.values() if isinstance(entry.value, dict) else entry.value
        return {leaf for part in parts for leaf in leaves(part)}

    added = scenario.spec.changes[len(config.spec.changes) :]
    for name, written in (item for change in added for item in change.items()):
        if isinstance(written, str) or not written.by or name not in config.spec.priors:
            continue
        fitted = config.document.closest(("parameters", name, "values"))
        key = ("changes", len(config.spec.changes), name, "values")
        if leaves(fitted) & leaves(scenario.document.closest(key)):
            example = f'ifelse({as_list(written.by)[0]} == "LABEL", VALUE, {name})'
            raise InputError(
                f"{name} is estimated, and this gives new values for only some of its strata.",
                f"To keep the estimates of the others, write `parameters.{name}: '{example}'`.",
            )


def scenario_model(
    plan: FitPlan, config: Config, made_on: float, end: float | None = None
) -> Model:
    """A scenario's model, carried on to day `end`. Its changes hold from the day when it is made."""
    window = replace(
        plan.window,
        forecast_end=end,
        fitted_changes=len(plan.config.spec.changes),
        fitted_knots={name: len(knots) for name, knots in plan.model.knots.items()},
        changes_from=made_on if made_on > plan.window.last else -np.inf,
    )
    return model_to_fit(config, plan.likelihood, window)


def draws_for(model: Model, fitted: Model, draws: Floats, seed: int) -> Floats:
    """The fitted model's draws, with new knots for the random walks that go on in another."""
    if not model.estimated:  # The likelihood was evaluated at given values.
        return draws[:, :0]
    known = dict(zip(fitted.estimated_names, draws.T, strict=True))
    for parameter in in_dependency_order(list(model.estimated)):
        if parameter.name not in known:
            rng = generator(seed, Purpose.WALKS, *parameter.name.encode())
            known[parameter.name] = parameter.prior.draw(known, (len(draws),), rng)
    return np.column_stack([known[name] for name in model.estimated_names])


def in_mixed_order(draws: Floats, count: int) -> Floats:
    """So many of the draws, evenly spread, in an order in which the first few are a fair sample."""
    chosen = np.arange(count) * len(draws) // count
    return np.asarray(draws[generator(0, Purpose.FORECAST).permutation(chosen)])

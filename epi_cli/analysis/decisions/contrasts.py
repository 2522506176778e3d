"""Differences between scenarios, path by path, and what they cost."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from epi_cli.analysis.bands import statistics_of
from epi_cli.analysis.diagnostics.policies import refuse_unlike_charges
from epi_cli.arrays import Floats
from epi_cli.errors import InputError, quoted, suggest
from epi_cli.lazy import pd
from epi_cli.model.changes import BASE_SCENARIO
from epi_cli.model.structure import Model
from epi_cli.paths.outcomes.measures import Measures
from epi_cli.spec.dimensions import strata_of
from epi_cli.spec.schema.decisions import CompareSpec

STATISTICS = ("mean", "sd", "q05", "median", "q95")
PRICES = 101
ROUNDING = 1e-9
"""A difference this small, relative to what is compared, is none."""


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Some scenarios, set against one of them."""

    against: str
    contrasts: pd.DataFrame
    costs: pd.DataFrame | None = None
    """With a cost and a harm: what each scenario pays for each unit of the harm that it averts."""
    acceptability: pd.DataFrame | None = None

    def with_suffix(self, suffix: str) -> Comparison:
        """The same with a forecast's cut-off after each scenario's name."""

        def labelled(table: pd.DataFrame) -> pd.DataFrame:
            names = table.columns.intersection(["scenario", "against"])
            return table.assign(**{name: table[name] + suffix for name in names})

        return Comparison(
            against=self.against + suffix,
            contrasts=labelled(self.contrasts),
            costs=None if self.costs is None else labelled(self.costs),
            acceptability=None if self.acceptability is None else labelled(self.acceptability),
        )


def check_comparison(settings: CompareSpec | None, models: Mapping[str, Model]) -> None:
    """Refuse a comparison that names what the scenarios, which have these models, do not have."""
    refuse_unlike_charges(models)
    if settings is None:
        return
    if len(models) < 2:
        raise InputError(
            "there is only one scenario.",
            "Add some, as in `scenarios: {base: {}, faster: {parameters.beta: 1.2 * beta}}`.",
            key=("compare",),
        )
    if settings.against not in (None, *models):
        raise InputError(
            f"there is no scenario {quoted(str(settings.against))}.",
            suggest(str(settings.against), models, "The scenarios are"),
            key=("compare", "against"),
        )
    for model in models.values():
        outcomes = {outcome.name: outcome for outcome in model.outcomes}
        for key, name in ("cost", settings.cost), ("harm", settings.harm):
            if name and name not in outcomes:
                remedy = suggest(name, outcomes, "The outcomes are")
                raise InputError(f"there is no outcome {name}.", remedy, key=("compare", key))
            if name and outcomes[name].total is None:
                raise InputError(
                    f"{name} has a value in each stratum, and none for all together.",
                    "Make it one number, with sum(...).",
                    key=("compare", key),
                )


def by_labels(measures: Measures) -> Iterator[tuple[str, dict[str, str], Floats]]:
    """Each outcome's values by path: in all strata together, and then in each, with its labels."""
    for name, (dims, by_stratum, total) in measures.outcomes.items():
        if total is not None:
            yield name, {}, total
        for labels, values in zip(strata_of(dims), by_stratum.T, strict=True) if dims else ():
            yield name, {dim.name: label for dim, label in zip(dims, labels, strict=True)}, values


def summary_of(values: Floats) -> dict[str, float]:
    """The statistics of one value for each path, over the paths in which it is not missing."""
    statistics = statistics_of(values[:, None])
    return {name: float(statistics[name][0]) for name in STATISTICS}


def _paired(*values: Floats) -> list[Floats]:
    """Scenarios' values for the paths that all have. An ODE's one path goes with every other."""
    count = min((len(each) for each in values if len(each) > 1), default=1)
    return [np.broadcast_to(each[:count], count) for each in values]


def _difference(values: Floats, others: Floats) -> Floats:
    values, others = _paired(values, others)
    return np.where(np.isclose(values, others, ROUNDING, 0), 0.0, values - others)


def reference_of(names: Collection[str], settings: CompareSpec) -> str:
    """The scenario that the others are set against."""
    return settings.against or (BASE_SCENARIO if BASE_SCENARIO in names else next(iter(names)))


def compare(scenarios: Mapping[str, Measures], settings: CompareSpec | None) -> Comparison | None:
    """The comparison of the scenarios' outcomes, if there are two or more that have any."""
    if len(scenarios) < 2 or not all(each.outcomes for each in scenarios.values()):
        return None
    settings = settings or CompareSpec()
    against = reference_of(scenarios, settings)
    contrasts = pd.DataFrame(_contrasts(scenarios, against))
    if not (settings.cost and settings.harm):
        return Comparison(against=against, contrasts=contrasts)
    totals = {
        name: [
            np.asarray(each.outcomes[outcome].total) for outcome in (settings.cost, settings.harm)
        ]
        for name, each in scenarios.items()
    }
    costs = {name: _difference(cost, totals[against][0]) for name, (cost, _) in totals.items()}
    averted = {name: _difference(totals[against][1], harm) for name, (_, harm) in totals.items()}
    rows = [
        {"scenario": name, "against": against} | _cost_per_unit(costs[name], averted[name])
        for name in scenarios
        if name != against
    ]
    return Comparison(
        against=against,
        contrasts=contrasts,
        costs=pd.DataFrame(rows),
        acceptability=_acceptability(_choices(costs, averted), costs, averted),
    )


def _contrasts(scenarios: Mapping[str, Measures], against: str) -> Iterator[dict[str, object]]:
    dimensions = {dim.name: "" for dim in scenarios[against].model.strata.dimensions}
    others = {
        (name, *labels.items()): values for name, labels, values in by_labels(scenarios[against])
    }
    for scenario in [name for name in scenarios if name != against]:
        for name, labels, values in by_labels(scenarios[scenario]):
            if (key := (name, *labels.items())) in others:
                differences = _difference(values, others[key])
                known = differences[np.isfinite(differences)]
                yield {
                    "scenario": scenario,
                    "against": against,
                    "outcome": name,
                    **summary_of(differences),
                    "chance_lower": np.mean(known < 0) if len(known) else np.nan,
                    **(dimensions | labels),
                }


def _cost_per_unit(costs: Floats, averted: Floats) -> dict[str, float]:
    """The ratio of the means. The paths' own ratios give its interval, if all avert something."""
    with np.errstate(all="ignore"):
        ratio, ratios = costs.mean() / averted.mean(), summary_of(costs / averted)
    has_interval = np.all(averted > 0) or np.all(averted < 0)
    return {
        "extra_cost": costs.mean(),
        "averted": averted.mean(),
        "cost_per_averted": ratio if np.isfinite(ratio) else np.nan,
        **{f"cost_per_averted_{q}": ratios[q] if has_interval else np.nan for q in ("q05", "q95")},
    }


def _choices(costs: Mapping[str, Floats], averted: Mapping[str, Floats]) -> list[str]:
    """The scenarios to choose among. `base` is left out if another is the same."""
    has_twin = BASE_SCENARIO in costs and any(
        name != BASE_SCENARIO
        and not any(_difference(each[name], each[BASE_SCENARIO]).any() for each in (costs, averted))
        for name in costs
    )
    return [name for name in costs if not (has_twin and name == BASE_SCENARIO)]


def _acceptability(
    names: Collection[str], costs: Mapping[str, Floats], averted: Mapping[str, Floats]
) -> pd.DataFrame:
    """At each price for a unit averted, each scenario's net benefit and its chance of the greatest.

    The net benefit is price * averted - extra cost (Stinnett and Mullahy 1998). Ties are shared.
    """
    paid, gained = np.split(
        np.array(_paired(*(each[name] for each in (costs, averted) for name in names))), 2
    )
    is_known = np.isfinite(paid + gained).all(axis=0)
    paid, gained, tables = paid[:, is_known], gained[:, is_known], []
    for price in np.linspace(0, _highest_price(paid.mean(axis=1), gained.mean(axis=1)), PRICES):
        benefits = price * gained - paid
        is_best = benefits == benefits.max(axis=0)
        columns = {
            "price": price,
            "scenario": list(names),
            "net_benefit": benefits.mean(axis=1),
            "chance_best": (is_best / is_best.sum(axis=0)).mean(axis=1),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def best_by_price(costs: Floats, averted: Floats) -> list[tuple[float, int]]:
    """The scenarios that are best on average as the price rises, each with the price from which it is."""
    best = int(np.lexsort((-averted, costs))[0])
    frontier = [(0.0, best)]
    while (better := np.flatnonzero(averted > averted[best])).size:
        prices = (costs[better] - costs[best]) / (averted[better] - averted[best])
        best = int(better[prices.argmin()])
        frontier.append((float(prices.min()), best))
    return frontier


def _highest_price(costs: Floats, averted: Floats) -> float:
    """Twice the last price at which the best scenario changes; or if none does, one of the right size."""
    last = best_by_price(costs, averted)[-1][0]
    return 2 * float(last or (np.ptp(costs) or 1.0) / (np.ptp(averted) or 1.0))

"""A target's value and categories, as expressions of a forecast's series, outcomes and inputs.

A series is an array (paths, periods), an outcome (paths, 1), and an input a number.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.errors import InputError, dotted, suggest
from epi_cli.inference.plan import FitPlan
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dims, by_base_name
from epi_cli.spec.evaluate import check_functions, evaluate
from epi_cli.spec.functions import Function
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.predict import TargetSpec
from epi_cli.spec.tree import Call, Name, Node, is_number, names_in, substituted, walk

HORIZON = "horizon"
OVER_SEASON = ("peak", "peak_time", "total")
MOST_HORIZONS = 60


@dataclass(frozen=True, kw_only=True)
class Periods:
    """The consecutive periods along the last axis of a series."""

    horizons: Integers
    ends: Floats
    is_in_season: Mask
    first_horizon: int
    """Where running totals begin."""

    def functions(self) -> dict[str, Function]:
        def whole(values: Any) -> Floats:
            return np.asarray(np.atleast_2d(values) + np.zeros(len(self.ends)))

        def in_season(values: Any) -> Floats:
            return whole(values)[:, self.is_in_season]

        def peak_time(values: Any) -> Floats:
            times = self.ends[self.is_in_season][in_season(values).argmax(axis=1), None]
            return np.where(np.isnan(in_season(values)).any(axis=1, keepdims=True), np.nan, times)

        def cumsum(values: Any) -> Floats:
            return np.where(self.horizons < self.first_horizon, 0.0, whole(values)).cumsum(axis=1)

        def by_horizon(*values: Any) -> Floats:
            return np.asarray(
                np.choose(self.horizons.clip(0, len(values) - 1), list(map(whole, values)))
            )

        return {
            "peak": Function((1,), lambda values: in_season(values).max(axis=1, keepdims=True)),
            "peak_time": Function((1,), peak_time),
            "total": Function((1,), lambda values: in_season(values).sum(axis=1, keepdims=True)),
            "cumsum": Function((1,), cumsum),
            "at_horizon": Function((2,), lambda values, at: whole(values)[:, self.horizons == at]),
            "by_horizon": Function(tuple(range(1, MOST_HORIZONS + 1)), by_horizon),
        }


_NO_PERIODS = Periods(
    horizons=np.zeros(0, np.int64),
    ends=np.zeros(0),
    is_in_season=np.zeros(0, bool),
    first_horizon=0,
)


@dataclass(frozen=True, kw_only=True)
class Formula:
    value: Node
    categories: dict[str, Node]
    series: list[str]
    outcomes: list[str]
    inputs: list[str]
    dims: Dims
    is_time: bool
    """Whether the value is a day."""

    @property
    def is_plain(self) -> bool:
        """Whether it is a series as it stands."""
        return isinstance(self.value, Name) and bool(self.series) and not self.categories

    @property
    def _calls(self) -> list[Call]:
        return [
            node for node in walk(self.value, *self.categories.values()) if isinstance(node, Call)
        ]

    @property
    def is_over_season(self) -> bool:
        return any(call.function in OVER_SEASON for call in self._calls)

    @property
    def named_horizons(self) -> list[int]:
        calls = [call for call in self._calls if call.function == "at_horizon"]
        return [int(evaluate(call.arguments[1])) for call in calls]

    @property
    def is_by_horizon(self) -> bool:
        """Whether it has a value for each period, and not one for them all."""
        return any(map(self._varies, (self.value, *self.categories.values())))

    def _varies(self, node: Node) -> bool:
        if isinstance(node, Name):
            return node.name in (*self.series, HORIZON)
        if not isinstance(node, Call) or node.function in (*OVER_SEASON, "at_horizon"):
            return False
        return node.function in ("by_horizon", "cumsum") or any(map(self._varies, node.arguments))

    def evaluated(self, variables: Mapping[str, Any], periods: Periods) -> list[Floats]:
        """The value and then each category's condition, which broadcast to (paths, periods)."""
        known, functions = {**variables, HORIZON: periods.horizons}, periods.functions()
        return [
            evaluate(tree, known, functions) for tree in (self.value, *self.categories.values())
        ]


def formula_of(key: str, given: str | TargetSpec, plan: FitPlan) -> Formula:
    """The formula of the target under `key`."""
    spec = TargetSpec(name=given) if isinstance(given, str) else given
    series = {
        name: plan.model.strata.series.get(name, ())
        for name in by_base_name(plan.binding.distributions)
    }
    outcomes = {outcome.name: outcome for outcome in plan.model.outcomes}
    inputs = {
        name: each.dims
        for name, each in read_inputs(plan.config).by_name.items()
        if not each.schedule
    }
    dims = inputs | {name: outcome.tree.dims for name, outcome in outcomes.items()} | series
    place = ("predict", "hub", "targets", key)
    if spec.value is None and key not in series | outcomes:
        raise InputError(
            "that is not forecast.",
            suggest(key, series | outcomes, "The series and outcomes are"),
            key=place,
        )
    if spec.value is not None and key in dims:
        raise InputError(
            f"{key} would mean two things.", "Give this target another key.", key=place
        )
    with at_key(*place, "value"):
        value = _parsed(spec.value or key, [*dims])
    categories = {}
    for category, text in spec.categories.items():
        with at_key(*place, "categories", category):
            categories[category] = substituted(_parsed(text, [*dims, key]), {key: value})
    names = [name for name in names_in(value, *categories.values()) if name != HORIZON]
    forecast = [name for name in names if name in series | outcomes]
    if not forecast or any(
        dims[name] != dims[forecast[0]] for name in names if name in forecast or dims[name]
    ):
        raise InputError(
            "this needs a series or an outcome, and all that it names must have the same dimensions.",
            f"Change {dotted((*place, 'value'))}.",
            key=place,
        )
    is_outcome_time = (
        isinstance(value, Name) and value.name in outcomes and outcomes[value.name].kind == "time"
    )
    return Formula(
        value=value,
        categories=categories,
        series=[name for name in names if name in series],
        outcomes=[name for name in forecast if name not in series],
        inputs=[name for name in names if name not in forecast],
        dims=dims[forecast[0]],
        is_time=is_outcome_time or (isinstance(value, Call) and value.function == "peak_time"),
    )


def _parsed(text: str, known: list[str]) -> Node:
    tree = parse(text)
    check_functions(tree, _NO_PERIODS.functions())
    for name in names_in(tree):
        if name not in (*known, HORIZON):
            raise InputError(
                f"{name} is no fitted series, outcome or input that is constant in time.",
                suggest(name, [*known, HORIZON], "A target can use"),
            )
    for node in walk(tree):
        if isinstance(node, Call) and node.function == "at_horizon":
            horizon = node.arguments[1]
            if not is_number(horizon) or evaluate(horizon) % 1 or abs(evaluate(horizon)) > 1000:
                raise InputError("at_horizon needs a whole number.", "Write at_horizon(cases, -1).")
    return tree

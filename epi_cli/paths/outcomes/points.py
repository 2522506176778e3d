"""Paths as points in time, among which are those at which a policy switched."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.model.structure import Model, total_name
from epi_cli.paths.paths import Paths
from epi_cli.spec.evaluate import Variables


@dataclass(frozen=True, kw_only=True)
class Points:
    """Some columns of paths. Each path may have times of its own, and then repeats its last to pad."""

    model: Model
    parameters: dict[str, Floats]
    """The estimated parameters, as (paths or 1, 1)."""
    times: Floats
    """(paths or 1, points)."""
    is_switch: Mask
    levels: dict[str, Floats]
    """The states and the transitions' running totals, as (paths, points)."""
    counted: dict[str, Floats]
    """For each count, the events up to each point."""

    def at_points(self) -> Variables:
        """What a tree that reads no count is evaluated on, as (paths, points)."""
        return Variables(self.parameters | self.levels | {"t": self.times})

    def at_ends(self) -> Variables:
        """The same at every point but the first, with each count as its rate since the point before."""
        levels = {name: values[:, 1:] for name, values in self.levels.items()}
        return Variables(self.parameters | levels | self._rates() | {"t": self.times[:, 1:]})

    def at_middles(self) -> Variables:
        """The same halfway between points. A policy holds from one point up to the next."""
        held = {policy.name for policy in self.model.policies}
        levels = {
            name: values[:, :-1] if name in held else _halfway(values)
            for name, values in self.levels.items()
        }
        return Variables(self.parameters | levels | self._rates() | {"t": _halfway(self.times)})

    def _rates(self) -> dict[str, Floats]:
        lengths = np.maximum(np.diff(self.model.timeline.in_units(self.times)), 1e-300)
        return {name: np.diff(events) / lengths for name, events in self.counted.items()}

    def only(self, kept: Any) -> "Points":
        """Some of the points, which are the same for all paths."""
        return replace(
            self,
            times=self.times[:, kept],
            is_switch=self.is_switch[:, kept],
            levels={name: values[:, kept] for name, values in self.levels.items()},
            counted={name: values[:, kept] for name, values in self.counted.items()},
        )


def _halfway(values: Floats) -> Floats:
    return (values[:, :-1] + values[:, 1:]) / 2


def points_of(paths: Paths, names: Collection[str], past: Paths | None = None) -> Points:
    """The paths' own rows, with the columns that have these names. They go on from any `past`."""
    model = paths.model
    variables = (replace(paths, flows=past.flows + paths.flows) if past else paths).variables()
    levels = {name: variables[name] for name in model.states if name in names}
    for column, transition in enumerate(model.transition_names):
        if (name := total_name(transition)) in names:
            levels[name] = variables[name] + (
                past.counts[..., column].sum(axis=1)[:, None] if past else 0
            )
    return Points(
        model=model,
        parameters={name: variables[name] for name in model.estimated_names},
        times=paths.times[None],
        is_switch=np.zeros((1, len(paths.times)), bool),
        levels=levels,
        counted={
            name: variables[name].cumsum(axis=1) for name in model.count_names if name in names
        },
    )


def with_switches(rows: Points, paths: Paths) -> Points:
    """The `points_of` some paths, with each path's switches among them."""
    switches, model = paths.switches, paths.model
    if switches is None or not len(switches.times):
        return rows
    places = np.arange(len(switches.paths)) - np.searchsorted(switches.paths, switches.paths)
    before = np.searchsorted(paths.times, switches.times) - 1
    shares = (switches.times - paths.times[before]) / np.diff(paths.times)[before]
    logged = dict(zip(model.states + model.transition_names, switches.values.T, strict=True))
    transitions = {total_name(name): name for name in model.transition_names}

    def extended(values: Floats, at_switches: Floats) -> Floats:
        values = np.broadcast_to(values, (len(paths), len(paths.times)))
        added = np.repeat(values[:, -1:], places.max() + 1, axis=1)
        added[switches.paths, places] = at_switches
        return np.hstack([values, added])

    times = extended(rows.times, switches.times)
    order = np.argsort(times, axis=1, kind="stable")

    def merged(name: str, values: Floats) -> Floats:
        if name in logged:
            found = logged[name]
        elif name in transitions:
            found = logged[transitions[name]] + values[switches.paths, 0]
        else:  # A delayed count has no jump in its rate.
            earlier, later = values[switches.paths, before], values[switches.paths, before + 1]
            found = earlier + shares * (later - earlier)
        return np.take_along_axis(extended(values, found), order, axis=1)

    return replace(
        rows,
        times=np.take_along_axis(times, order, axis=1),
        is_switch=order >= len(paths.times),
        levels={name: merged(name, values) for name, values in rows.levels.items()},
        counted={name: merged(name, values) for name, values in rows.counted.items()},
    )

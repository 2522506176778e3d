"""Changes: new definitions of a written name, from a given time.

They apply in this order: config, variant, phase, control, scenario. The last two are entries under the
config's `changes`. In each, the name itself means its value so far, and any other name its final value.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any

from epi_cli.errors import InputError, Key, listing
from epi_cli.model.shapes import Window
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.document import Entry
from epi_cli.spec.overrides import ParameterSections
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.parameters import Definition, ShapeSpec, texts_of
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Name, Node, Number, Piecewise, apply, names_in, substituted
from epi_cli.spec.unparse import unparse

BASE_SCENARIO = "base"

_SETTINGS = (
    "priors",
    "fit",
    "predict",
    "diagnose",
    "sweep",
    "optimize",
    "compare",
    "output",
    "name",
)
"""The sections that no path depends on."""


@dataclass(frozen=True)
class Change:
    """One new definition of a parameter. It holds from `start` up to `end`."""

    name: str
    definition: Definition
    key: Key
    """Where the config gives it."""
    start: float = -math.inf
    end: float = math.inf

    @property
    def layer(self) -> Key:
        """A layer's changes share their value so far: all phases are one, as is an entry of `changes`."""
        return self.key[:2] if self.key[0] == "changes" else self.key[:1]

    @property
    def is_relative(self) -> bool:
        return mentions(self.definition, self.name)


def mentions(definition: Definition, name: str) -> bool:
    return name in names_in(*map(parse, texts_of(definition)))


def phase_starts(spec: Spec, timeline: Timeline) -> dict[str, float]:
    """The day on which each phase begins. It lasts until the next one does."""
    starts = {}
    for name, phase in spec.phases.items():
        with at_key("phases", name, "start"):
            starts[name] = 0.0 if phase.start is None else timeline.day(phase.start)
    days = list(starts.values())
    if days and (days[0] != 0 or any(b <= a for a, b in pairwise(days))):
        raise InputError(
            "the phases must cover the span in order.",
            "Let the first begin at `time.start`, and give each of the others a later `start`.",
            key=("phases",),
        )
    return starts


def changes_in(spec: Spec, window: Window) -> Iterator[Change]:
    """The changes that come after a config's variants, in order."""
    starts = phase_starts(spec, Timeline.of(spec.time)) if spec.phases else {}
    spans = pairwise([-math.inf, *list(starts.values())[1:], math.inf])
    for (label, phase), (start, end) in zip(spec.phases.items(), spans, strict=False):
        for name, text in phase.parameters.items():
            if phase.clock:
                clock = apply(
                    "-", Name("t"), Number(Timeline.of(spec.time).in_units(starts[label]))
                )
                text = unparse(substituted(parse(text), {phase.clock: clock}))
            yield Change(name, text, ("phases", label, "parameters", name), start, end)
    for index, definitions in enumerate(spec.changes):
        start = -math.inf if index < window.fitted_changes else window.changes_from
        for name, definition in definitions.items():
            yield Change(name, definition, ("changes", index, name), start)


def in_layers(changes: Sequence[Change]) -> list[list[Change]]:
    return [list(layer) for _, layer in groupby(changes, lambda change: change.layer)]


def replaces_earlier(layer: Sequence[Change]) -> bool:
    """Whether one parameter's layer of changes holds at all times, and needs no earlier value."""
    starts, ends = [change.start for change in layer], [change.end for change in layer]
    is_gapless = [*starts, math.inf] == [-math.inf, *ends]
    return is_gapless and not any(change.is_relative for change in layer)


def changed(
    changes: Sequence[Change],
    original: Callable[[], Node],
    read: Callable[[Change, Node | None], Node],
) -> Node:
    """The tree of one parameter after its changes. `read` resolves a change, given the value so far.

    `original` gives the config's own definition, which need not exist if the changes replace it.
    """
    layers = in_layers(changes)
    replacing = [index for index, layer in enumerate(layers) if replaces_earlier(layer)]
    tree = None if replacing else original()
    for layer in layers[max(replacing, default=0) :]:
        so_far = tree
        for change in layer:
            with at_key(*change.key):
                tree = _within(change, read(change, so_far), tree)
    assert tree is not None
    return tree


def _within(change: Change, new: Node, otherwise: Node | None) -> Node:
    """The new tree while the change holds, and the other one before and after."""
    breaks = [time for time in (change.start, change.end) if math.isfinite(time)]
    if otherwise is None or not breaks:
        return new
    holds = (Number(float(change.start <= time < change.end)) for time in (-math.inf, *breaks))
    return apply("ifelse", Piecewise(tuple(breaks), tuple(holds)), new, otherwise)


def refuse_late_step(change: Change, first_knot: float, spec: Spec, timeline: Timeline) -> None:
    """Refuse a scenario's steps that begin later than it does, unless the config's own do so too."""
    written, original = change.definition, spec.parameters.get(change.name)
    if not (
        change.key[0] == "changes" and isinstance(written, ShapeSpec) and written.shape == "steps"
    ):
        return
    is_inherited = isinstance(original, ShapeSpec) and original.at == written.at
    if first_knot > max(change.start, 0) and not is_inherited:
        raise InputError(
            f"the first step comes on {timeline.label(first_knot)}. Until then {change.name} may keep "
            "its value, or have that of the step already.",
            f"Put {timeline.moment(0)} first in `at`. To keep the value, put `{change.name}` first in "
            "`values`; otherwise the number that holds from the start.",
        )


def _comes_last(sections: ParameterSections, name: str, definition: Entry) -> bool:
    """A control or a scenario is a plain edit only where that makes no difference."""
    return sections.needs_earlier_value(name, definition) or sections.is_redefined(name)


def _comes_last_in_scenario(sections: ParameterSections, name: str, definition: Entry) -> bool:
    """Steps stay a change too, for `refuse_late_step`."""
    is_steps = isinstance(definition.plain(), dict) and definition.plain().get("shape") == "steps"
    return (is_steps and sections.is_declared(name)) or _comes_last(sections, name, definition)


def following_plan(config: Config, shapes: Mapping[str, Any]) -> Config:
    """The config with each control following a shape, given as a config would write it."""
    return config.with_values(
        {f"parameters.{name}": shape for name, shape in shapes.items()}, _comes_last
    )


def scenario_configs(config: Config) -> dict[str, Config]:
    """Each scenario's config, for a simulation."""
    scenarios = {}
    for name, overrides in config.spec.scenarios.items():
        scenarios[name] = scenario = config.scenario(name, _comes_last_in_scenario)
        shared = [
            (spec.seed, spec.time.start, spec.time.unit, spec.dimensions)
            for spec in (scenario.spec, config.spec)
        ]
        with config.locating(), at_key("scenarios", name):
            if shared[0] != shared[1]:
                raise InputError(
                    "scenarios share one `seed`, `time.start` and `time.unit`, and any `dimensions`.",
                    "Set those outside `scenarios`.",
                )
            if overrides and all(key.partition(".")[0] in _SETTINGS for key in overrides):
                raise InputError(
                    f"this changes only {listing(overrides)}, which no path depends on.",
                    "To run a command under other settings, list them under `sweep.cases`.",
                )
            _refuse_overridden_rates(scenario.spec, overrides)
            refuse_dropped_introductions(config.spec, scenario.spec)
    return scenarios


def refuse_dropped_introductions(spec: Spec, scenario: Spec, after: float = -math.inf) -> None:
    """Refuse a scenario whose list has a new kind of introduction, and lacks one of the config's.

    Only those that are made `after` a day count.
    """
    kept = {each.to for each in scenario.introductions}
    if kept <= {each.to for each in spec.introductions}:
        return
    for each in spec.introductions:
        if each.to not in kept and (each.every or Timeline.of(spec.time).day(each.at) > after):
            raise InputError(
                f"this list may add to the config's own introduction into {each.to}, or replace it.",
                "Repeat that one in the scenario's list: as it is to keep it, or with `count: 0` to "
                "leave it out.",
            )


def _refuse_overridden_rates(spec: Spec, overrides: Mapping[str, Any]) -> None:
    """Refuse a change that reaches only a compartment's one exit, whose timing `solver.periods` sets."""
    periods, transitions = spec.solver.periods or {}, spec.model.transitions.values()
    for compartment in periods:
        exits = [each for each in transitions if each.sources == compartment]
        others = [each.rate or each.per_person for each in transitions if each not in exits]
        others += [
            *periods.values(),
            *(x for each in spec.parameters.values() for x in texts_of(each)),
        ]
        timing = names_in(parse(exits[0].rate or exits[0].per_person)) if len(exits) == 1 else []
        for name in set(timing) - {*names_in(*map(parse, others))}:
            if f"parameters.{name}" in overrides:
                raise InputError(
                    f"{name} changes nothing, because `solver.periods` sets the time in {compartment}.",
                    f"Change `solver.periods.{compartment}`, or write it in terms of {name}.",
                )


def _comes_after_estimates(sections: ParameterSections, name: str, definition: Entry) -> bool:
    """Every new definition does, but one that only moves the knots of estimated values."""
    return sections.is_declared(name) and not sections.keeps_estimated_values(name, definition)


def scenario_of_draws(config: Config, name: str) -> Config:
    """A scenario's config for a fit's draws, in which what was estimated stays so under its change."""
    scenario = config.scenario(name, _comes_after_estimates)
    return scenario.with_fit(start=config.spec.fit.start, priors_from=config.spec.fit.priors_from)

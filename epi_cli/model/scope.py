"""What each name in a config stands for."""

import math
from collections.abc import Callable, Collection, Mapping
from enum import Enum
from itertools import pairwise

from epi_cli.errors import InputError, Key, quoted, suggest
from epi_cli.model.names import parameter_names, undefined
from epi_cli.model.phases import by_phase, phase_starts
from epi_cli.model.shapes import (
    MAX_KNOTS,
    SHAPES,
    Knots,
    Window,
    at_moving_knots,
    estimated_knots,
    held_until,
    regular_knots,
)
from epi_cli.model.structure import total_name
from epi_cli.spec.config import at_key
from epi_cli.spec.evaluate import check_functions, evaluate
from epi_cli.spec.fields import RESERVED, read_date
from epi_cli.spec.functions import Function
from epi_cli.spec.parser import DATE, parse
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import (
    Call,
    Name,
    Node,
    Number,
    Piecewise,
    apply,
    is_number,
    rewriter,
    substituted,
    walk,
)

MAX_CHAIN = 40
MAX_TERMS = 20_000
MAX_HEIGHT = 120

_CUMSUM = {"cumsum": Function((1,), lambda count: count)}


class Reach(Enum):
    """What an expression may depend on."""

    CONSTANT = 0
    STATE = 1
    COUNTS = 2


class Scope:
    """Resolves expressions by putting each parameter's definition in its place.

    `estimated` parameters stay as names, and `pinned` ones take the values given there.
    """

    def __init__(
        self,
        spec: Spec,
        timeline: Timeline,
        estimated: Collection[str],
        pinned: dict[str, str | list[str]],
        window: Window,
        changes: Mapping[str, str | ShapeSpec],
    ) -> None:
        self.window = window
        self.phases = phase_starts(spec, timeline)
        self.changes = changes
        self.end = max(timeline.duration, window.forecast_end or 0.0)
        self.spec = spec
        self.timeline = timeline
        self.estimated = estimated
        self.pinned = pinned
        self.derived = spec.model.derived | spec.derived
        self.knots: dict[str, Knots] = {}
        self.resolved: dict[str, Node] = {}
        self.covariates: list[str] = []
        """The series of the data that `observe` has been found to read."""
        self._open: list[str] = []
        self._sizes: dict[Node, tuple[int, int]] = {}

    def read(self, text: str, reach: Reach) -> Node:
        return self.resolve(parse(text), reach)

    def resolve(
        self, tree: Node, reach: Reach, replace: Callable[[Node], Node | None] | None = None
    ) -> Node:
        check_functions(tree, _CUMSUM)
        resolved = rewriter(replace or self._replace)(tree)
        self._check_size(resolved)
        self._check_reach(resolved, reach)
        if is_number(resolved) and not abs(evaluate(resolved)) < float("inf"):
            raise InputError("this does not come to a finite number.", "Check the values it uses.")
        return resolved

    def resolve_observed(self, tree: Node) -> Node:
        """An argument under `observe`, which may also read a series that is not scored there."""

        def replace(node: Node) -> Node | None:
            if isinstance(node, Name) and self._is_covariate(node.name):
                self.covariates.append(node.name)
                return node
            return self._replace(node)

        return self.resolve(tree, Reach.COUNTS, replace)

    def _is_covariate(self, name: str) -> bool:
        spec = self.spec
        own = [*spec.model.compartments, *spec.model.transitions, *self.derived, *spec.observe]
        if name in (*RESERVED, *own, *parameter_names(spec)) or DATE.fullmatch(name):
            return False
        # Without `series`, any column of a file may be meant. Reading the file will tell.
        return any(
            name in table.series or not (table.series or table.line_list)
            for table in spec.tables.values()
            if table.simulate is False
        )

    def definition(self, name: str) -> Node:
        """The tree that a name stands for."""
        if name not in self.resolved:
            if name in self._open:
                loop = " -> ".join([*self._open[self._open.index(name) :], name])
                raise InputError(f"the definitions go in a circle: {loop}.", "Break the circle.")
            if len(self._open) > MAX_CHAIN:
                raise InputError(
                    f"more than {MAX_CHAIN} definitions rest on each other.", "Merge some."
                )
            self._open.append(name)
            try:
                define = self._changed if name in self.changes else self._define
                self.resolved[name] = define(name)
            finally:
                self._open.pop()
        return self.resolved[name]

    def derived_key(self, name: str) -> Key:
        return ("derived", name) if name in self.spec.derived else ("model", "derived", name)

    def _replace(self, node: Node) -> Node | None:
        if isinstance(node, Name):
            return self.definition(node.name)
        if isinstance(node, Call) and node.function == "cumsum":
            counted = node.arguments[0]
            if not isinstance(counted, Name) or counted.name not in self.spec.model.transitions:
                raise InputError(
                    "here cumsum takes the name of a transition.",
                    f"For example cumsum({next(iter(self.spec.model.transitions))}).",
                )
            return Name(total_name(counted.name))
        return None

    def _define(self, name: str) -> Node:
        spec = self.spec
        if name == "t" or name in spec.model.compartments or name in spec.model.transitions:
            return Name(name)
        if DATE.fullmatch(name):
            return Number(self.timeline.day(read_date(name)))
        if name == "N":
            if spec.population is None:
                raise InputError("this uses N, which is not set.", "Add `population: ...`.")
            return Number(spec.population)
        if name in self.derived:
            with at_key(*self.derived_key(name)):
                return self.read(self.derived[name], Reach.COUNTS)
        if any(name in phase.parameters for phase in spec.phases.values()):
            return self._phased(name)
        return self._parameter(name)

    def _phased(self, name: str) -> Node:
        """The tree of a parameter that phases redefine. There its name means the config's own."""
        spec, formulas = self.spec, {}
        is_needed = not all(name in phase.parameters for phase in spec.phases.values())
        otherwise = None
        if is_needed or name in spec.parameters | spec.priors:
            otherwise = self.resolved[name] = self._parameter(name)
        for label, phase in spec.phases.items():
            if name in phase.parameters:
                clock = apply("-", Name("t"), Number(self.phases[label]))
                with at_key("phases", label, "parameters", name):
                    tree = substituted(parse(phase.parameters[name]), {phase.clock or "": clock})
                    formulas[label] = self.resolve(tree, Reach.STATE)
        return by_phase(self.phases, formulas, otherwise)

    def _parameter(self, name: str) -> Node:
        spec = self.spec
        written = spec.parameters.get(name)
        if isinstance(written, ShapeSpec):
            with at_key("parameters", name):
                return self._shape(name, written)
        if name in self.pinned:
            return self._pinned(name, 1)[0]
        if written is not None:
            with at_key("parameters", name):
                tree = self.read(written, Reach.CONSTANT if name in spec.priors else Reach.STATE)
            return Name(name) if name in self.estimated else tree
        if name in self.estimated:
            return Name(name)
        raise undefined(name, spec)

    def _shape(self, name: str, written: ShapeSpec, is_own: bool = True) -> Node:
        """A shape's tree.

        It is not the parameter's own if a scenario gives it, and then is not estimated.
        """
        if written.shape not in SHAPES:
            raise InputError(
                f"there is no shape {quoted(written.shape)}.",
                suggest(written.shape, SHAPES, "The shapes are"),
            )
        shape, times = SHAPES[written.shape], self._knot_times(written)
        if written.values is not None and len(written.values) != len(times):
            raise InputError(
                f"there are {len(times)} knots but {len(written.values)} values.",
                "Give one value per knot. `every` puts knots from the start to just before the end.",
            )
        knots = tuple(float(evaluate(time)) if is_number(time) else math.nan for time in times)
        is_moving = any(map(math.isnan, knots))
        if not shape.is_periodic and any(after <= before for before, after in pairwise(knots)):
            raise InputError("the knots in `at` do not rise.", "List each once, earliest first.")
        values = [self.read(text, Reach.CONSTANT) for text in written.values or ()]
        own_knots = knots
        if is_own and name in self.pinned:
            values = self._pinned(name, len(knots))
        elif is_own and name in self.estimated:
            is_walk = getattr(parse(self.spec.priors[name]), "function", "") == "random_walk"
            if not (shape.is_periodic or is_moving):
                knots = own_knots = estimated_knots(knots, written, is_walk, self.window, self.end)
            values = [Name(f"{name}[{index}]") for index in range(len(knots))]
            if shape.looks_ahead and not is_moving and written.every:
                knots, values = held_until(self.window.last, knots, values, self.timeline.duration)
        elif not values:
            raise InputError(
                "the shape has no values.",
                f"Give `values`, one for each of its {len(knots)} knots; or give it a prior and "
                "estimate them with `epi fit`.",
            )
        if is_own:
            self.knots[name] = own_knots
        if is_moving:
            return at_moving_knots(shape, times, values, self.window)
        return shape.at_fixed_knots(knots, values, self.timeline)

    def _knot_times(self, written: ShapeSpec) -> list[Node]:
        if own_knots := SHAPES[written.shape].own_knots:
            return list(map(Number, own_knots(self.timeline, self.phases)))
        if written.every is not None:
            return list(map(Number, regular_knots(written.every, self.timeline.duration)))
        if len(written.at or ()) > MAX_KNOTS:
            raise InputError(f"there are more than {MAX_KNOTS} knots.", "Use fewer.")
        origin = Number(self.timeline.origin)
        return [
            apply("-", self.read(at, Reach.CONSTANT), origin)
            if isinstance(at, str)
            else Number(self.timeline.day(at))
            for at in written.at or ()
        ]

    def _changed(self, name: str) -> Node:
        """A scenario's definition, in which the name itself stands for what it was before."""
        before, written = self._define(name), self.changes[name]
        self.resolved[name] = before
        with at_key("parameters", name):
            after = (
                self._shape(name, written, is_own=False)
                if isinstance(written, ShapeSpec)
                else self.read(written, Reach.STATE)
            )
        if self.window.changes_from <= self.window.last or self.window.forecast_end is None:
            return after
        return apply(
            "ifelse",
            Piecewise((self.window.changes_from,), (Number(0.0), Number(1.0))),
            after,
            before,
        )

    def _pinned(self, name: str, count: int) -> list[Node]:
        with at_key("fit", "fixed", name):
            return [self.read(text, Reach.CONSTANT) for text in one_each(self.pinned[name], count)]

    def _check_size(self, tree: Node) -> tuple[int, int]:
        """Refuse a tree that would be too large or too deep when written out in full."""
        if tree not in self._sizes:
            children = tree.arguments if isinstance(tree, Call) else ()
            sizes = [self._check_size(child) for child in children]
            terms = 1 + sum(size for size, _ in sizes)
            height = 1 + max((height for _, height in sizes), default=0)
            if terms > MAX_TERMS or height > MAX_HEIGHT:
                raise InputError(
                    "the expression is too large once its names are written out.", "Simplify it."
                )
            self._sizes[tree] = terms, height
        return self._sizes[tree]

    def _check_reach(self, tree: Node, reach: Reach) -> None:
        model = self.spec.model
        counts = {*model.transitions, *map(total_name, model.transitions)}
        for node in walk(tree):
            name = (
                node.name if isinstance(node, Name) else "t" if isinstance(node, Piecewise) else ""
            )
            if reach is not Reach.COUNTS and name in counts:
                raise InputError(
                    f"this depends on {name}, which is a transition's count.",
                    "Counts belong in `observe` and `derived`. Use the transition's rate here.",
                )
            if reach is Reach.CONSTANT and (name == "t" or name in model.compartments):
                raise InputError(
                    f"this must be constant, but it depends on {name}.",
                    "Use only numbers, N and constant parameters.",
                )


def one_each(given: str | list[str], count: int) -> list[str]:
    """A parameter's values: a list with one per knot, or a single value for all."""
    if isinstance(given, str):
        return [given] * count
    if len(given) < count or len(given) > count == 1:
        raise InputError(f"this needs {count} value(s), not {len(given)}.", "Give one per knot.")
    return given[:count]  # Knots after the last fitted row are not estimated.

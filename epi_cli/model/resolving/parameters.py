"""The trees of parameters that are written by stratum or as shapes, or that a fit holds fixed."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from epi_cli.errors import InputError, quoted, suggest
from epi_cli.model.clock import Clock
from epi_cli.model.reach import Reach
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
from epi_cli.model.strata.indexing import refuse_leftover
from epi_cli.model.strata.values import by_stratum, dims_named, one_each
from epi_cli.spec.broadcasting import elements, named_array, spread, stacked
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dims, element_names, union
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.fields import Nested
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.parameters import ShapeSpec, StratifiedSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import (
    Node,
    Number,
    is_number,
)


@dataclass(kw_only=True)
class ParameterTrees:
    """Builds those trees, and keeps what their priors need to know of each parameter."""

    read: Callable[[str, Reach], Node]
    """Resolves an expression."""
    dimensions: Dims
    priors: Mapping[str, str]
    estimated: Collection[str]
    pinned: Mapping[str, Nested]
    clock: Clock
    window: Window
    end: float
    """The last day that is simulated, in a forecast too."""
    phases: Mapping[str, float]
    named_days: set[float]
    """It adds the knots that the config names to these."""
    knots: dict[str, Knots] = field(default_factory=dict)
    declared_dims: dict[str, Dims] = field(default_factory=dict)
    """Each parameter's dimensions as the config gives it, before a phase or a scenario changes it."""

    @property
    def timeline(self) -> Timeline:
        return self.clock.timeline

    def stratified(self, written: StratifiedSpec) -> Node:
        listed = dims_named(written.by, self.dimensions)
        texts = by_stratum(written.values, listed)
        if not all(isinstance(text, str) for text in texts):
            raise InputError(
                "a stratum has a list where it needs one value.",
                "List every dimension under `by`; or, for values in time, add a `shape`.",
            )
        return self._array(texts, union(listed))

    def _array(self, texts: list[str], dims: Dims) -> Node:
        """The constant array of an expression for each stratum, of which each takes its own element."""
        trees = {text: self.read(text, Reach.CONSTANT) for text in dict.fromkeys(texts)}
        for tree in trees.values():
            refuse_leftover(tree, dims, "the parameter", "; or list it under `by`")
        if len(trees) == 1:
            return spread(trees[texts[0]], dims)
        members = {
            text: elements(tree, dims) if tree.dims else None for text, tree in trees.items()
        }
        return stacked(
            dims,
            [array[i] if (array := members[text]) else trees[text] for i, text in enumerate(texts)],
        )

    def knot_values(self, written: ShapeSpec, listed: Dims, count: int) -> list[Node]:
        """A shape's array at each knot, or nothing if it has no values."""
        if written.values is None:
            return []
        rows = by_stratum(written.values, listed, has_knots=True)
        for row in rows:
            if isinstance(row, str) or len(row) != count:
                raise InputError(
                    f"there are {count} knots but {1 if isinstance(row, str) else len(row)} values.",
                    "Give one value per knot. `every` puts knots from the start to just before the "
                    "end, and two more for a spline.",
                )
        return [self._array(list(texts), union(listed)) for texts in zip(*rows, strict=True)]

    def shape(self, name: str, written: ShapeSpec, is_original: bool = True) -> Node:
        """A shape's tree.

        One that a change gives is not the original, and is never estimated.
        """
        if written.shape not in SHAPES:
            raise InputError(
                f"there is no shape {quoted(written.shape)}.",
                suggest(written.shape, SHAPES, "The shapes are"),
            )
        shape, times = SHAPES[written.shape], self.knot_times(written)
        listed = dims_named(written.by, self.dimensions)
        dims, values = union(listed), self.knot_values(written, listed, len(times))
        if is_original:
            self.declared_dims[name] = dims
        for time in times:
            refuse_leftover(time, (), "a knot's time")
        knots = tuple(float(evaluate(time)) if is_number(time) else math.nan for time in times)
        is_moving = any(map(math.isnan, knots))
        self.named_days.update(knots if written.at else ())
        if not shape.is_periodic and any(after <= before for before, after in pairwise(knots)):
            raise InputError("the knots in `at` do not rise.", "List each once, earliest first.")
        kept_knots = knots
        if is_original and name in self.pinned:
            values = self.pinned_values(name, len(knots))
        elif is_original and name in self.estimated:
            is_walk = getattr(parse(self.priors[name]), "function", "") == "random_walk"
            if not (shape.is_periodic or is_moving):
                knots = kept_knots = estimated_knots(
                    name, knots, written, is_walk, self.window, self.timeline, self.end
                )
            names = element_names(name, dims, len(knots))
            values = [named_array(dims, names[k :: len(knots)]) for k in range(len(knots))]
            if shape.looks_ahead and not is_moving and written.every:
                knots, values = held_until(self.window.last, knots, values, self.timeline.duration)
        elif not values:
            raise InputError(
                "the shape has no values.",
                f"Give `values`, one for each of its {len(knots)} knots; or give it a prior and "
                "estimate them with `epi fit`.",
            )
        if is_original:
            self.knots[name] = kept_knots
        if is_moving:
            return at_moving_knots(shape, times, values, self.window)
        return shape.at_fixed_knots(knots, values, self.timeline)

    def knot_times(self, written: ShapeSpec) -> list[Node]:
        if knots_of := SHAPES[written.shape].builtin_knots:
            return list(map(Number, knots_of(self.timeline, self.phases)))
        if written.every is not None:
            beyond = SHAPES[written.shape].later_knots
            return list(
                map(Number, regular_knots(written, self.timeline, self.timeline.duration, beyond))
            )
        if len(written.at or ()) > MAX_KNOTS:
            raise InputError(f"there are more than {MAX_KNOTS} knots.", "Use fewer.")
        return [
            self.clock.day_of(self.read(at, Reach.CONSTANT))
            if isinstance(at, str)
            else Number(self.timeline.day(at))
            for at in written.at or ()
        ]

    def pinned_values(self, name: str, knots: int | None) -> list[Node]:
        """A parameter's array under `fit.fixed`: at each knot, or just the one."""
        count, dims = knots or 1, self.declared_dims[name]
        with at_key("fit", "fixed", name):
            texts = one_each(self.pinned[name], dims, knots)
            return [self._array(texts[k::count], dims) for k in range(count)]

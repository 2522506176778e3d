"""Time-varying parameters, each of which follows a *shape* through its values at knots.

A shape becomes an ordinary expression over piecewise constants, so nothing downstream knows it.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.schema.splines import SPLINE
from epi_cli.spec.timeline import DAY_NAMES, UNITS, Timeline, snap
from epi_cli.spec.tree import (
    Name,
    Node,
    Number,
    Piecewise,
    apply,
    is_number,
    substituted,
    total,
)

MAX_KNOTS = 2000
YEAR = UNITS["year"]
MONTH_NAMES = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
]

_CUBIC = parse(
    "exp((a + 4 * b + c + u * (3 * (c - a) + u * (3 * (a + c) - 6 * b + u * (d - a + 3 * (b - c)))))"
    " * (1 / 6))"
)

Knots = tuple[float, ...]


def steps(knots: Knots, values: list[Node], _timeline: Timeline) -> Node:
    """Each value holds from its knot to the next; the first also holds before."""
    return Piecewise(knots[1:], tuple(values))


def linear(knots: Knots, values: list[Node], _timeline: Timeline) -> Node:
    """Straight lines between knots, and flat outside them.

    Written as a weighted mean of two knots, which rounding cannot push below the smaller one.
    """
    left = Piecewise(knots, (values[0], *values))
    right = Piecewise(knots, (values[0], *values[1:], values[-1]))
    origin = Piecewise(knots, tuple(map(Number, (0.0, *knots))))
    slopes = (0.0, *(1 / (after - before) for before, after in pairwise(knots)), 0.0)
    elapsed = apply("-", Name("t"), origin)
    slope = Piecewise(knots, tuple(map(Number, slopes)))
    weight = apply("min", apply("*", elapsed, slope), Number(1.0))
    return blend(left, right, weight)


def spline(knots: Knots, values: list[Node], _timeline: Timeline) -> Node:
    """A uniform cubic B-spline of the values' logs, with the first and the last repeated beyond the ends.

    At a share u of the way from knot j to the next, the weights of the knots j - 1 to j + 2 are

        (1 - u)^3 / 6,  2/3 - u^2 + u^3 / 2,  the same two with 1 - u for u, in reverse order

    So the curve passes near the values, and not through them. It is flat a spacing beyond either end.
    """
    logs, spacing = _logs([values[0], *values], "a spline"), knots[1] - knots[0]
    knots, last = (knots[0] - spacing, *knots), len(knots)
    arguments = {
        name: Piecewise(
            knots[1:], tuple(logs[min(max(j + shift, 0), last)] for j in range(last + 1))
        )
        for name, shift in zip("abcd", range(-1, 3), strict=True)
    }
    elapsed = apply("-", Name("t"), Piecewise(knots[1:], tuple(map(Number, knots))))
    share = apply("*", elapsed, Number(1 / spacing))
    share = apply("min", apply("max", share, Number(0.0)), Number(1.0))
    return substituted(_CUBIC, arguments | {"u": share})


def _logs(values: list[Node], what: str) -> list[Node]:
    if any(is_number(value) and evaluate(value).min() <= 0 for value in values):
        raise InputError(
            f"{what} is smooth on the log scale, so its values must be above 0.",
            "Give positive values, and shift the result where it is used.",
        )
    return [apply("log", value) for value in values]


@dataclass(frozen=True)
class Window:
    """What a fit or a forecast adds to a config's own view of time."""

    last: float = math.inf
    """The last fitted day. Knots that the data cannot inform are not estimated."""
    forecast_end: float | None = None
    """In a forecast, the day up to which the model must hold and random walks get new knots."""
    fitted_changes: float = math.inf
    """In a forecast, how many entries the fit had under `changes`. The rest are a scenario's."""
    fitted_knots: Mapping[str, int] = field(default_factory=dict)
    """For a scenario, the fit's number of knots for each shape. They keep their estimates if moved."""
    changes_from: float = -math.inf
    """The day on which a scenario's changes take effect."""
    blur: float = 1.0
    """The days over which a jump at an estimated time is spread, which gives it a gradient."""
    known_on: float = math.inf
    """The origin of a backtest or a cut-off. The inputs' rows that came later are left out."""
    lead: float = 0.0
    """Half a step, for a solver that holds each step's rates at their starting values."""


def share_of_the_way(start: Node, length: Node) -> Node:
    """0 before `start`, rising evenly to 1 over `length` days."""
    share = apply("/", apply("-", Name("t"), start), apply("max", length, Number(1e-9)))
    return apply("min", apply("max", share, Number(0.0)), Number(1.0))


class Lead(Number):
    """The days by which a blurred step begins before its time."""


def blurred_step(time: Node, window: Window) -> Node:
    """0 before the time and 1 after it, with the same integral as the sharp step."""
    start = apply("-", time, Lead(window.blur / 2 + window.lead))
    return share_of_the_way(start, Number(window.blur))


def blend(before: Node, after: Node, share: Node) -> Node:
    return apply("+", apply("*", before, apply("-", Number(1.0), share)), apply("*", after, share))


def first_week(timeline: Timeline) -> Knots:
    """The first Monday, Tuesday and so on. On a clock of numbers, the first seven days."""
    first = timeline.start.weekday() if isinstance(timeline.start, date) else 0
    return tuple(float((day - first) % 7) for day in range(7))


def by_weekday(knots: Knots, values: list[Node], timeline: Timeline) -> Node:
    """Each value on its day of the week.

    A date stands for the end of that day, so the day that ends at time k is (k - 1, k]. On a clock
    of numbers, day k is [k, k + 1).
    """
    time: Node = Name("t")
    if isinstance(timeline.start, date):
        time = apply("neg", apply("floor", apply("neg", time)))
    day, in_order = apply("mod", time, Number(7.0)), [values[i] for i in np.argsort(knots)]
    tree: Node = in_order[-1]
    for end in range(6, 0, -1):
        tree = apply("ifelse", apply("<", day, Number(float(end))), in_order[end - 1], tree)
    return tree


def first_year(timeline: Timeline) -> Knots:
    """The first days of the twelve months, taken as equal. On a clock of numbers, a year begins at 0."""
    if isinstance(timeline.start, date):
        # New Year as it falls on average, which keeps a cycle the same whichever year a model starts in.
        new_year = timeline.day(date(2001, 1, 1)) - 1.375
    else:
        new_year = timeline.days_at(0.0)
    return tuple(((new_year + YEAR * np.arange(12) / 12) % YEAR).tolist())


def yearly(knots: Knots, values: list[Node], _timeline: Timeline) -> Node:
    """The smooth cycle through the values: their logs' trigonometric interpolation."""
    count, logs = len(knots), _logs(values, "a yearly cycle")
    phase = apply("*", apply("-", Name("t"), Number(knots[0])), Number(2 * math.pi / YEAR))

    def coefficient(weights: Floats) -> Node:
        pairs = zip(weights.tolist(), logs, strict=True)
        return total([apply("*", Number(w), log) for w, log in pairs if abs(w) > 1e-12])

    terms = [coefficient(np.full(count, 1 / count))]
    cosines: list[Node] = [Number(1.0), apply("cos", phase)]
    sines: list[Node] = [Number(0.0), apply("sin", phase)]
    doubled = apply("*", Number(2.0), cosines[1])
    for wave in range(1, count // 2 + 1):
        for waves in cosines, sines:  # Chebyshev's recurrence, which costs less than a call.
            waves.append(apply("-", apply("*", doubled, waves[-1]), waves[-2]))
        at_knots = 2 * np.pi * wave * np.arange(count) / count
        if 2 * wave == count:  # This wave's sine is 0 at every knot.
            terms.append(apply("*", coefficient(np.cos(at_knots) / count), cosines[wave]))
        else:
            terms.append(apply("*", coefficient(2 * np.cos(at_knots) / count), cosines[wave]))
            terms.append(apply("*", coefficient(2 * np.sin(at_knots) / count), sines[wave]))
    return apply("exp", total(terms))


def month_labels(knots: Knots, timeline: Timeline) -> list[str]:
    return list(MONTH_NAMES) if isinstance(timeline.start, date) else dated_labels(knots, timeline)


def dated_labels(knots: Knots, timeline: Timeline) -> list[str]:
    if timeline.is_in_calendar_years:
        return [f"{timeline.clock(day):.6g}" for day in knots]
    return list(map(timeline.moment, knots))


def weekday_labels(knots: Knots, timeline: Timeline) -> list[str]:
    return list(DAY_NAMES) if isinstance(timeline.start, date) else dated_labels(knots, timeline)


def phase_knots(_timeline: Timeline, phases: Mapping[str, float]) -> Knots:
    if not phases:
        raise InputError("the config has no phases.", "List them under `phases`.")
    return tuple(phases.values())


@dataclass(frozen=True, kw_only=True)
class Shape:
    """One way for a parameter to follow its values at knots."""

    at_fixed_knots: Callable[[Knots, list[Node], Timeline], Node]
    progress: Callable[[Node, Node, Window], Node] | None = None
    """Between two knots at estimated times: how far the value has gone from one's to the other's."""
    builtin_knots: Callable[[Timeline, Mapping[str, float]], Knots] | None = None
    """For a shape that takes no `every` or `at`: its knots, from the clock and the phases' starts."""
    labels: Callable[[Knots, Timeline], list[str]] = dated_labels
    """The knots' names in results."""
    looks_ahead: bool = False
    """Whether a knot has any effect before its time."""
    later_knots: int = 0
    """How many knots after a time bear on it, if the shape needs them even beyond the end."""
    is_periodic: bool = False
    """Whether the values repeat. The knots then need not be in order, and the data inform them all."""


SHAPES = {
    "linear": Shape(
        at_fixed_knots=linear,
        progress=lambda start, end, _: share_of_the_way(start, apply("-", end, start)),
        looks_ahead=True,
    ),
    SPLINE: Shape(at_fixed_knots=spline, later_knots=2),
    "steps": Shape(at_fixed_knots=steps, progress=lambda _, end, window: blurred_step(end, window)),
    "phases": Shape(at_fixed_knots=steps, builtin_knots=phase_knots),
    "weekdays": Shape(
        at_fixed_knots=by_weekday,
        builtin_knots=lambda timeline, _: first_week(timeline),
        labels=weekday_labels,
        is_periodic=True,
    ),
    "yearly": Shape(
        at_fixed_knots=yearly,
        builtin_knots=lambda timeline, _: first_year(timeline),
        labels=month_labels,
        is_periodic=True,
    ),
}


def at_moving_knots(shape: Shape, times: list[Node], values: list[Node], window: Window) -> Node:
    """The shape when some of its knots' times are estimated."""
    assert shape.progress is not None
    tree = values[0]
    for (before, after), value in zip(pairwise(times), values[1:], strict=True):
        tree = blend(tree, value, shape.progress(before, after, window))
    return tree


def regular_knots(spec: ShapeSpec, timeline: Timeline, end: float, beyond: int) -> Knots:
    """Knots `every` so many days, up to strictly before the end, and then so many `beyond`."""
    every, first = spec.every or 1.0, spec.after or 0.0
    end = timeline.in_units(end) * timeline.unit_days
    count = max(math.ceil(min((end - first) / every, 1e12) - 1e-9), 1) + beyond
    if count > MAX_KNOTS:
        raise InputError(f"that makes more than {MAX_KNOTS} knots.", "Space them further apart.")
    days = first + every * np.arange(count)
    return tuple((snap(days) if spec.shape == SPLINE else timeline.on_calendar(days)).tolist())


def estimated_knots(
    name: str,
    knots: Knots,
    spec: ShapeSpec,
    is_walk: bool,
    window: Window,
    timeline: Timeline,
    end: float,
) -> Knots:
    """The knots that the data inform; and in a forecast, those at which a random walk goes on."""
    later_knots = SHAPES[spec.shape].later_knots
    count = max(1, bisect_left(knots, window.last)) + later_knots
    # Under a vague prior, a knot that only a day or two lean on would be wild.
    if SHAPES[spec.shape].looks_ahead and (is_walk or spec.every is None):
        count += 1
    fitted = knots[: max(count, window.fitted_knots.get(name, 0))]
    if window.forecast_end is None or not is_walk:
        return fitted
    later = regular_knots(spec, timeline, end, max(later_knots, 1)) if spec.every else knots
    return fitted + tuple(knot for knot in later if knot > fitted[-1] and knot >= window.last)


def held_until(
    last: float, knots: Knots, values: list[Node], duration: float
) -> tuple[Knots, list[Node]]:
    """Add a knot on the last fitted day, or just before a new one, if the fit held the value flat."""
    count = bisect_left(knots, last)
    if not 0 < count < len(knots) or knots[count] < duration:
        return knots, values
    return (*knots[:count], min(last, knots[count] - 1e-6), *knots[count:]), [
        *values[:count],
        *values[count - 1 :],
    ]

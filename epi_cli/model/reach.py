"""What a resolved expression may depend on, and how large it may be."""

from collections.abc import Collection, Iterator
from datetime import date
from enum import Enum
from itertools import permutations

from epi_cli.errors import InputError
from epi_cli.model.clock import Clock
from epi_cli.model.delays import PREFIX, RATE_PREFIX
from epi_cli.model.strata.indexing import refuse_huge
from epi_cli.model.structure import total_name
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import COMPARISONS
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Call, Name, Node, Piecewise, Stack, is_number, walk

MAX_TERMS = 20_000
MAX_HEIGHT = 120


class Reach(Enum):
    """What an expression may depend on."""

    CONSTANT = 0
    TIME = 1
    STATE = 2
    DELAYED_RATES = 3
    COUNTS = 4


def check_size(tree: Node, known: dict[Node, tuple[int, int]]) -> tuple[int, int]:
    """Refuse a tree that would be too large or too deep when written out in full.

    Return its number of terms and its height, which `known` remembers.
    """
    if tree not in known:
        children = tree.arguments if isinstance(tree, Call) and not isinstance(tree, Stack) else ()
        sizes = [check_size(child, known) for child in children]
        terms = 1 + sum(size for size, _ in sizes)
        height = 1 + max((height for _, height in sizes), default=0)
        if terms > MAX_TERMS or height > MAX_HEIGHT:
            raise InputError(
                "the expression is too large once its names are written out.", "Simplify it."
            )
        refuse_huge(tree.dims)
        known[tree] = terms, height
    return known[tree]


def check_reach(tree: Node, reach: Reach, spec: Spec) -> None:
    if reach is Reach.COUNTS:
        return
    model = spec.model
    counts = {*model.transitions, *map(total_name, model.transitions)}
    for node in walk(tree):
        name = node.name if isinstance(node, Name) else "t" if isinstance(node, Piecewise) else ""
        if (name := base_name(name)) in counts:
            raise InputError(
                f"this depends on {name}, which is a transition's count.",
                "Counts belong in `observe` and `derived`. Use the transition's rate here.",
            )
        if name.startswith((PREFIX, RATE_PREFIX)) and reach is not Reach.DELAYED_RATES:
            raise InputError(
                "this depends on delayed(...), which cannot be used here.",
                "It is a count in `observe` and `derived`, and a rate in a transition's rate or a "
                "policy's condition.",
            )
        if reach is Reach.TIME and name in model.compartments:
            raise InputError(
                f"this cannot depend on the compartment {name}.",
                "Use numbers, N, the time and parameters. For part of a compartment, give a `share`.",
            )
        if reach is Reach.TIME and name in spec.policies:
            raise InputError(
                f"this is set in advance, so it cannot depend on the policy {name}.",
                "For people who move while it is on, write a transition whose rate has its name.",
            )
        if reach is Reach.CONSTANT and name in ("t", *model.compartments, *spec.policies):
            raise InputError(
                f"this must be constant, but it depends on {name}.",
                "Use only numbers, N and constant parameters.",
            )


def days_against_t(tree: Node, functions: Collection[str], clock: Clock) -> Iterator[float]:
    """The days of the plain numbers that stand opposite `t` in calls of these functions."""
    for node in walk(tree):
        if isinstance(node, Call) and node.function in functions:
            for one, other in permutations(node.arguments):
                counts_days = isinstance(one, Name) and one.name == "t"
                if (counts_days or one is clock.t) and is_number(other) and not other.dims:
                    yield float(evaluate(other if counts_days else clock.day_of_t(other)))


def refuse_other_clocks(tree: Node, clock: Clock) -> None:
    """Refuse a comparison of `t` with a time, such as a year, that is in the span only by name."""
    timeline = clock.timeline
    first, last = timeline.origin, timeline.clock(timeline.duration)
    if isinstance(timeline.start, date):
        first, last = timeline.start.year, timeline.date_of(timeline.duration).year + 1
    for day in days_against_t(tree, (*COMPARISONS, "-"), clock) if first else ():
        if (
            first <= (time := timeline.in_units(day)) <= last
            and not 0 <= day <= 2 * timeline.duration
        ):
            start = f"{timeline.origin:g}" if timeline.is_in_calendar_years else timeline.moment(0)
            raise InputError(
                f"`t` starts from 0 at `time.start`, which is {start}, and never reaches {time:g}.",
                f"Write a date in place of {time:g}."
                if isinstance(timeline.start, date) and not timeline.is_in_calendar_years
                else f"Write `t + {start}` in place of `t`.",
            )

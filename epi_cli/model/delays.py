"""`delayed(transition, delay)`: events that follow a transition's after some time.

In a resolved tree each such count is a name, as a transition's is. In a rate it has another name, that of
a cell of the state which holds the rate of those events. `likelihoods/delays/` computes both.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.model.clock import Clock
from epi_cli.model.distribution import Distribution, read_by_stratum
from epi_cli.model.families import FAMILIES
from epi_cli.spec.broadcasting import elements, named_array, stacked, written_out
from epi_cli.spec.dimensions import Dims, element_names, positions, union
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import LIST
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import (
    Call,
    Name,
    Node,
    Number,
    Stack,
    apply,
    bottom_up,
    is_number,
    names_in,
    rewriter,
    total,
)

PREFIX = "delayed count "
"""Begins the name of each, which no name of a user's can."""
RATE_PREFIX = "delayed rate "
MAX_SHARE_GAP = 0.02
MOMENTS = ("mean", "sd")
"""The functions of a delay."""


@dataclass(frozen=True, eq=False)
class Delay:
    """A time in days: from a distribution, or with a share for each whole day, or else fixed."""

    distribution: Distribution | None = None
    shares: tuple[Node, ...] = ()
    days: Node | None = None

    @property
    def arguments(self) -> tuple[Node, ...]:
        if self.distribution:
            return self.distribution.arguments
        return (self.days,) if self.days else self.shares

    def draw(self, variables: Mapping[str, Any], count: int, rng: np.random.Generator) -> Floats:
        """A delay for each of `count` values of the estimated parameters."""
        if self.distribution:
            return self.distribution.draw(variables, (count,), rng)
        values = [np.broadcast_to(evaluate(tree, variables), count) for tree in self.arguments]
        if self.days:
            return values[0]
        totals = np.cumsum(values, axis=0)
        return np.asarray(np.sum(totals < rng.random(count) * totals[-1], axis=0), np.float64)

    def in_days(self, timeline: Timeline) -> "Delay":
        """This delay as it is written, in days. Each of its shares is for a whole unit of time."""
        if timeline.unit == "day":
            return self
        if self.distribution:
            return Delay(distribution=self.distribution.in_days(timeline))
        if self.days:
            return Delay(days=apply("*", self.days, Number(timeline.unit_days)))
        by_day = {round(lag * timeline.unit_days): share for lag, share in enumerate(self.shares)}
        nothing = Number(0.0)
        return Delay(shares=tuple(by_day.get(day, nothing) for day in range(max(by_day) + 1)))

    def moments(self) -> tuple[Node, Node]:
        """Trees for the mean and the sd."""
        if self.days:
            return self.days, Number(0.0)
        if self.distribution:
            if self.distribution.is_truncated:
                raise InputError(
                    "the mean and the sd of a truncated delay are not known here.",
                    "Leave out truncated, or give the delay as a list of daily shares.",
                )
            mean, variance = self.distribution.moments()
        else:
            mean, square = (
                total(
                    [apply("*", Number(day**power), share) for day, share in enumerate(self.shares)]
                )
                for power in (1.0, 2.0)
            )
            variance = apply("max", apply("-", square, apply("*", mean, mean)), Number(0.0))
        return mean, apply("sqrt", variance)


@dataclass(frozen=True)
class DelayedCount:
    """One `delayed(...)` in one stratum."""

    name: str
    sources: tuple[str, ...]
    """The transitions whose events are added up."""
    delays: tuple[Delay, ...]
    """Those that an event goes through, one after another."""
    text: str
    """The call, as the config has it."""

    @property
    def rate_name(self) -> str:
        return _rate_name(self.name)

    def draw_days(
        self, variables: Mapping[str, Any], count: int, rng: np.random.Generator
    ) -> Floats:
        return np.asarray(
            np.sum([delay.draw(variables, count, rng) for delay in self.delays], axis=0)
        )


def _rate_name(count_name: str) -> str:
    return RATE_PREFIX + count_name.removeprefix(PREFIX)


def as_rates(tree: Node, clock: Clock) -> Node:
    """A resolved tree with the rate of each delayed count in its place. Its other parts stay shared."""
    reading: set[Node] = set()
    for node in bottom_up(tree):
        is_count = isinstance(node, Name) and node.name.startswith(PREFIX)
        if is_count or not reading.isdisjoint(getattr(node, "arguments", ())):
            reading.add(node)

    def replacement(node: Node) -> Node | None:
        if node not in reading:
            return node
        if isinstance(node, Name):
            return clock.per_unit(Name(_rate_name(node.name)))
        if isinstance(node, Stack) and all(isinstance(each, Name) for each in node.arguments):
            return clock.per_unit(named_array(node.dims, list(map(_rate_name, names_in(node)))))
        return None

    return rewriter(replacement)(tree)


def is_delay(tree: Node) -> bool:
    """Whether a parsed expression is a distribution or a list of shares, and so no number."""
    return isinstance(tree, Call) and tree.function in (*FAMILIES, "truncated", LIST)


def read_moment(call: Call, resolve_constant: Callable[[Node], Node]) -> Node:
    """The tree of a parsed `mean(delay)` or `sd(delay)`."""
    if len(call.arguments) != 1:
        raise InputError(
            f"{call.function} takes one delay.", f"For example {call.function}(gamma(4, 0.5))."
        )
    dims, delays = _read_delay(call.arguments[0], resolve_constant)
    return stacked(dims, [delay.moments()[MOMENTS.index(call.function)] for delay in delays])


def read_delayed(
    call: Call,
    text: str,
    number: int,
    resolve_count: Callable[[Node], Node],
    resolve_constant: Callable[[Node], Node],
    timeline: Timeline,
    transitions: Collection[str],
) -> tuple[Node, list[DelayedCount]]:
    """The tree of a parsed `delayed(...)`, and its count in each stratum. `number` makes its name."""
    counted: Node = call
    chain = []
    while isinstance(counted, Call) and counted.function == "delayed":
        if len(counted.arguments) != 2:
            raise InputError(
                "delayed takes a transition and a delay.",
                "For example delayed(onset, gamma(4, 0.5)).",
            )
        delay_dims, written = _read_delay(counted.arguments[1], resolve_constant)
        chain.append((delay_dims, [delay.in_days(timeline) for delay in written]))
        counted = counted.arguments[0]
    counted = resolve_count(counted)
    dims = union(counted.dims, *(delay_dims for delay_dims, _ in chain))
    by_stratum = [
        [delays[at] for at in positions(delay_dims, dims)] for delay_dims, delays in chain
    ]
    names = element_names(f"{PREFIX}{number}", dims)
    strata = zip(names, written_out(counted, dims), zip(*by_stratum, strict=True), strict=True)
    counts = [
        DelayedCount(name, _terms(tree, transitions), delays, text) for name, tree, delays in strata
    ]
    return named_array(dims, names), counts


def _terms(tree: Node, transitions: Collection[str]) -> tuple[str, ...]:
    if isinstance(tree, Name) and tree.name in transitions:
        return (tree.name,)
    if isinstance(tree, Call) and tree.function == "+":
        return tuple(name for term in tree.arguments for name in _terms(term, transitions))
    if is_number(tree) and evaluate(tree) == 0:  # A stratum that no route leads to.
        return ()
    raise InputError(
        "what is delayed must be a transition, or a sum of them.",
        "Put any factor outside, as in `ratio * delayed(onset, 7)`. To delay a compartment's size, or a "
        "share that depends on the day of the event, add a transition with that rate.",
    )


def _read_delay(tree: Node, resolve: Callable[[Node], Node]) -> tuple[Dims, list[Delay]]:
    """A delay's own dimensions, and the delay in each of their strata."""
    if isinstance(tree, Call) and tree.function in (*FAMILIES, "truncated"):
        dims, distributions = read_by_stratum(
            tree, resolve, elements, lambda trees: union(*(array.dims for array in trees))
        )
        delays = [Delay(distribution=stratum) for stratum in distributions]
    elif isinstance(tree, Call) and tree.function == LIST:
        shares = list(map(resolve, tree.arguments))
        dims = union(*(share.dims for share in shares))
        by_stratum = zip(*(elements(share, dims) for share in shares), strict=True)
        delays = [Delay(shares=stratum) for stratum in by_stratum]
    else:
        days = resolve(tree)
        dims, delays = days.dims, [Delay(days=length) for length in elements(days, days.dims)]
    for delay in delays:
        _check(delay)
    return dims, list(map(_adding_up_to_one, delays))


def _adding_up_to_one(delay: Delay) -> Delay:
    """The delay without the rounding of its shares, if they are plain numbers."""
    if not (delay.shares and all(map(is_number, delay.shares))):
        return delay
    shares = [float(evaluate(share)) for share in delay.shares]
    return Delay(shares=tuple(Number(share / sum(shares)) for share in shares))


def _check(delay: Delay) -> None:
    if distribution := delay.distribution:
        family = distribution.family
        if family.bounded_by_arguments and not distribution.is_fixed:
            raise InputError(
                f"the bounds of a {family.name} delay cannot be estimated.",
                "Use gamma or lognormal.",
            )
        if family.support[1] == 1:
            raise InputError(
                f"{family.name} is for shares, and not for times.", "Use gamma or uniform."
            )
        if distribution.support()[0] < 0 or not family.moments:
            raise InputError(
                f"a delay cannot be negative, as this {family.name} can.",
                "Use gamma or lognormal, or write truncated(..., 0, inf) around it.",
            )
        return
    values = [float(evaluate(tree)) for tree in delay.arguments if is_number(tree)]
    if min(values, default=0) < 0:
        raise InputError("a delay and its shares cannot be negative.", "Change that number.")
    if len(values) == len(delay.shares) > 0 and abs(sum(values) - 1) > MAX_SHARE_GAP:
        raise InputError(
            f"the shares of a delay add up to {sum(values):.4g}, and not to 1.",
            "The first is for the day of the event itself. If only some events are ever seen, put that "
            "share outside, as in `0.3 * delayed(...)`.",
        )

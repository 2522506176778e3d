"""A distribution as a config writes it: a family, its arguments, and any truncation."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.model.families import FAMILIES
from epi_cli.model.families.family import Family
from epi_cli.model.families.rounded import ROUNDED
from epi_cli.spec.dimensions import Dimension, Dims, count_of
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import NAMED, OF_SHARES, PRECEDENCE, parse
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Call, Name, Node, Number, apply, is_number, substituted


@dataclass(frozen=True, eq=False)
class Whole:
    """The strata of a series whose counts are scored together, given their total."""

    name: str
    """The series with its labels in any other dimensions, as in `sequences[North]`."""
    across: Dimension
    members: tuple[str, ...]
    """The series for each label of that dimension."""


@dataclass(frozen=True)
class Distribution:
    family: Family
    arguments: tuple[Node, ...]
    low: float = -math.inf
    high: float = math.inf
    whole: Whole | None = None
    """For one label of a multinomial, all of them."""

    @property
    def is_truncated(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    @property
    def is_fixed(self) -> bool:
        """Whether every argument is a plain number."""
        return all(map(is_number, self.arguments))

    def support(self) -> tuple[float, float]:
        """The least and greatest possible values, as far as plain numbers tell."""
        low, high = self.family.support
        if self.family.bounded_by_arguments and self.is_fixed:
            low, high = (float(evaluate(argument)) for argument in self.arguments)
        return max(low, self.low), min(high, self.high)

    def moments(self) -> list[Node]:
        """Trees for the mean and the variance, without any truncation."""
        arguments = dict(zip(self.family.arguments, self.arguments, strict=True))
        return [substituted(parse(text), arguments) for text in self.family.moments]

    def in_days(self, timeline: Timeline) -> "Distribution":
        """This distribution of a duration in `time.unit`, as that of its days."""
        if timeline.unit == "day":
            return self
        family, days = self.family, timeline.unit_days
        if not family.scaled:
            raise InputError(
                f"a {family.name} cannot be that of a time in {timeline.unit}s.",
                f"Use {listing(name for name, other in FAMILIES.items() if other.scaled)}.",
            )
        trees = dict(zip(family.arguments, self.arguments, strict=True)) | {"factor": Number(days)}
        arguments = tuple(substituted(parse(text), trees) for text in family.scaled)
        return replace(self, arguments=arguments, low=self.low * days, high=self.high * days)

    def mass(self) -> float:
        """The probability that the family, with fixed arguments, falls within the truncation."""
        start, end, _ = self._probabilities(self._frozen({}))
        return float(abs(end - start))

    def quantile(self, level: Any, variables: Mapping[str, Any]) -> Floats:
        if self.family.quantile and not self.is_truncated:
            arguments = [evaluate(tree, variables) for tree in self.arguments]
            with np.errstate(all="ignore"):
                found = self.family.quantile(level, *arguments)
                return np.where(self.family.is_valid(*arguments), found, np.nan)
        frozen = self._frozen(variables)
        with np.errstate(all="ignore"):
            start, end, is_upper = self._probabilities(frozen)
            point = start + level * (end - start)
            found = np.where(is_upper, frozen.isf(point), frozen.ppf(point))
        return np.asarray(np.clip(found, self.low, self.high))

    def draw(
        self, variables: Mapping[str, Any], shape: tuple[int, ...], rng: np.random.Generator
    ) -> Floats:
        """Random values, and NaN wherever the arguments are not valid."""
        if self.is_truncated:
            return self.quantile(rng.random(shape), variables)
        arguments = [np.broadcast_to(evaluate(tree, variables), shape) for tree in self.arguments]
        values = np.full(shape, np.nan)
        with np.errstate(all="ignore"):
            valid = np.isfinite(arguments).all(axis=0) & self.family.is_valid(*arguments)
            usable = [argument[valid] for argument in arguments]
            if self.family.draw:
                values[valid] = self.family.draw(rng, *usable)
            elif valid.any():
                values[valid] = self.family.in_scipy(*usable).rvs(
                    size=int(valid.sum()), random_state=rng
                )
        return values

    def _frozen(self, variables: Mapping[str, Any]) -> Any:
        return self.family.in_scipy(*(evaluate(tree, variables) for tree in self.arguments))

    def _probabilities(self, frozen: Any) -> tuple[Any, Any, Any]:
        """The truncation's ends as probabilities, from whichever tail keeps their precision."""
        below = np.ceil(self.low) - 1 if self.family.is_discrete else self.low
        is_upper = frozen.cdf(below) > 0.5
        start, end = (np.where(is_upper, frozen.sf(x), frozen.cdf(x)) for x in (below, self.high))
        return start, end, is_upper


def wholes_in(distributions: Mapping[str, Distribution | None]) -> list[Whole]:
    return list(dict.fromkeys(each.whole for each in distributions.values() if each and each.whole))


def read_distribution(tree: Node, resolve: Callable[[Node], Node]) -> Distribution:
    """The distribution that a parsed expression names. `resolve` handles its arguments."""
    if not isinstance(tree, Call) or not tree.function.isidentifier() or tree.function == "neg":
        raise InputError("this is not a distribution.", "Write one such as lognormal(0, 1).")
    if tree.function == "truncated":
        return _truncated(tree, resolve)
    if tree.function == "rounded":
        return _rounded(tree, resolve)
    if tree.function in OF_SHARES:
        raise InputError(
            f"{tree.function} is for a series of counts by label, and cannot stand here.",
            f"Write it under `observe`, with nothing around it, as in `sequences: {tree.function}(...)`.",
        )
    if tree.function not in FAMILIES:
        raise InputError(
            f"there is no distribution {quoted(tree.function)} here.",
            suggest(
                tree.function,
                [*FAMILIES, *OF_SHARES, "truncated", "rounded"],
                "The distributions are",
            ),
        )
    family, tree = FAMILIES[tree.function], _in_own_arguments(tree, resolve)
    if len(tree.arguments) != len(family.arguments):
        raise InputError(
            f"{family.name} takes {len(family.arguments)} argument(s), not {len(tree.arguments)}.",
            f"Write {family.signature}.",
        )
    distribution = Distribution(family, tuple(map(resolve, tree.arguments)))
    check_arguments(distribution)
    return distribution


def read_by_stratum(
    tree: Node,
    resolve: Callable[[Node], Node],
    split: Callable[[Node, Dims], list[Node]],
    dims_for: Callable[[list[Node]], Dims],
) -> tuple[Dims, list[Distribution]]:
    """A distribution for each stratum, from one whose arguments may be arrays.

    `dims_for` gives the strata from the resolved arguments, and `split` an argument's tree in each.
    """
    arrays: dict[Node, Node] = {}
    tree = _in_own_arguments(tree, resolve) if isinstance(tree, Call) else tree

    def in_first_stratum(argument: Node) -> Node:
        arrays[argument] = resolve(argument)
        return split(arrays[argument], arrays[argument].dims)[0]

    first = read_distribution(tree, in_first_stratum)
    dims = dims_for(list(arrays.values()))
    if not any(array.dims for array in arrays.values()):
        return dims, [first] * count_of(dims)
    by_stratum = zip(*(split(array, dims) for array in arrays.values()), strict=True)
    lookups = (dict(zip(arrays, stratum, strict=True)).__getitem__ for stratum in by_stratum)
    return dims, [read_distribution(tree, lookup) for lookup in lookups]


def _in_own_arguments(tree: Call, resolve: Callable[[Node], Node]) -> Call:
    """A parsed distribution with any `mean=` and `sd=` turned into its family's own arguments."""
    if tree.function in ("truncated", "rounded") and tree.arguments:
        inner, *bounds = tree.arguments
        inner = _in_own_arguments(inner, resolve) if isinstance(inner, Call) else inner
        return apply(tree.function, inner, *bounds)
    named = {
        each.function.removesuffix(NAMED): each.arguments[0]
        for each in tree.arguments
        if isinstance(each, Call)
        and each.function.endswith(NAMED)
        and each.function not in PRECEDENCE
    }
    if not named or tree.function not in FAMILIES:
        return tree
    family = FAMILIES[tree.function]
    if not family.from_moments:
        able = listing(name for name, other in FAMILIES.items() if other.from_moments)
        raise InputError(
            f"{family.name} takes no argument by name.",
            f"Write {family.signature}, with the values in that order. {able} take mean= and sd=.",
        )
    if named.keys() != {"mean", "sd"} or len(tree.arguments) != 2:
        raise InputError(
            f"by name, {family.name} takes both mean= and sd=, and nothing else.",
            f"Write {family.name}(mean=5, sd=2); or {family.signature}, with the values in that order.",
        )
    for name, value in named.items():
        if is_number(resolved := resolve(value)) and evaluate(resolved).min() <= 0:
            raise InputError(
                f"the {name} of a {family.name} must be above 0.",
                "For a time that never varies, write a number in place of the distribution.",
            )
    return apply(family.name, *(substituted(parse(text), named) for text in family.from_moments))


def check_arguments(distribution: Distribution) -> None:
    """Refuse arguments that are plain numbers and out of range."""
    family = distribution.family
    if family.bounded_by_arguments and not distribution.is_fixed:
        return
    # Arguments that vary stand in as 1, which every family accepts.
    values = [float(evaluate(tree)) if is_number(tree) else 1.0 for tree in distribution.arguments]
    if not (np.isfinite(values).all() and family.is_valid(*values)):
        raise InputError(f"{family.signature} needs {family.requirement}.", "Change its arguments.")


def _rounded(tree: Call, resolve: Callable[[Node], Node]) -> Distribution:
    inner = tree.arguments[0]
    is_able = isinstance(inner, Call) and inner.function in ROUNDED and len(inner.arguments) == 2
    if len(tree.arguments) != 1 or not is_able:
        raise InputError(
            "rounded takes a normal or a lognormal distribution.",
            "For example rounded(normal(mean, sd)).",
        )
    assert isinstance(inner, Call)
    distribution = Distribution(ROUNDED[inner.function], tuple(map(resolve, inner.arguments)))
    check_arguments(distribution)
    return distribution


def _truncated(tree: Call, resolve: Callable[[Node], Node]) -> Distribution:
    if len(tree.arguments) != 3:
        raise InputError(
            "truncated takes a distribution and two bounds.",
            "For example truncated(normal(1, 2), 0, inf).",
        )
    inner = read_distribution(tree.arguments[0], resolve)
    low, high = (_bound(bound, resolve) for bound in tree.arguments[1:])
    distribution = replace(inner, low=max(low, inner.low), high=min(high, inner.high))
    if distribution.support()[0] >= distribution.support()[1] or (
        distribution.is_fixed and not distribution.mass() > 0
    ):
        raise InputError("no probability lies between the bounds.", "Widen them, the lower first.")
    if not (
        distribution.is_fixed or distribution.family.is_discrete or distribution.family.log_mass
    ):
        able = [name for name, other in FAMILIES.items() if other.is_discrete or other.log_mass]
        raise InputError(
            f"a truncated {distribution.family.name} must have plain numbers for its arguments.",
            f"These can be truncated while their arguments vary: {', '.join(able)}.",
        )
    return distribution


def _bound(tree: Node, resolve: Callable[[Node], Node]) -> float:
    if isinstance(tree, Name) and tree.name == "inf":
        return math.inf
    if isinstance(tree, Call) and tree.function == "neg":
        return -_bound(tree.arguments[0], resolve)
    if not is_number(bound := resolve(tree)):
        raise InputError("the bounds of truncated must be fixed.", "Use numbers, or inf.")
    return float(evaluate(bound))

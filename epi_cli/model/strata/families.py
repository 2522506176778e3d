"""Compartments and transitions as *families*, which have a member in each stratum.

Solvers see only the members, in one flat list. A model without dimensions has families of one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epi_cli.arrays import Integers
from epi_cli.data.inputs.records import Inputs
from epi_cli.data.strata.grouping import dimension_named
from epi_cli.data.strata.labels import have_an_order
from epi_cli.data.tables.ages import ages_of
from epi_cli.errors import InputError, Key, listing, suggest
from epi_cli.model.strata.values import dims_named
from epi_cli.spec.broadcasting import added_up, named_array, spread, taken
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import (
    Dimension,
    Dims,
    count_of,
    element_names,
    positions,
    sizes_of,
    union,
)
from epi_cli.spec.schema.model import ModelSpec, TransitionSpec
from epi_cli.spec.tree import Node, Number, Numbers, apply

MAX_COMPARTMENTS = 50_000
MAX_TRANSITIONS = 200_000
"""In all strata together."""


@dataclass(frozen=True)
class CompartmentFamily:
    dims: Dims
    first: int
    """The position of its first member among all compartments."""

    def members(self, dims: Dims) -> Integers:
        """For each stratum of these dimensions, which include its own, the position of its member."""
        return self.first + positions(self.dims, dims)


@dataclass(frozen=True, kw_only=True)
class TransitionFamily:
    dims: Dims
    """The dimensions of its rate and of its counts. A move counts in the stratum that it leaves."""
    names: list[str]
    """Its members: one for each stratum, or for a move across a dimension, for each route."""
    sources: Integers | None
    targets: Integers | None
    routes: Dims | None = None
    """For a move across a dimension: `dims`, with the routes in that dimension's place."""
    origins: Integers | None = None
    """Each route's stratum of `dims`."""
    factors: Numbers | None = None
    """For a move: what each member's rate is multiplied by."""

    def rates(self, rate: Node) -> Node:
        """The array of the members' rates."""
        if self.routes is not None and self.origins is not None and self.factors is not None:
            return apply(
                "*", taken(spread(rate, self.dims), self.routes, self.origins), self.factors
            )
        if self.factors is not None:
            return apply("ifelse", self.factors, rate, Number(0.0))
        return spread(rate, self.dims)

    def counts(self, names: Sequence[str]) -> Node:
        """The counts by stratum, from the names of some count of each member."""
        if self.routes is None or self.origins is None:
            return named_array(self.dims, names)
        return added_up(named_array(self.routes, names), self.dims, self.origins)


class Families:
    def __init__(self, model: ModelSpec, inputs: Inputs) -> None:
        self.inputs = inputs
        self.compartments: dict[str, CompartmentFamily] = {}
        self.compartment_names: list[str] = []
        for name in model.by:
            with at_key("model", "by", name):
                self._require(name, model.compartments)
        for name in model.compartments:
            with at_key("model", "by", name):
                dims = inputs.dimensions
                dims = union(dims_named(model.by[name], dims)) if name in model.by else dims
            self.compartments[name] = CompartmentFamily(dims, len(self.compartment_names))
            _refuse_too_many(
                len(self.compartment_names) + count_of(dims), MAX_COMPARTMENTS, "compartments"
            )
            self.compartment_names += element_names(name, dims)
        self.transitions: dict[str, TransitionFamily] = {}
        self._room = MAX_TRANSITIONS
        for name, written in model.transitions.items():
            self.transitions[name] = self._transition(name, written, written.key[:-1])

    @staticmethod
    def _require(name: str, compartments: Sequence[str]) -> None:
        if name not in compartments:
            raise InputError(
                "the model has no such compartment.",
                suggest(name, compartments, "Its compartments are"),
            )

    def compartment(self, name: str) -> CompartmentFamily:
        self._require(name, list(self.compartments))
        return self.compartments[name]

    def _make_room(self, count: int) -> None:
        self._room -= count
        _refuse_too_many(MAX_TRANSITIONS - self._room, MAX_TRANSITIONS, "transitions")

    def _transition(self, name: str, written: TransitionSpec, key: Key) -> TransitionFamily:
        if written.source == written.target and not written.is_move:
            raise InputError(
                "the transition changes nothing.",
                "Give it `from`, `to`, or a different compartment for each.",
                key=key,
            )
        with at_key(*key, "from"):
            source = self.compartment(written.source) if written.source else None
        with at_key(*key, "to"):
            target = self.compartment(written.target) if written.target else None
        dims = union(*(end.dims for end in (source, target) if end))
        self._make_room(count_of(dims))
        family = TransitionFamily(
            dims=dims,
            names=element_names(name, dims),
            sources=source.members(dims) if source else None,
            targets=target.members(dims) if target else None,
        )
        if not written.is_move:
            return family
        with at_key(*key, "along" if written.along else "across"):
            dimension = self.dimension_of_move(written)
            for end in written.source, written.target:
                if dimension not in self.compartments[str(end)].dims:
                    raise InputError(
                        f"{end} has no dimension {dimension.name} to move in.", "See `model.by`."
                    )
        if written.along:
            if dimension.is_from_file and not have_an_order(dimension.labels):
                raise InputError(
                    f"this moves people to the next label, but the order of {listing(dimension.labels)} "
                    "cannot be told from their text.",
                    f"List them in their order under `dimensions.{dimension.name}`.",
                    key=(*key, "along"),
                )
            starts = [ages.low for label in dimension.labels if (ages := ages_of(label))]
            if (
                len(starts) == len(dimension)
                and starts != sorted(starts)
                and not all(map(str.isdecimal, dimension.labels))
            ):
                raise InputError(
                    f"this moves people to the next label, but the ages of {dimension.name} do not rise.",
                    "List them from the youngest to the oldest.",
                    key=(*key, "along"),
                )
            return _along(family, dimension)
        matrix = self.inputs.by_name[str(written.across)].values.reshape(len(dimension), -1)
        self._make_room(
            count_of(dims) // len(dimension) * int(np.count_nonzero(matrix)) - count_of(dims)
        )
        return _across(family, dimension, matrix)

    def dimension_of_move(self, written: TransitionSpec) -> Dimension:
        if written.along:
            return dimension_named(written.along, self.inputs.dimensions)
        matrices = {
            name: given.dims[0] for name, given in self.inputs.by_name.items() if given.is_matrix
        }
        if written.across not in matrices:
            raise InputError(
                "this must name a matrix under `inputs`.",
                suggest(str(written.across), matrices, "The matrices are")
                or "Add one, as in `inputs: {travel: {path: travel.csv, matrix: region}}`.",
            )
        return matrices[str(written.across)]


def _refuse_too_many(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"in all strata together, the model has more than {limit:,} {what}.",
            "Merge some labels, or take dimensions from some compartments with `model.by`.",
            key=("dimensions",),
        )


def _strata_at(dims: Dims, dimension: Dimension, labels: Integers) -> Integers:
    """The positions of the strata that have each of these labels in turn along one dimension."""
    numbered = np.arange(count_of(dims)).reshape(sizes_of(dims))
    return np.take(numbered, labels, axis=dims.index(dimension)).ravel()


def _along(family: TransitionFamily, dimension: Dimension) -> TransitionFamily:
    """A move to the next label. The members at the last label have the rate 0."""
    assert family.targets is not None
    labels = np.arange(len(dimension))
    following = _strata_at(family.dims, dimension, np.minimum(labels + 1, labels[-1]))
    has_next = (labels < labels[-1])[positions((dimension,), family.dims)]
    factors = Numbers(family.dims, has_next.astype(np.float64))
    return replace(family, targets=family.targets[following], factors=factors)


def _across(family: TransitionFamily, dimension: Dimension, matrix: np.ndarray) -> TransitionFamily:
    """A move along each route that a matrix has. Its diagonal counts only between two compartments."""
    assert family.sources is not None
    assert family.targets is not None
    if np.array_equal(family.sources, family.targets):
        matrix = np.where(np.eye(len(matrix), dtype=bool), 0.0, matrix)
    starts, ends = np.nonzero(matrix) if matrix.any() else (np.zeros(1, np.int64),) * 2
    # The name tells the routes of two matrices apart.
    name = f"{dimension.name} by {family.names[0]}"
    route = Dimension(dimension.rank, name, tuple(dimension.labels[end] for end in ends))
    routes = tuple(route if dim == dimension else dim for dim in family.dims)
    origins, of_route = _strata_at(family.dims, dimension, starts), positions((route,), routes)
    pairs = zip(origins, of_route, strict=True)
    return replace(
        family,
        names=[f"{family.names[origin]} to {route.labels[at]}" for origin, at in pairs],
        sources=family.sources[origins],
        targets=family.targets[_strata_at(family.dims, dimension, ends)],
        routes=routes,
        origins=origins,
        factors=Numbers(routes, matrix[starts, ends][of_route]),
    )

"""Values that a config gives by stratum or by knot, in lists and in mappings by label."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.strata.grouping import dimension_named
from epi_cli.errors import InputError, listing
from epi_cli.model.strata.indexing import position_of
from epi_cli.spec.dimensions import Dimension, Dims, count_of, sizes_of
from epi_cli.spec.fields import Nested, as_list


def dims_named(by: str | list[str], dimensions: Dims) -> Dims:
    """The dimensions under a `by`, in the order in which it lists them."""
    dims = tuple(dimension_named(name, dimensions) for name in as_list(by))
    if len(set(dims)) < len(dims):
        raise InputError("a dimension is listed twice under `by`.", "List each once.")
    return dims


def by_stratum(given: Nested, dims: Dims, has_knots: bool = False) -> list[Nested]:
    """What a nested value gives for each stratum. It nests as `dims` are listed, in any order.

    One value stands for all the strata below it; and for a shape, so does one list of knots' values.
    """
    found = _unnested(given, dims, has_knots)
    order = (
        np.arange(len(found)).reshape(sizes_of(dims)).transpose(np.argsort([d.rank for d in dims]))
    )
    return [found[position] for position in order.ravel()]


def _unnested(given: Nested, dims: Dims, has_knots: bool) -> list[Nested]:
    is_flat = isinstance(given, list) and all(isinstance(item, str) for item in given)
    if isinstance(given, str) or (is_flat and (has_knots or not dims)):
        return [given] * count_of(dims)
    if not dims:
        raise InputError(
            "the values are nested more deeply than `by` has dimensions.",
            "List the dimensions under `by`, or take a level of brackets out.",
        )
    return [
        leaf for part in _parts(given, dims[0]) for leaf in _unnested(part, dims[1:], has_knots)
    ]


def _parts(given: Nested, dimension: Dimension) -> list[Nested]:
    example = f"Give one for each label, as in {{{dimension.labels[0]}: ..., ...}}."
    if isinstance(given, list):
        if dimension.is_from_file:
            raise InputError(
                f"the labels of {dimension.name} come from a file, in no set order.", example
            )
        if len(given) != len(dimension):
            raise InputError(
                f"there are {len(given)} values, but {dimension.name} has {len(dimension)} labels: "
                f"{listing(dimension.labels)}.",
                example,
            )
        return given
    found = {position_of(label, dimension): value for label, value in given.items()}
    if len(found) < len(given):
        raise InputError(f"a label of {dimension.name} is given twice.", example)
    if lacking := [label for index, label in enumerate(dimension.labels) if index not in found]:
        raise InputError(f"there is no value for {listing(lacking)}.", example)
    return [found[index] for index in range(len(dimension))]


def one_each(given: Nested, dims: Dims, knots: int | None) -> list[str]:
    """A value under `fit.fixed` or `fit.start` for each stratum, and within that for each knot."""
    count, texts = knots or 1, list[str]()
    for value in by_stratum(given, dims, has_knots=knots is not None):
        if not isinstance(value, str) and (len(value) < count or len(value) > count == 1):
            raise InputError(
                f"this needs {count} value(s), not {len(value)}.", "Give one per knot."
            )
        # Knots after the last fitted row are not estimated.
        texts += [value] * count if isinstance(value, str) else value[:count]
    return texts


def nested(values: Floats, dims: Dims) -> Nested:
    """Numbers with an axis for each dimension, and perhaps one for knots, as a config gives them."""
    if dims:
        return {
            label: nested(part, dims[1:])
            for label, part in zip(dims[0].labels, values, strict=True)
        }
    return list(map(repr, values.tolist())) if values.ndim else repr(float(values))

"""Matching a file's labels with a dimension's: by name, and for ages by range."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Integers, first_flagged
from epi_cli.data.tables.ages import Ages, ages_of
from epi_cli.data.tables.numbers import as_number
from epi_cli.data.tables.table import loosely
from epi_cli.errors import InputError, listing, nearest, quoted
from epi_cli.spec.dimensions import Dimension

OLD_AGE = 90
"""A file whose last band ends at this age or later is taken to have everybody."""


def label_key(label: str) -> object:
    """What two spellings of one label share. Case is ignored, `1` is `01`, and `5-9` is `05-09`."""
    text = label.strip().lstrip("'")  # As a run's own tables guard text from spreadsheets.
    number = as_number(text)
    if number is not None and not math.isnan(number):
        return number
    return ages_of(text) or loosely(text)


def in_natural_order(labels: Iterable[str]) -> list[str]:
    """Ages and numbers by their size, and then the other labels by the alphabet."""

    def rank(label: str) -> tuple[float, float, list[tuple[int, str]], str]:
        key = label_key(label)
        if isinstance(key, Ages | float):
            low, high = key if isinstance(key, Ages) else (key, key)
            return low, high, [], label
        words = re.findall(r"([0-9]*)([^0-9]*)", label.casefold())
        return math.inf, math.inf, [(int(digits[:18] or -1), text) for digits, text in words], label

    return sorted(labels, key=rank)


def have_an_order(labels: Sequence[str]) -> bool:
    """Whether `in_natural_order` is the labels' own: all are ages, or they differ only in a number."""
    are_ages = all(isinstance(label_key(label), Ages | float) for label in labels)
    return are_ages or len({re.sub(r"[0-9]+", "0", label.casefold()) for label in labels}) == 1


def bands_of(dimension: Dimension) -> list[Ages] | None:
    """A dimension's labels as ages, if they are ranges that do not overlap."""
    bands = [ages for label in dimension.labels if (ages := ages_of(label))]
    if len(bands) < len(dimension) or any(a.high > b.low for a, b in pairwise(sorted(bands))):
        return None
    return bands if any(band.high - band.low != 1 for band in bands) else None


BEYOND_ANY_AGE = 130


def find_labels(cells: Sequence[str], dimension: Dimension) -> Integers:
    """For each cell, the position of the label that it is, or of the band that holds it; or -1."""
    by_key = {label_key(label): index for index, label in enumerate(dimension.labels)}
    bands = bands_of(dimension) or []

    def position(cell: str) -> int:
        ages = ages_of(cell) if bands else None
        if ages and bands[-1].low < BEYOND_ANY_AGE <= ages.low:
            ages = None
        holding = (
            index
            for index, band in enumerate(bands)
            if ages and band.low <= ages.low and ages.high <= band.high
        )
        return by_key.get(label_key(cell), next(holding, -1))

    return np.array(list(map(position, cells)), dtype=np.int64)


class FileLabels(NamedTuple):
    """The different labels that a file gives for one dimension."""

    cells: list[str]
    places: list[str]
    """The file and line at which each label first stands."""
    holder: str
    """What holds the labels, as in "column 'Age'"."""
    how_to_leave_out: str = ""


def matched(given: FileLabels, dimension: Dimension, absent: str | None = None) -> Integers:
    """The position in the dimension of each of a file's labels. Any mismatch is an error.

    Finer age bands must fill each of the dimension's own, without overlap. If `absent` says what no
    row means, the file need not have every label; and if that is zero, nor every age.
    """
    found = find_labels(given.cells, dimension)
    both_sides = (
        f"The config has {listing(dimension.labels, 25)}. The file has {listing(given.cells, 25)}."
    )
    if (stray := first_flagged(found < 0)) is not None:
        cell = given.cells[stray]
        lacking = [label for index, label in enumerate(dimension.labels) if index not in found]
        hint = "".join(f"Did you mean {quoted(label)}? " for label in nearest(cell, lacking))
        if bands_of(dimension) and (ages := ages_of(cell)):
            hint = "A band of the file must lie within one of the config's. "
            if ages.low >= BEYOND_ANY_AGE:
                hint = "Nobody is that old, so it may be a code for an unknown age. "
        raise InputError(
            f"{quoted(cell)} in {given.holder} is not a label of {dimension.name}.",
            f"{both_sides} {hint}Make them agree{given.how_to_leave_out}.",
            place=given.places[stray],
        )
    if not absent and len(lacking_at := np.setdiff1d(np.arange(len(dimension)), found)):
        raise InputError(
            f"{given.holder} has no {listing(quoted(dimension.labels[i]) for i in lacking_at)}.",
            f"{both_sides} Add what is missing to the file, or remove it from `dimensions`.",
            place=given.places[0].rpartition(":")[0],
        )
    for index, band in enumerate(bands_of(dimension) or []):
        _refuse_bad_cover(given, np.flatnonzero(found == index), band, dimension, absent == "zero")
    return found


def _refuse_bad_cover(
    given: FileLabels, inside: Integers, band: Ages, dimension: Dimension, may_lack: bool
) -> None:
    parts = sorted({ages: i for i in inside if (ages := ages_of(given.cells[i]))}.items())
    for (first, one), (second, other) in pairwise(parts):
        if first.high > second.low:
            raise InputError(
                f"the ages {quoted(given.cells[one])} and {quoted(given.cells[other])} in "
                f"{given.holder} overlap, so some people would count twice.",
                f"Keep one set of bands{given.how_to_leave_out}.",
                place=given.places[other],
            )
    if may_lack or not parts:
        return
    ends = [band.low, *(ages.high for ages, _ in parts)]
    starts = [*(ages.low for ages, _ in parts), min(band.high, OLD_AGE)]
    for end, start in zip(ends, starts, strict=True):
        if end < start:
            raise InputError(
                f"{given.holder} has no band that holds the age of {end:g}.",
                f"Add it to the file, or change the bands. The file has {listing(given.cells, 25)}.",
                place=given.places[parts[0][1]],
            )

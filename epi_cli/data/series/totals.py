"""Totals and subtotals among rows that are to be added up."""

import re
from itertools import permutations

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.data.request import Request
from epi_cli.data.series.kinds import has_noise
from epi_cli.data.series.repeats import holds_measurements
from epi_cli.data.series.rows import TOTAL_WORDS
from epi_cli.data.tables.ages import ages_of
from epi_cli.data.tables.table import Table, loosely, words_of
from epi_cli.errors import InputError, listing, quoted

ALL_LABEL = re.compile(r"(all|alle|tous|total|overall|both)(_.*)?|.*_total|0+\+|ensemble")
_AGE_TITLE = re.compile(r"\b(age|alter|edad)")
MAX_LABELS = 500
"""A column with more different cells than this holds values, and no labels."""
MAX_SUBTOTALS = 60
FEWEST_TIMES = 3
"""A label that equals the sum of the others at this many times is their total."""
_LIST_THEM = "List the labels to add under `data.where`, with it or without."


def sums_by_time(table: Table, label: int, days: Floats, values: Floats) -> Floats:
    """(labels, times): the sum of the rows' values, for each label in a column and each distinct day."""
    cells, codes = table.distinct(label)
    times, slots = np.unique(days, return_inverse=True)
    sums = np.bincount(codes * len(times) + slots, values, len(cells) * len(times))
    return sums.reshape(len(cells), len(times)).astype(np.float64)


def total_rows(table: Table, label: int, days: Floats, values: Floats, request: Request) -> Mask:
    """The rows whose label is a total of the other labels, by its name or by its values.

    A label that only may be one is refused, unless `data.where` lists it.
    """
    cells, codes = table.distinct(label)
    if not 1 < len(cells) <= MAX_LABELS or holds_measurements(table, label, days):
        return np.zeros(len(table), dtype=bool)
    sums = sums_by_time(table, label, days, values)
    has_breakdown = len(table) > sums.size
    sums = sums[:, sums.sum(axis=0) > 0]
    title = table.header[label]
    is_listed = any(table.find(column) == label for column in request.spec.where)
    if has_breakdown and not is_listed and len(wholes := equal_wholes(sums)) > 1:
        raise InputError(
            f"the rows with {listing(quoted(cells[each]) for each in wholes)} in column {quoted(title)} "
            "have the same sums, so each may be a breakdown of the same people.",
            "Choose one under `data.where`; or list them all there, to add them up.",
            key=("data", "sum_rows"),
        )
    is_total = np.array(
        [_is_total(cell, index, sums, title, request) for index, cell in enumerate(cells)]
    )
    if is_total.all():
        return np.zeros(len(table), dtype=bool)
    parts_sum = sums[~is_total].sum(axis=0)
    are_proven_parts = any(np.allclose(total, parts_sum) for total in sums[is_total])
    if not (are_proven_parts or is_listed):
        is_total[~is_total] = _subtotals(
            np.array(cells)[~is_total].tolist(), sums[~is_total], title, request
        )
        parts, part_sums = np.array(cells)[~is_total].tolist(), sums[~is_total]
        _refuse_nested_ages(parts, part_sums, title)
        _check_near_totals(parts, part_sums, title, request)
    return np.asarray(is_total[codes])


def equal_wholes(sums: Floats) -> list[int]:
    """The labels whose sums, by time, are those of the largest but for a few people."""
    largest = sums[sums.sum(axis=1).argmax()]
    if len(np.unique(largest)) < 2 * FEWEST_TIMES or not has_noise(largest):
        return []
    alike = np.flatnonzero(sums.sum(axis=1) > 0.9 * largest.sum())
    return [int(each) for each in alike if is_closer_than_chance(sums[each], largest)]


def _has_parts(sums: Floats) -> bool:
    return bool(np.count_nonzero(sums.any(axis=1)) > 2 and sums.shape[1] >= FEWEST_TIMES)


def _is_total(cell: str, index: int, sums: Floats, title: str, request: Request) -> bool:
    """`sums` are by label and time. A district called All Saints is too small to be a total."""
    label_sums, others = sums[index], np.delete(sums, index, axis=0)
    is_equal = np.isclose(label_sums, others.sum(axis=0))
    is_named = loosely(cell) in TOTAL_WORDS or (
        ALL_LABEL.fullmatch(loosely(cell))
        and label_sums.sum() >= max(others.sum(axis=1).max(), others.sum() / 4)
    )
    if not (is_named or (_has_parts(sums) and is_equal.all())):
        return False
    message = (
        f"The rows with {quoted(cell)} in column {quoted(title)} are totals, and are not added in."
    )
    if not is_equal.all():
        message += (
            f" At {np.sum(~is_equal)} times they differ from the sum of the other rows: to fit them "
            "instead, choose them with `data.where`."
        )
    request.progress.note("totals-left-out", message)
    return True


def _subtotals(cells: list[str], sums: Floats, title: str, request: Request) -> Mask:
    """The labels that are the exact sum of some others at every time, at any depth."""
    is_subtotal = np.zeros(len(cells), dtype=bool)
    if _are_shares(sums):
        return is_subtotal
    # Among many labels, only the largest are tried.
    for index in np.argsort(sums.sum(axis=1), kind="stable")[-MAX_SUBTOTALS:]:
        left = np.flatnonzero(~is_subtotal)
        parts = left[_parts_of(int(np.searchsorted(left, index)), sums[left])]
        rows = f"rows with {quoted(cells[index])} in column {quoted(title)}"
        others = listing(quoted(cells[part]) for part in parts)
        if len(parts) > 1 and np.linalg.matrix_rank(sums[parts]) > 1:
            is_subtotal[index] = True
            request.progress.note(
                "totals-left-out", f"The {rows} are the sum of {others}, and are not added in."
            )
        elif len(parts):
            raise InputError(
                f"the {rows} equal those with {others} at every time, so the same people may count "
                "twice.",
                _LIST_THEM,
                key=("data", "sum_rows"),
            )
    return is_subtotal


def _refuse_nested_ages(cells: list[str], sums: Floats, title: str) -> None:
    """Agencies publish bands such as 65+ and 75+ side by side."""
    bands = [(ages, index) for index, cell in enumerate(cells) if (ages := ages_of(cell))]
    if not (_AGE_TITLE.search(words_of(title)) or any(np.isinf(ages.high) for ages, _ in bands)):
        return
    for (outer, wider), (inner, narrower) in permutations(bands, 2):
        is_within = outer.low <= inner.low and inner.high <= outer.high
        if is_within and np.any((sums[wider] > 0) & (sums[narrower] > 0)):
            raise InputError(
                f"the ages {quoted(cells[narrower])} in column {quoted(title)} lie within "
                f"{quoted(cells[wider])}, so the same people may count twice.",
                _LIST_THEM,
                key=("data", "sum_rows"),
            )


def _check_near_totals(cells: list[str], sums: Floats, title: str, request: Request) -> None:
    """A total is often a little over the sum of its parts, since it has those of unknown age or place."""
    whole = sums.sum(axis=0)
    for cell, part in zip(cells, sums, strict=True):
        others = whole - part
        if len(cells) < 3 or not 0.97 * others.sum() <= part.sum() <= 1.25 * others.sum():
            continue
        rows = f"rows with {quoted(cell)} in column {quoted(title)}"
        sizes = f"{part.sum():,.0f} against {others.sum():,.0f}"
        is_just_over = np.mean((part >= others) & (part <= 1.05 * others)) >= 0.8
        if len(part) >= FEWEST_TIMES and not (is_just_over or follows(part, others)):
            continue
        is_never_less = len(cells) > 5 and np.all(part >= others)
        if _has_parts(sums) and (
            is_just_over
            or is_never_less
            or (is_closer_than_chance(part, others) and not _are_shares(sums))
        ):
            raise InputError(
                f"the {rows} follow the sum of the others ({sizes}), so everyone may count twice.",
                _LIST_THEM,
                key=("data", "sum_rows"),
            )
        request.progress.warn(
            "near-totals",
            f"The {rows} are about the sum of the others ({sizes}). If they are totals, everyone is "
            f"counted twice. {_LIST_THEM}",
        )


def follows(total: Floats, parts: Floats) -> bool:
    """Whether a series rises and falls with another from each time to the next, as its total would."""
    own_changes, changes = np.diff(total - parts * total.sum() / parts.sum()), np.diff(parts)
    return bool(own_changes @ own_changes <= 0.35 * (changes @ changes))


def _are_shares(sums: Floats) -> bool:
    """Whether the series are fixed shares of one curve, so that some add up to others by chance."""
    whole = sums.sum(axis=0)
    shares = np.outer(sums.sum(axis=1) / max(whole.sum(), 1e-300), whole)
    return bool(np.abs(sums - shares).max(initial=0.0) <= 1)


def is_closer_than_chance(part: Floats, others: Floats) -> bool:
    """Whether two series keep their ratio better than the counts of different people would."""
    from scipy.special import chdtr

    ratio = part.sum() / others.sum()
    squares = (part - ratio * others) ** 2 / (ratio * np.maximum(part + others, 1e-9))
    return bool(chdtr(len(part) - 1, squares.sum()) < 0.005)


def _parts_of(index: int, sums: Floats) -> list[int]:
    """Other labels that add up to this one at every time, as the countries of a continent do."""
    from scipy.optimize import nnls

    subtotal = sums[index]
    if len(np.unique(subtotal)) < FEWEST_TIMES or subtotal.sum() < 20:
        return []
    others = np.flatnonzero((np.arange(len(sums)) != index) & np.all(sums <= subtotal, axis=1))
    if not others.size:
        return []
    # Least squares finds any number of parts, but not where the series are nearly proportional.
    times = np.argsort(subtotal)[-2 * len(others) - 20 :]
    fitted = others[
        nnls(sums[others][:, times].T, subtotal[times], maxiter=10**5)[0] > 0.5
    ].tolist()
    sizes = sums[others].sum(axis=1)
    pairs = np.argwhere(np.triu(np.isclose(sizes[:, None] + sizes, subtotal.sum()), 1))
    for parts in [fitted, *others[pairs].tolist()]:
        if np.abs(sums[parts].sum(axis=0) - subtotal).max() <= 1e-6:
            return list(parts)
    return []

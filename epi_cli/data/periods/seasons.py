"""Which year a week or a month belongs to, where a season such as `2021/22` runs over New Year."""

import re
from itertools import pairwise

import numpy as np

from epi_cli.arrays import Integers
from epi_cli.errors import InputError, quoted

_SEASON = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d\d)?(\d\d)")


def are_seasons(cells: list[str]) -> bool:
    matches = [_SEASON.fullmatch(cell) for cell in cells if cell]
    return bool(matches) and all(m and int(m[3]) == (int(m[1]) + 1) % 100 for m in matches)


def first_of_season(of_one_season: Integers, numbers: Integers, title: str) -> int:
    """The week or month with which seasons begin: after the summer's gap, or by the order of the rows."""
    distinct = np.unique(numbers[numbers > 0])
    gaps = np.diff(distinct)
    if gaps.max(initial=0) > 2:
        return int(distinct[gaps.argmax() + 1])
    in_order = np.array(list(dict.fromkeys(of_one_season[of_one_season > 0].tolist())))
    if np.median(np.diff(in_order)) < 0:
        in_order = in_order[::-1]
    if in_order[0] == 1 or np.sum(np.diff(in_order) < 0) > 1:
        raise InputError(
            f"the rows do not show at which number in {quoted(title)} a season begins.",
            "Put them in order of time, or add a column with each row's calendar year.",
            key=("data", "time"),
        )
    return int(in_order[0])


def refuse_stray_weeks(pairs: list[list[int]], years: str) -> None:
    """A year's last week ends in January, so a column of calendar years may put it a year late."""
    found = set(map(tuple, pairs))
    for year, week in pairs:
        is_wanted_earlier = {(year - 1, week - 1), (year, 1)} <= found and (
            year - 1,
            week,
        ) not in found
        if week >= 52 and is_wanted_earlier and (year, week - 1) not in found:
            raise InputError(
                f"week {week} of {year} stands alone, and {year - 1} lacks its own.",
                f"If it is the week around 1 January {year}, write {year - 1} in column {quoted(years)}. "
                "If not, add empty rows for the weeks that are lacking.",
                key=("data", "time"),
            )


def refuse_seasons(pairs: list[list[int]], years: str, column: str) -> None:
    """In a file that is in order, weeks or months that start again within a year show it to be a season.

    `pairs` are the distinct years and numbers, in order of first mention.
    """
    last = max(number for _, number in pairs)
    steps = [(a, b) for a, b in pairwise(pairs) if a[0] == b[0]]
    jumps = [(a, b) for a, b in steps if abs(a[1] - b[1]) != 1]
    if len(jumps) > max(len(steps) / 10, 1):
        return
    for (year, number), (_, following) in jumps:
        if min(number, following) == 1 and max(number, following) in (
            (12,) if last == 12 else (52, 53)
        ):
            raise InputError(
                f"within {year} in column {quoted(years)}, {column} goes from {number} to {following}, "
                "as it would within a season.",
                "Add a column with the year in which each row's week or month is numbered, and name that "
                "under `data.time`.",
                key=("data", "time"),
            )

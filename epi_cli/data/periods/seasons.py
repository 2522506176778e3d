"""Seasons that run over New Year, such as `2021/22`."""

import re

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

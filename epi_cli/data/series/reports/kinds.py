"""Telling rows that revise earlier ones from rows that add to them, by their values.

A revised value settles as it ages, whereas new reports dwindle.
"""

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.tables.table import Table

FEWEST_SUBJECTS = 5
LEAST_TELLING_VALUE = 5
SMALL_PART = 0.6
FEWEST_DAYS_OF_FALLS = 4


def subjects_of(table: Table, days: Floats, labels: list[int]) -> Integers:
    """A number for each row, which is the same for rows with the same time and labels."""
    subjects = np.unique(days, return_inverse=True)[1]
    for label in labels:
        subjects = np.unique(subjects + 1j * table.distinct(label)[1], return_inverse=True)[1]
    return subjects


def _in_order(subjects: Integers, known: Floats, values: Floats) -> Integers:
    """The rows that have a value, by subject and then by the day on which they were known."""
    order = np.lexsort((known, subjects))
    return order[~np.isnan(values[order] + known[order])]


def _endings(subjects: Integers, known: Floats, values: Floats) -> tuple[Floats, Floats]:
    """For each subject with several rows, its last value over its greatest, and over the one before."""
    order = _in_order(subjects, known, values)
    if not order.size:
        return np.zeros(0), np.zeros(0)
    values, firsts = values[order], np.flatnonzero(np.diff(subjects[order], prepend=-1))
    lasts = np.append(firsts[1:], len(order)) - 1
    greatest = np.maximum.reduceat(values, firsts)
    is_telling = (lasts > firsts) & (greatest >= LEAST_TELLING_VALUE)
    lasts = lasts[is_telling]
    return values[lasts] / greatest[is_telling], values[lasts] / np.maximum(values[lasts - 1], 1)


def look_revised(subjects: Integers, known: Floats, values: Floats) -> bool:
    """Whether the rows of each subject, by the day they were `known`, rise to a level and stay there."""
    of_greatest, of_previous = _endings(subjects, known, values)
    if len(of_greatest) < FEWEST_SUBJECTS:
        return False
    # Some revisions go down, but new reports would dwindle to a small part of their greatest.
    stays = np.mean(of_greatest >= 0.95) >= 0.9 or (
        np.median(of_greatest) >= 0.95 and np.mean(of_greatest < SMALL_PART) < 0.1
    )
    return bool(stays and np.median(of_previous) < 1.25)


def look_added(subjects: Integers, known: Floats, values: Floats) -> bool:
    """Whether they mostly end at a small part of their greatest, and fall on many days.

    A correction can cut many values too, but it does so in one release.
    """
    of_greatest, _ = _endings(subjects, known, values)
    if len(of_greatest) < FEWEST_SUBJECTS or np.mean(of_greatest < SMALL_PART) <= 0.5:
        return False
    order = _in_order(subjects, known, values)
    earlier, later = order[:-1], order[1:]
    is_fall = (subjects[earlier] == subjects[later]) & (
        values[later] < SMALL_PART * values[earlier]
    )
    return len(np.unique(known[later[is_fall]])) >= FEWEST_DAYS_OF_FALLS

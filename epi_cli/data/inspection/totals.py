"""Finding by arithmetic the label that stands for all the others."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.inspection.draft import Draft
from epi_cli.data.series.kinds import has_noise
from epi_cli.data.series.totals import (
    MAX_SUBTOTALS,
    follows,
    is_closer_than_chance,
    sums_by_time,
)


def sums_by_label(draft: Draft, label: int, values: Floats) -> Floats:
    """(labels, times): the sum of the values, at the times when any is above 0."""
    sums = sums_by_time(draft.table, label, draft.days, np.nan_to_num(values))
    return sums[:, sums.sum(axis=0) > 0]


def label_of_total(sums: Floats) -> int | None:
    """The label that is the sum of all the others, or of each of several levels of them.

    An agency's total is often a little over that sum, since it has those of unknown age or place.
    """
    if len(sums) < 3 or sums.shape[1] < 3:
        return None
    largest, second = np.argsort(-sums.sum(axis=1), kind="stable")[:2]
    is_shared = (sums[largest] > 0) & (sums.sum(axis=0) > sums[largest])
    total, others = sums[largest, is_shared], (sums.sum(axis=0) - sums[largest])[is_shared]
    if len(total) < 3 or (sums[second].sum() > 0.97 * sums[largest].sum() and len(sums) < 5):
        return None
    levels = max(round(others.sum() / total.sum()), 1)
    parts = others / levels
    if len(sums) < 2 ** (levels + 1) - 1 or np.mean(sums[:, is_shared] <= total) < 0.99:
        return None
    if np.mean(np.isclose(total, parts)) >= 0.9 and len(np.unique(total)) > 1:
        return int(largest)
    is_just_over = np.mean((total >= 0.99 * parts) & (total <= 1.05 * parts + 1)) >= 0.8
    is_never_less = (
        levels == 1 and np.mean(total >= parts) >= 0.95 and total.sum() < 1.25 * parts.sum()
    )
    is_close = is_just_over or (is_never_less and is_closer_than_chance(total, parts))
    return int(largest) if is_close and follows(total, parts) else None


def hides_totals(sums: Floats) -> bool:
    """Whether the largest label follows from the others, but too loosely for its parts to be found.

    No sum of other people's counts can reproduce a place's own noise, if the times are many.
    """
    from scipy.optimize import nnls

    order = np.argsort(-sums.sum(axis=1), kind="stable")
    count = min(len(sums) - 1, sums.shape[1] // 3, 250)
    if count < 3:
        return False
    times = np.argsort(sums[order[0]])[-max(3 * count, 200) :]
    largest, others = sums[order[0], np.sort(times)], sums[order[1 : count + 1]][:, np.sort(times)]
    weights = nnls(others.T, largest, maxiter=10**5)[0]
    errors, noise = np.diff(largest - weights @ others), np.diff(largest, 2)
    is_exact = np.array_equal(np.round(weights) @ others, largest)
    is_sum = weights.max() < 1.05 and errors @ errors < 1e-3 * (noise @ noise)
    return bool(is_sum and not (is_exact and len(sums) <= MAX_SUBTOTALS))


def label_of_mean(sums: Floats) -> int | None:
    """The label that is a weighted mean of the others, but for rounding."""
    from scipy.optimize import nnls

    if not 3 <= len(sums) <= min(MAX_SUBTOTALS, sums.shape[1] / 2):
        return None
    recent = sums[:, -200:]
    is_between = (recent >= recent.min(axis=0)) & (recent < recent.max(axis=0))
    for label in np.flatnonzero(is_between.mean(axis=1) > 0.9):
        others, bends = np.delete(recent, label, axis=0), np.diff(recent[label], 2)
        weights, error = nnls(others.T, recent[label], maxiter=10**5)
        is_mean = abs(weights.sum() - 1) < 0.02 and weights.max() < 0.9
        if is_mean and error**2 < 1e-3 * (bends @ bends) and has_noise(recent[label]):
            return int(label)
    return None

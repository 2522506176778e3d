"""What a fit and a nowcast need to know of the shares that have been reported."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epi_cli.analysis.nowcasting.triangle import Triangle, triangle_of
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.model.late_reports import Shares
from epi_cli.rng.streams import Purpose, generator

DRAWS = 1000
TAIL = 0.02
"""This share of the draws is pulled in at each end. Rare bulk revisions would swamp the moments."""
OLD_AGES = 0.8
LEAST_LATE_GROWTH = 0.005
"""Values are unsettled if they grow by more than this, beyond that share of the oldest one's age."""
USUAL_NOISE = 0.02
"""The squared coefficient of variation of a large count, for weighing rows against each other."""


@dataclass(frozen=True)
class Completeness:
    """One series' reported shares. Each row has an error of its own, and one that a fit estimates."""

    by_stratum: dict[str, Shares]
    only_rises: bool
    is_cut_short: bool
    """Whether even the oldest values are still changing, so that some of the delay is unseen."""


def learn_completeness(strata: Mapping[str, Observations]) -> Completeness | None:
    """From a series' reports in each stratum; or None if no value has ever changed.

    The result depends on the data alone, so that a saved fit finds it again.
    """
    from scipy.special import ndtri

    from epi_cli.analysis.nowcasting.ladder import draw_shares

    triangle = triangle_of(list(strata.values()))
    if triangle is None or not triangle.is_open.any():
        return None
    draws = draw_shares(triangle, DRAWS, generator(0, Purpose.COMPLETENESS)).clip(1e-12)
    draws = draws.clip(*np.quantile(draws, [TAIL, 1 - TAIL], axis=1, keepdims=True))
    means = draws.mean(axis=1)
    ratios, counts = draws / means[:, None], np.nan_to_num(triangle.latest[triangle.is_open])
    weights = 1 / (ratios.var(axis=1) + 1 / (np.abs(counts) + 0.5) + USUAL_NOISE)
    common = ndtri((np.argsort(np.argsort(weights @ ratios)) + 0.5) / DRAWS)
    loadings = (ratios @ common / DRAWS).clip(-1, 1)
    row_errors = ratios / np.exp(loadings[:, None] * common - loadings[:, None] ** 2 / 2)
    row_errors /= row_errors.mean(axis=1, keepdims=True)
    ends, numbers = triangle.ends[triangle.is_open], triangle.strata[triangle.is_open]
    return Completeness(
        by_stratum={
            name: Shares(
                *(column[numbers == number] for column in (ends, means, loadings, row_errors))
            )
            for number, name in enumerate(strata)
        },
        only_rises=not np.any(np.diff(triangle.values) < 0),
        is_cut_short=_is_cut_short(triangle),
    )


def _is_cut_short(triangle: Triangle) -> bool:
    oldest = triangle.ages_now[triangle.latest > 0].max(initial=0)
    values = triangle.values[:, int(OLD_AGES * oldest) :]
    changes = np.diff(values)
    before = np.where(np.isnan(changes), 0.0, values[:, :-1]).sum(axis=0)
    growth = np.nansum(changes, axis=0)[before > 0] / before[before > 0]
    return bool(growth.sum() > LEAST_LATE_GROWTH)


def shares_at(shares: Shares | None, ends: Floats) -> Floats:
    """The mean share that has been reported of the periods with these ends."""
    return np.ones(len(ends)) if shares is None else shares.at(ends, shares.means, 1.0)

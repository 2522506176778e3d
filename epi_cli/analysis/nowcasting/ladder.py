"""How much more is to come of each recent count, learnt from how earlier counts grew.

The model is a chain ladder. From one age to the next, a count that stood at C gains A or loses B:

    A ~ binomial(C + A, g)        B ~ binomial(C, h)

g is the *reverse-time hazard* (Lagakos, Barraj and De Gruttola 1988): the chance that what has been
reported by an age was reported at that age. Recent counts estimate it without bias, though their later
reports are unseen. The share of the eventual count that is known now is the product, over all later ages,
of 1 / (1 / (1 - g) - h).

The logits of g and of h each have the terms in `_effects`. `random_effects.py` finds how large each is.
"""

import numpy as np

from epi_cli.analysis.nowcasting.random_effects import Effect, fit_regression
from epi_cli.analysis.nowcasting.triangle import HISTORY, Triangle
from epi_cli.arrays import Floats, Integers, Mask

BANDS = (1, 2, 3, 5, 8, 14, 21, 30, 45, 70)
"""The last step of each band of ages that share their weekday effects and their noise."""
WIDE_BANDS = (2, 7, 20)
"""The last step of each band of ages that share their drift."""
MEMORY = 0.8
"""How much of a band's own drift is left a week later."""
COMMON_LOSSES = 0.01
"""Where at least this share of the changes go downwards, gross changes are pulled in."""
FENCE = 0.5
"""A change is gross beyond the middle 80% of its band's log ratios by this share of their range."""
FEWEST_FOR_FENCE = 20
FEW = 2
"""A change of this many counts beyond the fence is never gross."""
AS_COUNTS = 1e4
"""Values that are no counts are scaled to this mean, so that their noise is all the cells' own."""


def draw_shares(triangle: Triangle, count: int, rng: np.random.Generator) -> Floats:
    """Joint draws (open rows, count) of the share of each one's eventual value that is known now."""
    values = triangle.values
    if np.any(values % 1 > 0):
        values = values * AS_COUNTS / np.nanmean(np.abs(values))
    steps_ago = triangle.ages_now[:, None] - np.arange(1, values.shape[1])
    is_known = (values[:, :-1] >= 0) & (values[:, 1:] >= 0) & (steps_ago < HISTORY)
    rows, ages = np.nonzero(is_known | (steps_ago < 0))
    is_future = steps_ago[rows, ages] < 0
    before, after = (np.where(is_future, 0.0, values[rows, ages + side]) for side in (0, 1))
    bands = np.searchsorted(BANDS, ages + 1)
    if np.sum(after < before) > COMMON_LOSSES * np.sum(after != before):
        after = _without_gross_changes(before, after, bands, ~is_future)
    gains, losses = np.maximum(after - before, 0), np.maximum(before - after, 0)
    effects = _effects(triangle, rows, ages, -steps_ago[rows, ages] - triangle.behind[rows])
    # One stratum's correction reaches many of its rows at once, and would pass for its habit.
    by_stratum = _stratum_effects(triangle.strata[rows], ages) if triangle.strata.any() else []
    rising = (
        fit_regression(effects + by_stratum, gains, before + gains, bands) if gains.any() else None
    )
    falling = fit_regression(effects, losses, before, bands) if losses.any() else None
    levels = [fit.draw_offsets(count, rng) if fit else None for fit in (rising, falling)]
    shares = np.ones((len(values), count))
    for age in np.unique(ages[is_future]):
        cells, growth = is_future & (ages == age), np.ones(1)
        if rising:
            growth = 1 / (1 - rising.draw_chances(cells, levels[0], rng)).clip(1e-9)
        if falling:
            growth = growth - falling.draw_chances(cells, levels[1], rng)
        shares[rows[cells]] /= growth.clip(0.1)
    return np.asarray(shares[triangle.is_open])


def _without_gross_changes(before: Floats, after: Floats, bands: Integers, is_seen: Mask) -> Floats:
    """The later values, with each change pulled in to what is usual at its age.

    Where values are corrected downwards, a few changes mend gross errors, such as a hospital counted
    twice. They say nothing of the next value, and would swamp all the rest.
    """
    pulled = after.copy()
    for band in np.unique(bands[is_seen]):
        cells = is_seen & (bands == band)
        if cells.sum() >= FEWEST_FOR_FENCE:
            low, high = np.quantile(np.log((after[cells] + 1) / (before[cells] + 1)), [0.1, 0.9])
            margin = FENCE * (high - low)
            least, most = np.outer(np.exp([low - margin, high + margin]), before[cells] + 1) - 1
            pulled[cells] = after[cells].clip(np.floor(least) - FEW, np.ceil(most) + FEW)
    return pulled


def _effects(triangle: Triangle, rows: Integers, ages: Integers, clock: Integers) -> list[Effect]:
    """The terms of the logit, for cells that take `rows` on from `ages`, `clock` steps from now."""
    none, age_steps = np.zeros_like(ages), np.diff(np.log1p(np.arange(triangle.values.shape[1])))
    bands, wide = (np.searchsorted(ends, ages + 1) for ends in (BANDS, WIDE_BANDS))
    effects = [
        Effect(levels=none, sd=5.0, is_learnt=False),
        Effect(levels=none, sd=3.0, is_learnt=False, factors=np.log1p(ages)),
        Effect(levels=ages, sd=0.7, walk=age_steps),
        Effect(levels=ages, sd=0.1),
        # One day of reporting, such as a holiday.
        Effect(levels=clock - clock.min(), sd=0.1),
        # Drift by the time of the report, by that of the event, and for each band of ages.
        _drift(clock, 0.05),
        _drift(clock - ages, 0.05),
        *(_drift(clock, 0.1, 1.0 * (wide == band), MEMORY) for band in np.unique(wide)),
    ]
    if triangle.step == 1:
        effects += [Effect(levels=clock % 7, sd=0.5), Effect(levels=7 * bands + clock % 7, sd=0.2)]
    weekdays = (triangle.ends[rows] // 1 % 7).astype(np.int64)
    if np.ptp(weekdays) and triangle.step <= 7:
        effects.append(Effect(levels=7 * bands + weekdays, sd=0.2))
    return effects


def _stratum_effects(strata: Integers, ages: Integers) -> list[Effect]:
    wide = np.searchsorted(WIDE_BANDS, ages + 1)
    return [Effect(levels=strata, sd=0.5), Effect(levels=strata * (wide.max() + 1) + wide, sd=0.3)]


def _drift(
    clock: Integers, sd: float, factors: Floats | float = 1.0, memory: float = 1.0
) -> Effect:
    """A random walk that moves every seven steps."""
    levels = (clock - 1) // 7 - (clock.min() - 1) // 7
    return Effect(
        levels=levels, sd=sd, factors=factors, walk=np.ones(levels.max() + 1), memory=memory
    )

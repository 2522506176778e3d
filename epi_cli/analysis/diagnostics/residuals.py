"""Posterior predictive checks: observed series against data replicated from the fit."""

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.dataset import Observations
from epi_cli.findings import Finding
from epi_cli.spec.timeline import DAY_NAMES

LEVEL = 0.001
"""The chance that any one test speaks up about a healthy fit."""
FEWEST_ROWS = 14
LEAST_COVERAGE = 0.7
LATE_ROWS = (1, 2, 4, 7, 10)
"""The numbers of last rows that are tested for late reports."""


def quantile_residuals(
    observed: Observations, replicated: Floats, rng: np.random.Generator
) -> Floats:
    """Standard normal if the model is right, for counts and censored values too (Dunn and Smyth 1996).

    `replicated` is by draw and row.
    """
    from scipy.special import ndtri

    below = np.sum(replicated < observed.low, axis=0)
    ties = np.sum(replicated <= observed.high, axis=0) - below
    count = np.sum(~np.isnan(replicated), axis=0)
    shares = (below + rng.random(len(below)) * (ties + 1)) / (count + 1)
    return np.where(~observed.is_present | (count == 0), np.nan, ndtri(shares))


def coverage(residuals: Floats, percent: int) -> float:
    """The share of the values that lie within their central predictive interval of this width."""
    from scipy.special import ndtri

    return float(np.mean(np.abs(residuals) < ndtri(0.5 + percent / 200)))


def poor_fit(name: str, residuals: Floats) -> str:
    """What to say if the 90% intervals miss far more of a series than they should."""
    from scipy.special import bdtr

    covered, count = coverage(residuals, 90), len(residuals)
    if covered >= LEAST_COVERAGE or bdtr(round(covered * count), count, 0.9) >= LEVEL:
        return ""
    return (
        f"The model fits {name} badly: its 90% intervals cover {covered:.0%} of the rows, so do not "
        "rely on its estimates or forecasts. `epi diagnose` says what may help."
    )


def residual_findings(
    name: str, residuals: Floats, weekdays: Integers | None, is_smoothed: bool
) -> list[Finding]:
    """Tests of one series' quantile residuals for the wrong spread, a weekday effect and autocorrelation.

    `is_smoothed` says that the replicates followed the data, which shrinks the residuals.
    """
    from scipy import stats

    count, findings = len(residuals), []
    if count < FEWEST_ROWS:
        return []
    squares = np.sum(residuals**2)
    covered = f"90% intervals cover {coverage(residuals, 90):.0%} of {name}"
    if squares > 1.3 * count and stats.chi2.sf(squares, count) < LEVEL:
        text = (
            f"The {covered}, so the noise is too narrow: under `observe`, use negbin or student_t "
            "with an estimated spread."
        )
        findings.append(Finding("noise-too-narrow", text, (name,)))
    elif not is_smoothed and squares < 0.5 * count and stats.chi2.cdf(squares, count) < LEVEL:
        text = (
            f"The {covered}, so the noise is wider than the data's: under `observe`, estimate or "
            "lower its spread."
        )
        findings.append(Finding("noise-too-wide", text, (name,)))
    groups = (
        {} if weekdays is None else {day: residuals[weekdays == day] for day in np.unique(weekdays)}
    )
    if (
        len(groups) > 2
        and count > 2 * len(groups)
        and stats.f_oneway(*groups.values()).pvalue < LEVEL
    ):
        lowest = min(groups, key=lambda day: groups[day].mean())
        text = (
            f"{name} follows the days of the week, lowest on {DAY_NAMES[lowest]}s, so multiply its "
            "mean by `weekday / mean(weekday)`, with `weekday: {shape: weekdays}` under `parameters` and "
            "`weekday: lognormal(0, 0.3)` under `priors`."
        )
        findings.append(Finding("weekday-pattern", text, (name,)))
        residuals = residuals - np.array([groups[day].mean() for day in weekdays])  # type: ignore[union-attr]
    autocorrelation = np.corrcoef(residuals[1:], residuals[:-1])[0, 1]
    if autocorrelation > 0.3 and stats.norm.sf(autocorrelation * np.sqrt(count)) < LEVEL:
        then = "" if is_smoothed else " If that is not enough, use `fit.likelihood: linear_noise`."
        text = (
            f"The fit runs above or below {name} for long stretches (autocorrelation "
            f"{autocorrelation:.2f}), so its intervals are too narrow: let a rate change, as with "
            "`beta: {shape: linear, every: 7}` under `parameters` and the prior "
            f"`random_walk(lognormal(0, 1), 0.2)`, or give it more knots.{then}"
        )
        findings.append(Finding("long-residuals", text, (name,)))
    return findings


def late_report_findings(name: str, observed: Observations, replicated: Floats) -> list[Finding]:
    """Whether the last rows fall short as late reports would make them: the newer, the further.

    A rate that can change bends to follow them, so each row's ratio to the fit is compared with that of
    the rows just before, and with the usual scatter of such ratios. `replicated` is by draw and row.
    """
    from scipy import stats

    is_used = ~np.isnan(observed.values) & ~np.isnan(replicated).any(axis=0)
    values, drawn = observed.values[is_used], replicated[:, is_used]
    if len(values) < FEWEST_ROWS or min(values.min(), drawn.min()) < 0:
        return []
    # On the scale of square roots, the low tail of a count is no longer than a normal's.
    roots, expected = np.sqrt(drawn + 0.375), drawn.mean(axis=0)
    level = roots.mean(axis=0)
    ratios, variances = np.sqrt(values + 0.375) / level - 1, roots.var(axis=0) / level**2 + 1e-12
    # Late rows widen the fitted noise, so its size is taken from the others.
    settled = slice(None, -min(LATE_ROWS[-1], len(values) // 3))
    weights, best = 1 / variances / np.mean(ratios[settled] ** 2 / variances[settled]), (0.0, 0)
    for count in (rows for rows in LATE_ROWS if 3 * rows <= len(values)):
        # The shortfall that is looked for grows with the square of how new a row is.
        shape = np.append(np.zeros(max(count, 4)), (np.arange(1, count + 1) / count) ** 2)
        last_weights, last_ratios = weights[-len(shape) :], ratios[-len(shape) :]
        shape -= np.average(shape, weights=last_weights)
        score = np.sum(last_weights * shape * last_ratios) / np.sqrt(
            np.sum(last_weights * shape**2)
        )
        best = min(best, (float(score), count))
    if stats.t.cdf(best[0], len(ratios[settled])) > LEVEL / 2 or values[-1] > 0.85 * expected[-1]:
        return []
    text = (
        f"{name} falls away from the fit in its last {best[1]} row(s), to "
        f"{values[-1] / expected[-1]:.0%} of it, as it would if reports came late. A fall in recent "
        "transmission may then be false, so name the date of report under `data.reported_on` or "
        "`data.as_of`, or leave those rows out with `fit.until`."
    )
    return [Finding("late-reports", text, (name,))]

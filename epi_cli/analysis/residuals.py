"""Checking observed series against data replicated from the fit."""

import numpy as np

from epi_cli.analysis.findings import Finding
from epi_cli.arrays import Floats, Integers

LEVEL = 0.001
"""The chance that any one test speaks up about a healthy fit."""
FEWEST_ROWS = 14
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def quantile_residuals(observed: Floats, replicated: Floats, rng: np.random.Generator) -> Floats:
    """Standard normal if the model is right, for counts too (Dunn and Smyth 1996)."""
    from scipy.special import ndtri

    below, ties = np.sum(replicated < observed, axis=0), np.sum(replicated == observed, axis=0)
    count = np.sum(~np.isnan(replicated), axis=0)
    shares = (below + rng.random(len(observed)) * (ties + 1)) / (count + 1)
    return np.where(np.isnan(observed) | (count == 0), np.nan, ndtri(shares))


def coverage(residuals: Floats, percent: int) -> float:
    from scipy.special import ndtri

    return float(np.mean(np.abs(residuals) < ndtri(0.5 + percent / 200)))


def residual_findings(
    name: str, residuals: Floats, weekdays: Integers | None, is_smoothed: bool
) -> list[Finding]:
    """`is_smoothed` says that the replicates followed the data, which shrinks the residuals."""
    from scipy import stats

    count, findings = len(residuals), []
    if count < FEWEST_ROWS:
        return []
    squares, covered = (
        np.sum(residuals**2),
        f"90% intervals cover {coverage(residuals, 90):.0%} of {name}",
    )
    if squares > 1.3 * count and stats.chi2.sf(squares, count) < LEVEL:
        text = (
            f"The {covered}, so the noise is too narrow: under `observe`, use negbin or student_t "
            "with an estimated spread."
        )
        findings.append(Finding("noise", text, (name,)))
    elif not is_smoothed and squares < 0.5 * count and stats.chi2.cdf(squares, count) < LEVEL:
        text = (
            f"The {covered}, so the noise is wider than the data's: under `observe`, estimate or "
            "lower its spread."
        )
        findings.append(Finding("noise", text, (name,)))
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
            f"{name} follows the days of the week, lowest on {WEEKDAYS[lowest]}s, so multiply its "
            "mean under `observe` by exp(a * cos(2 * pi * t / 7) + b * sin(2 * pi * t / 7)), or "
            "fit weekly totals."
        )
        findings.append(Finding("weekday", text, (name,)))
        residuals = residuals - np.array([groups[day].mean() for day in weekdays])  # type: ignore[union-attr]
    linked = np.corrcoef(residuals[1:], residuals[:-1])[0, 1]
    if linked > 0.3 and stats.norm.sf(linked * np.sqrt(count)) < LEVEL:
        text = (
            f"The fit runs above or below {name} for long stretches (autocorrelation "
            f"{linked:.2f}), so its intervals are too narrow: let a rate change with more knots, "
            "or use `fit.likelihood: linear_noise`."
        )
        findings.append(Finding("trend", text, (name,)))
    return findings

"""Whether a fit can be trusted, in plain words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import listing
from epi_cli.findings import Finding, Severity, found, with_severity
from epi_cli.lazy import pd
from epi_cli.samplers.sampler import Settings

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.01
HOPELESS_R_HAT = 1.1
CHAINS_APART = "chains-apart"
"""The code of a fit that is past that R-hat, and whose numbers mean nothing."""


@dataclass
class Verdict:
    success: str
    """What to say if there is no failure."""
    failure: str = "Not converged: do not trust this fit."
    findings: list[Finding] = field(default_factory=list)

    def add(self, severity: Severity, code: str, *texts: str) -> None:
        self.findings += found(severity, code, texts)

    @property
    def has_converged(self) -> bool:
        return not with_severity(self.findings, Severity.FAILURE)

    @property
    def headline(self) -> str:
        return self.success if self.has_converged else self.failure


def mixing_failures(summary: pd.DataFrame) -> list[Finding]:
    """What R-hat and the effective sample sizes say is wrong."""
    failures, failure = [], partial(Finding, severity=Severity.FAILURE)
    r_hat = summary["r_hat"]
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=1)
    if r_hat.isna().any() and not r_hat.max() > HOPELESS_R_HAT:
        return [
            failure(
                "chains-stuck",
                f"The draws of {listing(summary.index[r_hat.isna()], 6)} are too few to judge, or "
                "never moved. Raise `fit.warmup` and `fit.draws`.",
            )
        ]
    if r_hat.max() > MAX_R_HAT:
        code, remedy = "r-hat", "Raise `fit.draws`."
        if r_hat.max() > HOPELESS_R_HAT:
            code = CHAINS_APART
            remedy = "Look at the traces: raise `fit.warmup`, tighten priors, or fix a parameter."
        failures.append(
            failure(
                code,
                f"The chains disagree about {listing(summary.index[r_hat > MAX_R_HAT], 6)}: R-hat is "
                f"up to {np.ceil(1000 * r_hat.max()) / 1000:.3f}, and should be at most "
                f"{MAX_R_HAT}. {remedy}",
            )
        )
    if ess.min() < MIN_ESS:
        failures.append(
            failure(
                "few-draws",
                f"There are too few effective draws of {listing(summary.index[ess < MIN_ESS], 6)}: "
                f"as few as {ess.min():.0f}, where {MIN_ESS} are needed. Raise `fit.draws`.",
            )
        )
    return failures


def are_chains_apart(findings: Iterable[Finding]) -> bool:
    return any(each.code == CHAINS_APART for each in with_severity(findings, Severity.FAILURE))


def more_draws_would_help(summary: pd.DataFrame) -> bool:
    return bool(mixing_failures(summary)) and bool(summary["r_hat"].max() <= HOPELESS_R_HAT)


def judge_chains(
    summary: pd.DataFrame, statistics: Mapping[str, Floats], settings: Settings
) -> Verdict:
    """The verdict on the estimated parameters' summary and the sampler's statistics."""
    verdict = Verdict(
        f"Converged: R-hat is at most {summary['r_hat'].max():.3f} and bulk ESS at least "
        f"{summary['ess_bulk'].min():.0f} on every parameter."
    )
    verdict.findings += mixing_failures(summary)
    if len(statistics["lp"]) == 1:
        verdict.add(
            Severity.MINOR, "one-chain", "One chain cannot show a missed mode. Raise `fit.chains`."
        )
    diverging = statistics.get("diverging", np.zeros(1))
    if diverging.any():
        is_serious = diverging.mean() > MAX_DIVERGENT_SHARE
        effect = "the estimates may be biased" if is_serious else "far tails may be a little short"
        remedy = "A higher `fit.target_acceptance`, such as 0.98, makes that rarer."
        if settings.target_acceptance >= 0.97:
            remedy = "`epi diagnose` shows where: tighten a prior there, or fix a parameter."
        verdict.add(
            Severity.FAILURE if is_serious else Severity.MINOR,
            "divergences",
            f"{diverging.sum():.0f} of {diverging.size} draws diverged ({diverging.mean():.2%}), "
            f"so {effect}. {remedy}",
        )
    cut_short = np.mean(statistics.get("tree_depth", np.full(1, -1)) >= settings.max_tree_depth)
    if cut_short > 0.1:
        verdict.add(
            Severity.MINOR,
            "tree-depth",
            f"{cut_short:.0%} of trajectories were cut short, which is slow and often means that "
            "the data cannot tell some parameters apart. Tighten a prior or fix a parameter.",
        )
    return verdict

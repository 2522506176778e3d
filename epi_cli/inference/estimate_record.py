"""What any fitting method comes to: an estimate, or the reason why there is none."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epi_cli.analysis.summary import summarise
from epi_cli.analysis.verdict import Verdict
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError, EpiError, Key, listing
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.paths.simulate import STEP_KEY
from epi_cli.posterior.posterior import Posterior
from epi_cli.samplers.sampler import Draws


@dataclass(frozen=True)
class Estimate:
    draws: Draws
    values: Floats
    """The estimated parameters on their own scale, by chain and draw."""
    summary: pd.DataFrame
    verdict: Verdict
    facts: dict[str, Any] = field(default_factory=dict)
    """The method's own additions to `results.json`."""
    effective_draws: float | None = None
    """If the draws were resampled by importance weights, how many independent ones they are worth."""
    resamples: Floats | None = None
    """For a point estimate with intervals, draws (draws, estimated) from its sampling distribution."""
    terms: Floats | None = None
    """The log likelihood by row and term, where a point estimate's method has already found it."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """The method's own files, by name."""

    def qualified(self, summary: pd.DataFrame) -> pd.DataFrame:
        """A summary of these draws, less any diagnostics that mean nothing because no chain ran."""
        if self.effective_draws is None:
            return summary
        return summary.assign(ess_bulk=self.effective_draws, ess_tail=np.nan, r_hat=np.nan)

    @property
    def pooled(self) -> Floats:
        """The values with one row for each draw of any chain."""
        return np.concatenate(self.values)


def values_and_summary(
    plan: FitPlan, posterior: Posterior, draws: Draws
) -> tuple[Floats, pd.DataFrame]:
    """The draws on the parameters' own scale, and their summary."""
    values = posterior.transform.constrain(draws.positions)
    by_name = dict(zip(plan.model.estimated_names, np.moveaxis(values, -1, 0), strict=True))
    return values, summarise(by_name)


def point_estimate(
    plan: FitPlan, posterior: Posterior, position: Floats, height: float, verdict: Verdict
) -> Estimate:
    """One position as an estimate. `height` is what its method maximised."""
    draws = Draws(position[None, None], {"lp": np.array([[height]])})
    values, summary = values_and_summary(plan, posterior, draws)
    return Estimate(draws=draws, values=values, summary=summary, verdict=verdict)


def no_start(plan: FitPlan, posterior: Posterior, position: Floats) -> ComputationError:
    """The error for a fit that found no possible values. It says what goes wrong at typical ones."""
    cause = why_impossible(plan, posterior, position)
    return ComputationError(
        "no parameter values could be found that make the data possible. At typical ones, "
        + cause.problem,
        f"{cause.remedy} Values to search from can be given under `fit.start`.",
        key=cause.key,
    )


def why_impossible(plan: FitPlan, posterior: Posterior, position: Floats) -> ComputationError:
    """What makes the data impossible at a position."""
    model, dataset = plan.model, plan.binding.dataset
    draw = posterior.transform.constrain(position)[None]
    cause = "the density or its gradient is not finite."
    remedy = "Check that every argument of a distribution is in range."
    key: Key = ("fit",)
    impossible = np.argwhere(posterior.pointwise(position[None])[0] == -np.inf)
    if impossible.size:
        row, term = impossible[0]
        what = plan.binding.terms[term]
        what = what if what in dataset.series else f"the change in {listing(dataset.series)}"
        when = model.timeline.label(dataset.times[row])
        place = (dataset.aligned[what] if what in dataset.series else dataset).places[row]
        cause = f"the model cannot produce {what} on {when} ({place})."
        remedy = "Check that row, and that `initial` lets the epidemic be under way by then."
        if (scored := model.observations.get(what)) and scored.whole:
            cause = (
                f"the model cannot produce the shares of {scored.whole.name} on {when} ({place})."
            )
            remedy = (
                f"Each {scored.whole.across.name} that has a count there needs a weight above 0. "
                f"Check that "
                "`initial` or `introduced` has it there by then."
            )
    else:
        try:
            plan.simulator(np.union1d(0, dataset.times)).simulate(draw)
        except EpiError as error:
            cause, remedy = error.problem, error.remedy
            key = STEP_KEY if error.key == STEP_KEY else key
    return ComputationError(cause, remedy, key=key)

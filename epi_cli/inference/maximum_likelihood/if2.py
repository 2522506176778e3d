"""`fit.method: if2`: iterated filtering from several starts, with checkpoints, and its verdict."""

from __future__ import annotations

import math
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from epi_cli.analysis.verdict import Verdict
from epi_cli.arrays import Floats, Mask
from epi_cli.errors import listing
from epi_cli.execution import Execution
from epi_cli.findings import Severity
from epi_cli.inference.estimate_record import Estimate
from epi_cli.inference.maximum_likelihood.evaluation import evaluate_filter, in_words
from epi_cli.inference.maximum_likelihood.filter_runs import filter_of
from epi_cli.inference.maximum_likelihood.pilot_runs import AT_A_BOUND, best_pilot_runs
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.likelihoods.filter.iterating import (
    COOLING,
    ERROR,
    ESTIMATE,
    LEAST_GAIN,
    LOG_LIKELIHOOD,
    SD,
    Climb,
    Climber,
)
from epi_cli.parallel import map_in_order
from epi_cli.posterior.posterior import Posterior
from epi_cli.store.checkpoint import SEARCHES_FILE, read_arrays, write_arrays

DEFAULT_STARTS, FOLLOW_UPS = 4, 2
AGREEMENT = 2.0
"""Searches agree if their log likelihoods are within this, and twice the error of their difference."""
NEAR_A_BOUND = 2.0
"""The logit of 88%."""
CHECKPOINT_SECONDS = 2.0
TICKS = 100
"""The units of progress in a round."""


def climber_for(plan: FitPlan, posterior: Posterior, seed: int) -> Climber:
    model = plan.model
    return Climber(
        plan=filter_of(plan),
        constants=posterior.constants,
        transform=posterior.transform,
        values_at=posterior.values_at,
        scales=np.minimum(posterior.widths, 1.0),
        centre=posterior.centre,
        is_initial=~np.isin(model.estimated_names, model.names_after_start),
        passes=plan.settings.iterations,
        particles=plan.settings.particles,
        seed=seed,
        jobs=1,
        halt=np.zeros(1, np.int64),
    )


class _Searches:
    """Each start's search so far. With a folder, they are saved there and taken up from there."""

    def __init__(self, count: int, size: int, folder: Path | None) -> None:
        self._file = folder and folder / SEARCHES_FILE
        self._lock, self._saved_at = threading.Lock(), time.monotonic()
        self.climbs = [Climb.new(size)] * count
        self.starts = np.zeros(0)
        """Where the searches begin, from `best_pilot_runs`. It is empty until those are made."""
        if saved := read_arrays(self._file) if self._file else {}:
            self.starts = saved["scouted"]
            self.climbs = [
                Climb(*(saved[f"{index}.{name}"] for name in Climb._fields))
                for index in range(count)
            ]

    def run(self, climber: Climber, starts: dict[int, Floats], execution: Execution) -> None:
        """Finish the searches of these numbers, which share out the threads."""
        threads, progress = max(execution.jobs // len(starts), 1), execution.progress
        climber = replace(climber, jobs=threads, halt=np.zeros(1, np.int64))

        def ticks(climb: Climb) -> int:
            return int(TICKS * climber.rounds_done(climb))

        def search(index: int) -> None:
            def note(climb: Climb) -> None:
                progress.advance(ticks(climb) - ticks(self.climbs[index]))
                self.update(index, climb)

            progress.advance(ticks(self.climbs[index]))
            note(climber.climb(index, starts[index], self.climbs[index], note))

        try:
            list(map_in_order(search, starts, execution.jobs, lambda: climber.halt.fill(1)))
        finally:
            self.save()

    def update(self, index: int, climb: Climb) -> None:
        self.climbs[index] = climb
        if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
            self.save()

    def save(self) -> None:
        with self._lock:
            arrays = {
                f"{index}.{name}": array
                for index, climb in enumerate(self.climbs)
                for name, array in climb._asdict().items()
            }
            if self._file:
                write_arrays(self._file, arrays | {"scouted": self.starts})
            self._saved_at = time.monotonic()


def fit_by_if2(
    plan: FitPlan, posterior: Posterior, execution: Execution, folder: Path | None
) -> Estimate:
    """The best of several searches. Its likelihood is found afresh, since picking it favours luck.

    If no second search confirms the best, two more set out from where that ended.
    """
    count, progress = plan.settings.starts or DEFAULT_STARTS, execution.progress
    climber = climber_for(plan, posterior, execution.seed)
    searches = _Searches(count + FOLLOW_UPS, len(climber.scales), folder)
    if not len(searches.starts):
        searches.starts = best_pilot_runs(plan, posterior, climber, count, execution)
    particles = climber.particles_after(np.median(searches.starts[:, SD], keepdims=True))
    climber = replace(climber, fewest_particles=particles)
    progress.stage(f"Iterated filtering from {count} start(s)", count * len(COOLING) * TICKS)
    searches.run(climber, dict(enumerate(searches.starts[:, ESTIMATE:])), execution)
    climbs = searches.climbs[:count]
    if count > 1 and _agreeing(_ends(climbs)).sum() == 1:
        leader = climbs[_ends(climbs)[:, LOG_LIKELIHOOD].argmax()].rounds
        start, particles = leader[-1, ESTIMATE:], climber.particles_after(leader[:, SD])
        climber = replace(climber, cooling=COOLING[1:], fewest_particles=particles)
        progress.stage("Going on from the best", FOLLOW_UPS * len(climber.cooling) * TICKS)
        searches.run(climber, dict.fromkeys(range(count, count + FOLLOW_UPS), start), execution)
        climbs = searches.climbs
    ends = _ends(climbs)
    best = int(ends[:, LOG_LIKELIHOOD].argmax())
    verdict = Verdict("", failure="The maximum was not found for sure: do not trust this fit.")
    estimate = evaluate_filter(plan, posterior, ends[best, ESTIMATE:], verdict, execution)
    agrees = _judge(climbs, best, verdict)
    if len(climbs) > count:
        verdict.add(
            Severity.MINOR,
            "searches-disagree",
            f"The first {count} searches ended far apart, so {FOLLOW_UPS} more went on from the best. "
            "The likelihood has ridges or several peaks, and a higher one may remain: raise "
            "`fit.starts`.",
        )
    progress.stage("Testing the maximum")
    tester = replace(climber, jobs=execution.jobs)
    rival = tester.best_rival(best, climbs[best])
    _judge_rival(plan, posterior, ends[best], rival, verdict)
    is_at_bound = _is_at_bound(posterior, tester, best, climbs[best])
    positions = ends[:, ESTIMATE:]
    _judge_parameters(verdict, plan, posterior, positions[agrees], positions[best], is_at_bound)
    verdict.success = (
        f"Converged: {agrees.sum()} of {len(climbs)} searches reached the maximum. "
        f"Its log likelihood is {in_words(estimate)}."
    )
    tables = _tables(plan, posterior, climbs)
    return replace(estimate, tables=estimate.tables | tables)


def _ends(climbs: list[Climb]) -> Floats:
    """Each search's last row of `Climb.rounds`."""
    return np.array([climb.rounds[-1] for climb in climbs])


def _agreeing(ends: Floats) -> Mask:
    """Which searches ended as high as the best."""
    heights, errors = ends[:, LOG_LIKELIHOOD], np.minimum(ends[:, ERROR], AGREEMENT)
    allowed = AGREEMENT + 2 * np.hypot(errors, errors[heights.argmax()])
    return np.asarray(heights >= heights.max() - allowed)


def _judge(climbs: list[Climb], best: int, verdict: Verdict) -> Mask:
    """Add to the verdict what the searches show. Return which agree with the best."""
    ends = _ends(climbs)
    heights, agrees = ends[:, LOG_LIKELIHOOD], _agreeing(ends)
    if len(climbs) == 1:
        verdict.add(
            Severity.MINOR,
            "one-chain",
            "One search cannot show a missed maximum. Raise `fit.starts`.",
        )
    elif agrees.sum() == 1:
        gap = heights[best] - np.sort(heights)[-2]
        verdict.add(
            Severity.FAILURE,
            "searches-disagree",
            f"No second search came near the best: the next is {gap:.1f} "
            "lower in log likelihood. Raise `fit.particles` or `fit.starts`, or set `fit.start` to "
            "this run's folder.",
        )
    if not any(
        climb.has_levelled for climb, is_near in zip(climbs, agrees, strict=True) if is_near
    ):
        verdict.add(
            Severity.FAILURE,
            "still-rising",
            "The likelihood was still rising in the last round. Raise `fit.iterations`, or set "
            "`fit.start` to this run's folder.",
        )
    return agrees


def _is_at_bound(posterior: Posterior, climber: Climber, number: int, climb: Climb) -> Mask:
    """Which parameters end near a bound that is as likely. A search slows long before it gets there."""
    end, transform = climb.rounds[-1], posterior.transform
    best = end[ESTIMATE:]
    found = np.isfinite(transform.high - transform.low) & (np.abs(best) > NEAR_A_BOUND)
    for index in np.flatnonzero(found):
        position = best.copy()
        position[index] = math.copysign(max(AT_A_BOUND, abs(best[index])), best[index])
        edge = climber.assess(number, climb, position)
        allowed = LEAST_GAIN + 2 * min(math.hypot(end[ERROR], edge[ERROR]), AGREEMENT)
        found[index] = edge[LOG_LIKELIHOOD] > end[LOG_LIKELIHOOD] - allowed
    return np.asarray(found)


def _judge_parameters(
    verdict: Verdict,
    plan: FitPlan,
    posterior: Posterior,
    agreeing: Floats,
    best: Floats,
    is_at_bound: Mask,
) -> None:
    """What the positions of the searches that agree, and of the best, say about single parameters."""
    names = np.array(plan.model.estimated_names)
    is_loose = np.ptp(agreeing, axis=0) > math.log(2) * np.minimum(posterior.widths, 1.0)
    is_far = np.abs(best - posterior.centre) > 4 * posterior.widths
    if is_at_bound.any():
        verdict.add(
            Severity.MINOR,
            "on-a-bound",
            f"The estimate of {listing(names[is_at_bound])} is at the edge of its prior. Unless that is "
            "a natural limit, widen the prior: the maximum may lie beyond.",
        )
    if (loose := names[is_loose & ~is_at_bound]).size:
        verdict.add(
            Severity.MINOR,
            "uninformed",
            f"Searches that fit equally well differ widely in {listing(loose)}, which the data "
            "therefore hardly pin down. `fit.profile` gives an interval.",
        )
    if (far := names[is_far & ~is_at_bound]).size:
        verdict.add(
            Severity.MINOR,
            "far-in-prior",
            f"The estimate of {listing(far)} is far out in its prior. if2 takes only a range and a scale "
            "from a prior, so that does not pull on it. Widen the prior to let the search move freely.",
        )


def _judge_rival(
    plan: FitPlan, posterior: Posterior, end: Floats, rival: Floats, verdict: Verdict
) -> None:
    """Object if the rival is clearly likelier than the estimate. Both are rows of `Climb.rounds`."""
    gain = float(rival[LOG_LIKELIHOOD]) - float(end[LOG_LIKELIHOOD])
    if gain > AGREEMENT / 2 + 3 * math.hypot(end[ERROR], rival[ERROR]):
        names, values = plan.model.estimated_names, posterior.transform.constrain(rival[ESTIMATE:])
        moved = np.flatnonzero(rival[ESTIMATE:] != end[ESTIMATE:])
        changes = listing(f"{names[index]} = {values[index]:.4g}" for index in moved)
        verdict.add(
            Severity.FAILURE,
            "higher-point",
            f"The log likelihood is {gain:.1f} higher with {changes}. Start from there with "
            "`fit.start`, raise `fit.iterations`, or widen the priors, which set the size of the steps.",
        )


def _tables(plan: FitPlan, posterior: Posterior, climbs: list[Climb]) -> dict[str, pd.DataFrame]:
    """Each search's trace and end, with a row for each parameter."""

    def rows(positions: Floats, **columns: object) -> pd.DataFrame:
        names, values = plan.model.estimated_names, posterior.transform.constrain(positions)
        table = pd.DataFrame(columns).loc[np.repeat(np.arange(len(values)), len(names))]
        return table.assign(parameter=np.tile(names, len(values)), value=values.ravel())

    traces = (
        rows(
            climb.passes[:, 1:],
            start=index,
            iteration=np.arange(1, len(climb.passes) + 1),
            log_likelihood=climb.passes[:, 0],
        )
        for index, climb in enumerate(climbs, 1)
    )
    ends = _ends(climbs)
    searches = rows(
        ends[:, ESTIMATE:],
        start=np.arange(1, len(ends) + 1),
        log_likelihood=ends[:, LOG_LIKELIHOOD],
        log_likelihood_se=ends[:, ERROR],
    )
    return {"traces.csv": pd.concat(traces), "searches.csv": searches}

"""`fit.profile`: where to hold the parameter, and the interval that the points give."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from epi_cli.analysis.profiles import (
    NEAR_THE_TOP,
    Curve,
    dips,
    exact_curve,
    smoothed_curve,
    squares_drop,
    wilks_drop,
)
from epi_cli.analysis.verdict import Verdict
from epi_cli.arrays import Floats
from epi_cli.cluster.executors import Executor, Lost
from epi_cli.execution import Execution
from epi_cli.findings import Severity
from epi_cli.inference.estimate_record import Estimate
from epi_cli.inference.maximum_likelihood.profile_points import (
    Point,
    PointTask,
    find_point,
    held_squares,
)
from epi_cli.inference.methods import IF2, LEAST_SQUARES, MAP
from epi_cli.inference.plan import FitPlan
from epi_cli.lazy import pd
from epi_cli.likelihoods.filter.iterating import enough_particles
from epi_cli.spec.config import Config

MAX_REFINEMENTS = 3
REFINED_DROP = 5.0
"""Further points go where the profile is within this of its top."""


class _Profile:
    """A profile's points so far. A *place* is the held value, or its log if the range is wide."""

    def __init__(
        self, plan: FitPlan, task: PointTask, executor: Executor, execution: Execution
    ) -> None:
        assert plan.settings.profile is not None
        self.spec, self.task = plan.settings.profile, task
        self.executor, self.execution = executor, execution
        self.is_noisy = plan.method == IF2
        self.is_log = 0 < 4 * self.spec.first < self.spec.last and task.best[task.held] > 0
        self.points: dict[float, Point] = {}
        """The points, by the held value."""
        self.failures: list[str] = []
        self.searches = 0

    def place(self, values: Floats) -> Floats:
        return np.log(values) if self.is_log else values

    def value(self, places: Floats) -> Floats:
        return np.exp(places) if self.is_log else places

    def add(self, values: Floats) -> None:
        """Search at these values, each from the nearest point so far. A value keeps its highest point."""
        sound = {
            value: point
            for (value, point), dip in zip(self.points.items(), dips(self.heights), strict=True)
            if point.height > -np.inf and not (self.is_noisy and dip > REFINED_DROP)
        }
        tasks: list[PointTask] = []
        for value in dict.fromkeys(asked for asked in values.tolist() if asked not in sound):
            tasks.append(replace(self.task, number=self.searches, value=value))
            self.searches += 1
            if sound:
                nearest = min((abs(known - value), known) for known in sound)[1]
                tasks[-1] = replace(tasks[-1], start=sound[nearest].values)
        progress = self.execution.progress
        progress.stage(f"Profiling {self.spec.parameter}", len(tasks))
        halt = partial(self.task.halt.fill, 1)
        found = self.executor.map(
            find_point, tasks, self.execution.jobs, progress, halt, self.searches - len(tasks)
        )
        self.task.halt.fill(0)
        for task, point in zip(tasks, found, strict=True):
            if isinstance(point, Lost):
                self.failures.append(f"at {task.value:.4g}, {point.reason}")
            elif task.value not in self.points or point.height > self.points[task.value].height:
                self.points[task.value] = point
        self.points = dict(sorted(self.points.items()))

    @property
    def heights(self) -> Floats:
        return np.array([point.height for point in self.points.values()])

    def curve(self) -> Curve:
        fit = smoothed_curve if self.is_noisy else exact_curve
        return fit(self.place(np.array(list(self.points))), self.heights)

    def refine(self) -> None:
        """Add points near the top: once, and again while there are few.

        The highest of noisy points is partly luck, so "near" allows for the dips among them. Where a
        search has clearly fallen short of its neighbours, another follows.
        """
        for _ in range(MAX_REFINEMENTS):
            places = self.place(np.array(list(self.points)))
            drop = REFINED_DROP + (
                min(dips(self.heights).max(), NEAR_THE_TOP) if self.is_noisy else 0
            )
            ends = np.array(exact_curve(places, self.heights).interval(drop))
            low, high = np.where(np.isnan(ends), places[[0, -1]], ends)
            edges = np.linspace(low, high, self.spec.points + 1)
            self.add(self.value(edges[:-1] + 0.45 * np.diff(edges)))
            if np.sum(self.heights > self.heights.max() - drop) >= 0.8 * self.spec.points:
                break
        if self.is_noisy and (is_short := dips(self.heights) > REFINED_DROP).any():
            self.add(np.array(list(self.points))[is_short])


def with_profile(
    plan: FitPlan, estimate: Estimate, config: Config, executor: Executor, execution: Execution
) -> Estimate:
    """The estimate with its profile. `config` is the plan's, made fit to be sent to another process."""
    spec, verdict = plan.settings.profile, estimate.verdict
    assert spec is not None
    best, held = estimate.pooled[0], plan.model.estimated_names.index(spec.parameter)
    drop: Callable[[float], float] = wilks_drop
    particles = 0
    if plan.method == IF2:
        particles = enough_particles(
            estimate.facts["log_likelihood_sd"], estimate.facts["particles"]
        )
    if plan.method == LEAST_SQUARES:
        squares = held_squares(plan, best, held)
        if not squares.rows.any():
            verdict.add(
                Severity.MINOR,
                "no-profile",
                f"There is no profile: no curve depends on {spec.parameter}.",
            )
            return estimate
        drop = partial(squares_drop, rows=squares.rows.sum(), estimated=squares.columns.sum())
    task = PointTask(
        config=config,
        data=plan.data,
        origin=plan.origin,
        step=plan.binding.solver.dt,
        seed=execution.seed,
        best=best,
        held=held,
        halt=np.zeros(1, np.int64),
        particles=particles,
    )
    if not spec.first <= best[held] <= spec.last:
        verdict.add(
            Severity.MINOR,
            "profile-range",
            f"The estimate of {spec.parameter}, {best[held]:.4g}, is outside the profile's range, so the "
            "interval is rough. Move `fit.profile.from` and `fit.profile.to` to either side of it.",
        )
    profile = _Profile(plan, task, executor, execution)
    spread = np.geomspace if profile.is_log else np.linspace
    profile.add(np.append(spread(spec.first, spec.last, spec.points), best[held]))
    has_points = len(profile.points) > 2 and profile.heights.max() > -np.inf
    if has_points:
        profile.refine()
    if profile.failures or not has_points:
        reason = (
            profile.failures[0] if profile.failures else "the data are impossible at all of them."
        )
        verdict.add(
            Severity.FAILURE,
            "no-profile",
            f"Some points of the profile could not be found: {reason}",
        )
    if not has_points:
        return estimate
    _compare_with_fit(profile, estimate, verdict)
    if profile.is_noisy and dips(profile.heights).max() > NEAR_THE_TOP:
        verdict.add(
            Severity.FAILURE,
            "noisy-profile",
            f"The points of the profile go down and up by over {NEAR_THE_TOP:.0f}, so its peak may be "
            "luck and its interval far too narrow. Raise `fit.iterations` and `fit.particles`.",
        )
    return _with_interval(plan, estimate, profile, drop)


def _compare_with_fit(profile: _Profile, estimate: Estimate, verdict: Verdict) -> None:
    """A point of the profile that is higher than the fit shows that the fit missed the maximum."""
    value, highest = max(profile.points.items(), key=lambda pair: pair[1].height)
    if profile.is_noisy:
        height, error = estimate.facts["log_likelihood"], estimate.facts["log_likelihood_se"]
        allowed = 2 + 3 * np.hypot(error, highest.error)
    else:
        at_best = profile.points.get(profile.task.best[profile.task.held], highest)
        height, allowed = at_best.height, 0.1
    if highest.height > height + allowed:
        verdict.add(
            Severity.FAILURE,
            "higher-point",
            f"At {profile.spec.parameter} = {value:.4g} the profile is {highest.height - height:.1f} "
            "higher than the fit. Fit again, with that point of profile.csv under `fit.start`.",
        )


def _with_interval(
    plan: FitPlan, estimate: Estimate, profile: _Profile, drop: Callable[[float], float]
) -> Estimate:
    """`results.json` gets the 95% interval, and the summary the 90% one, like its other rows."""
    curve, name = profile.curve(), profile.spec.parameter
    drops = {level: curve.inflation * drop(level) for level in (0.9, 0.95)}
    ends = {level: profile.value(np.array(curve.interval(depth))) for level, depth in drops.items()}
    for end, side, key in zip(ends[0.95], ("lower", "upper"), ("from", "to"), strict=True):
        if np.isnan(end):
            estimate.verdict.add(
                Severity.MINOR,
                "profile-range",
                f"The interval of {name} has no {side} end within the profile. Move `fit.profile.{key}`, "
                "if its prior allows.",
            )
    if curve.inflation > 2:
        estimate.verdict.add(
            Severity.MINOR,
            "noisy-profile",
            f"Monte Carlo error makes up most of the interval of {name}. Raise `fit.particles` or "
            "`fit.profile.points`.",
        )
    summary = estimate.summary.copy()
    summary.loc[name, ["q05", "q95"]] = ends[0.9]
    quantity = "log_density" if plan.method == MAP else "log_likelihood"
    facts = {
        "parameter": name,
        "of": quantity,
        "maximum_at": profile.value(curve.grid[curve.heights.argmax()]),
        "level": 0.95,
        "lower": ends[0.95][0],
        "upper": ends[0.95][1],
        "cutoff": curve.heights.max() - drops[0.95],
        "monte_carlo_inflation": curve.inflation,
        "is_log_scale": profile.is_log,
    }
    values = pd.DataFrame(
        [point.values for point in profile.points.values()], columns=plan.model.estimated_names
    )
    values[name] = list(profile.points)
    heights = {quantity: profile.heights, "se": [point.error for point in profile.points.values()]}
    tables = {
        "profile.csv": pd.concat(
            [values[[name]], pd.DataFrame(heights), values.drop(columns=name)], axis=1
        ),
        "profile_curve.csv": pd.DataFrame(
            {"value": profile.value(curve.grid), quantity: curve.heights}
        )[::5],
    }
    return replace(
        estimate,
        summary=summary,
        facts=estimate.facts | {"profile": facts},
        tables=estimate.tables | tables,
    )

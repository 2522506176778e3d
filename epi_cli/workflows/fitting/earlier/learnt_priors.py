"""`fit.priors_from`: the posterior of an earlier fit, as the prior of this one."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from epi_cli.analysis.checks import after_fit
from epi_cli.arrays import Floats
from epi_cli.errors import InputError, NoRowsError, listing, suggest
from epi_cli.execution import Execution
from epi_cli.findings import Finding, Severity, with_severity
from epi_cli.inference.estimate import estimate_posterior
from epi_cli.inference.plan import FitPlan, model_to_fit, plan_fit_to, read_data
from epi_cli.likelihoods.registry import choose_likelihood
from epi_cli.model.priors.carried import carried_name, is_on_log_scale
from epi_cli.model.shapes import SHAPES, Window
from epi_cli.model.structure import EstimatedParameter
from epi_cli.progress import Progress
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.schema.fit import JointNormalSpec
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.timeline import Timeline, has_dates
from epi_cli.workflows.fitting.earlier.start_values import with_start_values
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_fit import finished_run, require_fit

MAX_CORRELATED = 60
"""More parameters than this are taken as independent, since a prior grows with their number squared."""
FEWEST_DRAWS = 200
_KEY = ("fit", "priors_from")


@dataclass(frozen=True)
class _EarlierFit:
    draws: dict[str, Floats]
    """Each estimated parameter's draws, in all chains together."""
    findings: list[Finding]
    config: Config
    timeline: Timeline
    last: float
    """The last day that it saw."""


class _Within(Progress):
    """The progress of an earlier fit, shown as part of a later one's."""

    def __init__(self, outer: Progress) -> None:
        super().__init__()
        self.outer = outer

    def stage(self, description: str, total: int | None = None) -> None:
        self.outer.stage(f"The earlier fit: {description}", total)

    def advance(self, amount: int) -> None:
        self.outer.advance(amount)

    def show(self, finding: Finding) -> None:
        self.outer.report(finding.prefixed("In the earlier fit"))


def with_learnt_priors(job: Job, known_on: date | float | None) -> Job:
    """The job with a joint normal distribution in place of any fit under `fit.priors_from`.

    `known_on` is a round's deadline, or the first of several origins. No prior may rest on later data.
    """
    spec = job.config.spec.fit.priors_from
    if spec is None:
        return job
    with job.config.locating(), at_key(*_KEY):
        if spec.normal is not None:
            _refuse_hindsight(spec.normal.saw_until, known_on)
            return job
        carried = _carried_parameters(job.config)
        try:
            plan = plan_earlier_fit(job, known_on)
        except NoRowsError:
            if not spec.set:
                raise
            return _with_priors_as_written(job)
        earlier = _fitted(plan, job) if plan else _saved(job.config)
        if earlier.timeline.unit != job.config.spec.time.unit:
            raise InputError(
                f"the earlier fit's rates are per {earlier.timeline.unit}, and these are not.",
                "Give both the same `time.unit`.",
            )
        normal = _joint_normal(earlier, carried, job.progress)
        if _share_a_clock(earlier, job.config):
            normal = normal.model_copy(
                update={"saw_until": earlier.timeline.as_written(earlier.last)}
            )
            _refuse_hindsight(normal.saw_until, known_on)
            _refuse_shared_rows(earlier, job)
    learnt = spec.model_copy(update={"run": None, "set": {}, "normal": normal})
    findings = (
        Finding(
            finding.code, f"The earlier fit, which gives some priors, may be wrong. {finding.text}"
        )
        for finding in with_severity(earlier.findings, Severity.FAILURE, Severity.MAJOR)
    )
    return replace(
        job, config=job.config.with_fit(priors_from=learnt), findings=(*job.findings, *findings)
    )


def _with_priors_as_written(job: Job) -> Job:
    """For a file so young that it has no rows before this fit's."""
    spec = job.config.spec.fit.priors_from
    assert spec is not None
    job.progress.note(
        "no-earlier-rows",
        f"There are no earlier rows to learn from, so {listing(spec.parameters)} keep the priors that "
        "the config gives.",
    )
    config = job.config.with_values({"fit.priors_from": None})
    return replace(job, config=config.with_fit(start=job.config.spec.fit.start))


def plan_earlier_fit(job: Job, known_on: date | float | None = None) -> FitPlan | None:
    """The plan of the fit under `fit.priors_from`, if there is one that is still to be made."""
    config, spec = job.config, job.config.spec.fit.priors_from
    if spec is None or spec.normal is not None:
        return None
    with config.locating(), at_key(*_KEY):
        carried = _carried_parameters(config)
        path, progress = config.path_at((*_KEY, "run")), _Within(job.progress)
        if spec.set:
            overridden = config.overridden((*_KEY, "set")).with_values({"fit.priors_from": None})
            earlier = replace(job, config=overridden, progress=progress)
        elif path.is_dir():
            _refuse_lacking(carried, list(_saved(config).draws))
            return None
        else:
            earlier = Job.load(path, seed=job.seed, jobs=job.jobs, progress=progress)
        if (further := earlier.config.spec.fit.priors_from) and further.normal is None:
            raise InputError(
                "that config takes priors from a fit too.", "Run it, and give its folder here."
            )
        earlier = with_start_values(earlier)
        data = read_data(earlier.config, earlier.execution)
        timeline = Timeline.of(earlier.config.spec.time)
        origin = timeline.day(known_on) if known_on is not None and spec.set else None
        plan = plan_fit_to(earlier.config, data, progress, origin=origin)
        _refuse_lacking(carried, list(plan.model.estimated_names))
    return plan


def _carried_parameters(config: Config) -> list[EstimatedParameter]:
    likelihood, _ = choose_likelihood(config.spec)
    model = model_to_fit(config, likelihood, Window())
    carried, spec = model.estimated, model.spec.fit.priors_from
    assert spec is not None
    estimated = dict.fromkeys(parameter.parameter for parameter in carried)
    with at_key(*_KEY, "parameters"):
        for name in spec.parameters:
            if name not in estimated or name not in model.spec.priors:
                raise InputError(
                    f"{name} is not estimated here.", suggest(name, estimated, "These are:")
                )
            written = model.spec.parameters.get(name)
            if isinstance(written, ShapeSpec) and not SHAPES[written.shape].is_periodic:
                raise InputError(
                    f"the knots of {name} are at other times in each fit.",
                    "Take the parameters of its prior instead, or a shape that repeats, such as yearly.",
                )
    return [parameter for parameter in carried if parameter.parameter in spec.parameters]


def _refuse_lacking(carried: list[EstimatedParameter], earlier: list[str]) -> None:
    if lacking := [parameter.name for parameter in carried if parameter.name not in earlier]:
        raise InputError(
            f"the earlier fit does not estimate {listing(lacking, 6)}.",
            f"It has {listing(earlier, 12)}. Names and strata must be the same in both.",
            key=(*_KEY, "parameters"),
        )


def _fitted(plan: FitPlan, job: Job) -> _EarlierFit:
    execution = Execution(seed=job.seed, jobs=job.jobs, progress=_Within(job.progress))
    with plan.config.locating():
        estimate = estimate_posterior(plan, execution).estimate
    draws = dict(zip(plan.model.estimated_names, estimate.pooled.T, strict=True))
    findings = estimate.verdict.findings + after_fit(plan.model, plan.binding.dataset, {}, job.seed)
    return _EarlierFit(draws, findings, plan.config, plan.model.timeline, plan.window.last)


def _saved(config: Config) -> _EarlierFit:
    run = require_fit(finished_run(config.path_at((*_KEY, "run")), ()))
    until = run.spec.fit.until
    last = float(run.data.iloc[:, 0].max()) if until is None else until
    draws = {name: values.ravel() for name, values in run.draws.items()}
    return _EarlierFit(
        draws,
        run.findings,
        Job.load(run.folder / "config.yaml", jobs=1).config,
        run.timeline,
        run.timeline.day(last),
    )


def _share_a_clock(earlier: _EarlierFit, config: Config) -> bool:
    """Whether two fits' times can be compared: both have dates, or both come from one config."""
    spec = config.spec
    assert spec.fit.priors_from is not None
    is_dated = isinstance(earlier.timeline.start, date) and has_dates(spec.time)
    return is_dated or bool(spec.fit.priors_from.set)


def _refuse_hindsight(saw_until: date | float | None, known_on: date | float | None) -> None:
    if (
        saw_until is None
        or known_on is None
        or isinstance(saw_until, date) != isinstance(known_on, date)
    ):
        return
    if Timeline(known_on, 0.0, 1.0).day(saw_until) > 0:
        raise InputError(
            f"the earlier fit saw data up to {saw_until}, which a forecast from {known_on} could not "
            "have.",
            "End that fit earlier, or begin the forecasts later.",
        )


def _rows_of(config: Config, job: Job, last: float = np.inf) -> dict[tuple[str, object], float]:
    """The values up to day `last` that a config reads, by series and time."""
    dataset = read_data(config, replace(job.execution, progress=Progress())).dataset
    timeline = Timeline.of(config.spec.time)
    return {
        (name, timeline.as_written(day)): value
        for name, rows in dataset.observations.items()
        for day, value in zip(rows.ends, rows.low, strict=True)
        if day <= last and value > 0 and name not in dataset.covariates
    }


def _refuse_shared_rows(earlier: _EarlierFit, job: Job) -> None:
    """Rows that both fits have would count twice. Those of another place may share their days."""
    later = Timeline.of(job.config.spec.time)
    start, end = (earlier.timeline.day(later.as_written(day)) for day in (0, later.duration))
    if start >= earlier.last or end <= 0:
        return
    before, now = _rows_of(earlier.config, job, earlier.last), _rows_of(job.config, job)
    common = before.keys() & now.keys()
    shared = sum(before[row] == now[row] for row in common)
    if shared > max(len(common) / 2, 1):
        raise InputError(
            f"the earlier fit has {shared} of this one's rows, which would count twice.",
            f"Set `data.from` to after {earlier.timeline.moment(earlier.last)}, or end the earlier "
            "fit sooner.",
        )


def _joint_normal(
    earlier: _EarlierFit, carried: list[EstimatedParameter], progress: Progress
) -> JointNormalSpec:
    draws = np.array([earlier.draws[parameter.name] for parameter in carried])
    if draws.shape[1] < FEWEST_DRAWS:
        raise InputError(
            f"the earlier fit has {draws.shape[1]} draw(s), and a prior needs {FEWEST_DRAWS}.",
            "Fit it with nuts, and keep more draws.",
        )
    for parameter, values in zip(carried, draws, strict=True):
        low, high = parameter.prior.support()
        if values.min() < low or values.max() > high or not np.ptp(values):
            raise InputError(
                f"the earlier draws of {parameter.name} do not vary within the range of its prior here.",
                "Give it a prior with the same bounds in both fits.",
            )
        if is_on_log_scale(parameter):
            values[:] = np.log(np.maximum(values, 1e-300))
    is_joint = 1 < len(carried) <= MAX_CORRELATED
    if len(carried) > MAX_CORRELATED:
        progress.warn(
            "priors-independent",
            f"The {len(carried)} parameters under `fit.priors_from` are taken as independent. Up to "
            f"{MAX_CORRELATED} keep their correlations.",
        )
    return JointNormalSpec(
        names=list(map(carried_name, carried)),
        means=draws.mean(axis=1).tolist(),
        sds=draws.std(axis=1, ddof=1).tolist(),
        correlations=np.corrcoef(draws).tolist() if is_joint else [],
    )

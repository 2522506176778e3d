"""`epi diagnose --calibrate`: simulation-based calibration (Talts et al. 2018).

Parameters are drawn from the priors, data are simulated from them, and the data are fitted. If all
of that is right, the rank of each true value among its posterior draws is uniform.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epi_cli.arrays import Floats
from epi_cli.cluster.executors import Executor, Lost
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.errors import ComputationError, EpiError, InputError, listing
from epi_cli.execution import Execution
from epi_cli.findings import Finding
from epi_cli.forecasting.forecast import reporting_intervals_of
from epi_cli.inference.estimate import estimate_posterior
from epi_cli.inference.fit_data import FitData, with_warnings_of
from epi_cli.inference.methods import POINT_METHODS
from epi_cli.inference.plan import FitPlan, plan_fit_to, read_data
from epi_cli.likelihoods.parts.states import whole_states
from epi_cli.model.build import build_model
from epi_cli.model.priors.estimated import draw_from_priors
from epi_cli.model.strata.values import nested
from epi_cli.paths.observe import observe, times_for
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.config import Config
from epi_cli.spec.dimensions import by_base_name
from epi_cli.spec.schema.data import DataSpec, SyntheticSpec
from epi_cli.spec.schema.fit import FitSpec
from epi_cli.spec.units import in_unit
from epi_cli.store.results import DiagnosisResults, write_results
from epi_cli.store.run import Run
from epi_cli.workflows.fitting.earlier.fits import with_earlier_fits
from epi_cli.workflows.shared.job import Job

LEVEL = 0.01
"""The chance that a sound config fails."""
DEFAULT_DRAWS = 400


@dataclass(frozen=True, kw_only=True)
class _Replicate:
    """One set of true values from the priors, and the fit that should recover them."""

    truth: Floats
    config: Config
    data: FitData | None
    """The simulated data; or None if the config simulates them itself."""
    seed: int
    rng: np.random.Generator
    """Breaks ties in the ranks."""


def _short_fit(settings: FitSpec) -> dict[str, Any]:
    return {"fit.chains": 1, "fit.draws": settings.draws or DEFAULT_DRAWS}


def _redrawn(plan: FitPlan, truth: Floats, seed: int) -> FitData:
    """The fitted data drawn again from these true values, with the same periods and gaps."""
    dataset, first = plan.data.dataset.until(plan.window.last), None
    if plan.likelihood.custom_model:  # Its likelihood takes the first row as given.
        rows = plan.binding.dataset
        first = whole_states(plan.model, rows, plan.likelihood.name, Progress())[1][:1]
    simulator = plan.simulator(times_for(plan.row_periods), seed, Purpose.DATA_PATH)
    path, rng = simulator.simulate(truth[None], states=first), generator(seed, Purpose.DATA_NOISE)
    observations = dict(dataset.observations)
    drawn = observe(
        path, plan.binding.distributions, plan.row_periods, rng, plan.binding.dataset.series
    )
    for name, (values,) in drawn.items():
        observed = plan.binding.dataset.aligned[name]
        observations[name] = replace(observed, low=values, high=values).take(observed.is_present)
    return FitData(replace(dataset, observations=observations), {}, wholes=plan.data.wholes)


def _simulating(config: Config, plan: FitPlan, truth: Floats) -> Config:
    """The config with these true values, and data to be drawn from them like those that were fitted."""
    spec, dataset = config.spec, plan.binding.dataset
    timeline = plan.model.timeline
    spacing = min(interval.spacing for interval in reporting_intervals_of(plan).values())
    settings: dict[str, Any] = _short_fit(spec.fit) | {
        "fit.likelihood": plan.likelihood.name,
        "solver": in_unit(plan.binding.solver, timeline).model_dump(exclude_none=True),
        "time.step": spacing / timeline.unit_days,
    }
    every_knot = build_model(spec, read_inputs(config), estimate=True).knots
    for name, values in plan.model.by_parameter(truth).items():
        dims = plan.model.strata.estimated.get(name, ())
        if name in every_knot:
            later = [(0, 0)] * len(dims) + [(0, len(every_knot[name]) - values.shape[-1])]
            values = np.pad(values, later, "edge")
        elif not dims:
            settings[f"parameters.{name}"] = float(values)
            continue
        settings[f"parameters.{name}.by"] = [dimension.name for dimension in dims]
        settings[f"parameters.{name}.values"] = nested(values, dims)
    synthetic = spec.data.simulate if isinstance(spec.data, DataSpec) else False
    planted = synthetic.set if isinstance(synthetic, SyntheticSpec) else {}
    first, last = (str(timeline.as_number(day)) for day in dataset.times[[0, -1]])
    series = {name: name for name in by_base_name(dataset.series)}
    settings["data"] = {
        "simulate": {"set": planted},
        "series": series,
        "from": first,
        "to": last,
    }
    return config.with_values(settings, lambda *_: False)  # The truth is what the priors are of.


def _replicate(config: Config, plan: FitPlan, seed: int, index: int) -> _Replicate | str:
    """Data set number `index`, or why it could not be drawn."""
    rng = generator(seed, Purpose.PRIOR, index)
    truth = draw_from_priors(plan.model.estimated, 1, rng)[0]
    fit_seed = int(rng.integers(2**62))
    try:
        has_noise = plan.data.truth is None and all(plan.binding.distributions.values())
        if has_noise or plan.likelihood.custom_model:
            short = config.with_values(_short_fit(plan.settings))
            data = _redrawn(plan, truth, fit_seed)
        else:
            short, data = _simulating(config, plan, truth), None
    except EpiError as error:
        return error.problem
    return _Replicate(truth=truth, config=short, data=data, seed=fit_seed, rng=rng)


def _ranks(replicate: _Replicate | str | Lost) -> Floats | str | Lost:
    """Each true value's rank between 0 and 1, or why it has none. This may run in another process."""
    if not isinstance(replicate, _Replicate):
        return replicate
    execution = Execution(seed=replicate.seed, jobs=1, progress=Progress())
    try:
        data = replicate.data or read_data(replicate.config, execution)
        plan = plan_fit_to(replicate.config, data, execution.progress)
        draws = estimate_posterior(plan, execution).estimate.values[0]
    except EpiError as error:
        return error.problem
    kept, truth = draws[:: max(1, len(draws) // 100)], replicate.truth
    below = np.sum(kept < truth, axis=0)
    return np.asarray((below + replicate.rng.random(len(truth))) / (len(kept) + 1))


def _p_value(ranks: Floats) -> float:
    """The p-value for uniform ranks, tested against a shift and against intervals of the wrong width."""
    from scipy.stats import kstest

    return min(
        1.0,
        2
        * min(float(kstest(sample, "uniform").pvalue) for sample in (ranks, np.abs(2 * ranks - 1))),
    )


def run_calibration(job: Job) -> Run:
    job = with_earlier_fits(job)
    count = job.config.spec.diagnose.calibrations
    data = with_warnings_of(job.fit, read_data(job.config, job.execution), job.progress)
    plan = plan_fit_to(job.config, data, job.progress)
    if plan.method in POINT_METHODS or plan.likelihood.events:
        raise InputError(
            f"{plan.method} with the {plan.likelihood.name} likelihood cannot be calibrated.",
            "That needs posterior draws, and data that come as series.",
        )
    with job.running("diagnose") as writer:
        job.write_config(writer, data=None)
        # All are drawn here from the one plan, which cannot be shared between threads or processes.
        job.progress.stage("Drawing from the priors", count)
        draw = partial(_replicate, job.portable().config, plan, job.seed)
        replicates = Executor().map(draw, range(count), 1, job.progress)
        job.progress.stage("Fitting", count)
        found = job.executor.map(_ranks, replicates, job.jobs, job.progress)
        outcomes = [result.reason if isinstance(result, Lost) else result for result in found]
        failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
        if len(failures) > count / 2:
            raise ComputationError(
                f"{len(failures)} of {count} data sets from the priors could not be fitted. For "
                f"the first, {failures[0]}",
                "Calibration needs priors under which the data look plausible: tighten them.",
            )
        ranks = pd.DataFrame(
            [rank for rank in outcomes if not isinstance(rank, str)],
            columns=list(plan.model.estimated_names),
        )
        writer.write_table("ranks.csv", ranks)
        rows = [
            {"parameter": name, "mean_rank": column.mean(), "p_value": _p_value(column.to_numpy())}
            for name, column in ranks.items()
        ]
        off = [str(row["parameter"]) for row in rows if row["p_value"] < LEVEL / len(rows)]
        text = (
            f"The ranks of {listing(off)} are not uniform, so the fit is biased or its intervals "
            "are wrong: check that the likelihood suits the solver, or raise `fit.thin`."
        )
        findings = [Finding("calibration", text, tuple(off))] if off else []
        if failures:
            job.progress.warn(
                "calibration-failures",
                f"{len(failures)} of {count} data sets could not be fitted, which may skew the "
                f"ranks. For the first, {failures[0]}",
            )
        verdict = (
            f"Calibration {'failed' if off else 'passed'} on {len(ranks)} simulated data sets."
        )
        results = DiagnosisResults(
            converged=not off,
            verdict=verdict,
            findings=findings,
            tables={"Ranks of the true values": rows},
        )
        write_results(writer, results, job.progress)
    return Run(writer.folder)

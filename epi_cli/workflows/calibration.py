"""`epi diagnose --calibrate`: simulation-based calibration (Talts et al. 2018).

Parameters are drawn from the priors, data are simulated from them, and the data are fitted. If all
of that is right, the rank of each true value among its posterior draws is uniform.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epi_cli.analysis.findings import Finding
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError, EpiError, InputError, listing
from epi_cli.model.build import build_model
from epi_cli.model.priors import draw_from_priors
from epi_cli.progress import Progress
from epi_cli.samplers.registry import LEAST_SQUARES, MAP
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.solvers.streams import Purpose, generator
from epi_cli.spec.config import Config
from epi_cli.spec.schema import DataSpec, SyntheticSpec
from epi_cli.store.run import Run
from epi_cli.workflows.diagnosis_record import write_diagnosis
from epi_cli.workflows.estimate import estimate_posterior
from epi_cli.workflows.executors import Lost
from epi_cli.workflows.fit import by_parameter
from epi_cli.workflows.fit_plan import FitPlan, plan_fit
from epi_cli.workflows.forecast import rhythms_of
from epi_cli.workflows.inputs import Inputs
from epi_cli.workflows.job import Job
from epi_cli.workflows.predictive import path_times, replicate_series

LEVEL = 0.01
"""The chance that a sound config fails."""
DEFAULT_DRAWS = 400


def _short_fit(job: Job) -> dict[str, Any]:
    return {"fit.chains": 1, "fit.draws": job.config.spec.fit.draws or DEFAULT_DRAWS}


def _redrawn(plan: FitPlan, truth: Floats, seed: int) -> Inputs:
    """The fitted data drawn again from these true values, with the same periods and gaps."""
    times, dataset = path_times(plan), plan.inputs.dataset.until(plan.window.last)
    ensemble = Ensemble(plan.system, plan.binding.solver, times, seed, Purpose.DATA_PATH)
    path, rng = ensemble.run(range(1), truth[None]), generator(seed, Purpose.DATA_NOISE)
    observations = dict(dataset.observations)
    for name, (values,) in replicate_series(plan, truth[None], path, times, rng).items():
        own = plan.binding.dataset.aligned[name]
        observations[name] = replace(own, low=values, high=values).take(own.is_present)
    return Inputs(replace(dataset, observations=observations), {})


def _simulating(job: Job, plan: FitPlan, truth: Floats) -> Config:
    """The config with these true values, and data to be drawn from them like those that were fitted."""
    spec, dataset = job.config.spec, plan.binding.dataset
    settings: dict[str, Any] = _short_fit(job) | {
        "fit.likelihood": plan.likelihood.name,
        "solver": plan.binding.solver.model_dump(exclude_none=True),
        "time.step": min(rhythm.spacing for rhythm in rhythms_of(plan).values()),
    }
    every_knot = build_model(spec, estimate=True).knots
    for name, values in by_parameter(plan.model, truth).items():
        if values.ndim:
            count = len(every_knot[name])
            settings[f"parameters.{name}.values"] = np.pad(
                values, (0, count - len(values)), "edge"
            ).tolist()
        else:
            settings[f"parameters.{name}"] = float(values)
    synthetic = spec.data.simulate if isinstance(spec.data, DataSpec) else False
    planted = synthetic.set if isinstance(synthetic, SyntheticSpec) else {}
    first, last = dataset.times[[0, -1]] + plan.model.timeline.origin
    series = {name: name for name in dataset.series}
    settings["data"] = {
        "simulate": {"set": planted},
        "series": series,
        "from": float(first),
        "to": float(last),
    }
    return job.config.with_values(settings)


def rank_once(job: Job, inputs: Inputs, index: int) -> Floats | str:
    """Each true value's rank between 0 and 1, or why this data set has none."""
    plan, rng = plan_fit(job, inputs), generator(job.seed, Purpose.PRIOR, index)
    truth = draw_from_priors(plan.model.unknowns, 1, rng)[0]
    try:
        seed, redrawn = int(rng.integers(2**62)), None
        if inputs.truth is None and all(plan.binding.distributions.values()):
            config, redrawn = job.config.with_values(_short_fit(job)), _redrawn(plan, truth, seed)
        else:
            config = _simulating(job, plan, truth)
        own = Job(config, seed, 1, None, False, Progress())
        draws = estimate_posterior(own, plan_fit(own, redrawn)).estimate.values[0]
    except EpiError as error:
        return error.problem
    kept = draws[:: max(1, len(draws) // 100)]
    return np.asarray((np.sum(kept < truth, axis=0) + rng.random(len(truth))) / (len(kept) + 1))


def _p_value(ranks: Floats) -> float:
    """Of uniformity: against a shift, and against intervals of the wrong width."""
    from scipy.stats import kstest

    return min(
        1.0, 2 * min(float(kstest(own, "uniform").pvalue) for own in (ranks, np.abs(2 * ranks - 1)))
    )


def run_calibration(job: Job) -> Run:
    plan, count = plan_fit(job), job.config.spec.diagnose.calibrations
    if plan.method in (MAP, LEAST_SQUARES) or plan.likelihood.events or plan.likelihood.own_model:
        raise InputError(
            f"{plan.method} with the {plan.likelihood.name} likelihood cannot be calibrated.",
            "That needs posterior draws, and data that come as series.",
        )
    with job.running("diagnose") as writer:
        job.write_config(writer, data=None)
        job.progress.stage("Simulating and fitting", count)
        found = job.executor.map(
            partial(rank_once, job.portable(), plan.inputs), range(count), job.jobs, job.progress
        )
        outcomes = [own.reason if isinstance(own, Lost) else own for own in found]
        failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
        if len(failures) > count / 2:
            raise ComputationError(
                f"{len(failures)} of {count} data sets from the priors could not be fitted. For "
                f"the first, {failures[0]}",
                "Calibration needs priors under which the data look plausible: tighten them.",
            )
        ranks = pd.DataFrame(
            [own for own in outcomes if not isinstance(own, str)],
            columns=list(plan.model.unknown_names),
        )
        writer.write_table("ranks.csv", ranks)
        rows = [
            {"parameter": name, "mean_rank": own.mean(), "p_value": _p_value(own.to_numpy())}
            for name, own in ranks.items()
        ]
        off = [str(row["parameter"]) for row in rows if row["p_value"] < LEVEL / len(rows)]
        text = (
            f"The ranks of {listing(off)} are not uniform, so the fit is biased or its intervals "
            "are wrong: check that the likelihood suits the solver, or raise `fit.thin`."
        )
        findings = [Finding("calibration", text, tuple(off))] if off else []
        if failures:
            job.progress.warn(
                f"{len(failures)} of {count} data sets could not be fitted, which may skew the "
                f"ranks. For the first, {failures[0]}"
            )
        verdict = (
            f"Calibration {'failed' if off else 'passed'} on {len(ranks)} simulated data sets."
        )
        write_diagnosis(
            job,
            writer,
            findings,
            {"Ranks of the true values": rows},
            {"verdict": verdict, "converged": not off},
        )
    return Run(writer.folder)

"""A function for each command. Its arguments are the command's own, as Python's values."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from epi_cli.api.arguments import (
    Data,
    Folder,
    Inputs,
    Overrides,
    Source,
    overrides_of,
    path_of,
    source_of,
    sources_of,
    whole_number,
)
from epi_cli.api.runs import Run
from epi_cli.cluster.executors import Executor
from epi_cli.errors import EpiWarning, InputError
from epi_cli.findings import Severity
from epi_cli.progress import Progress
from epi_cli.spec.document import Entry
from epi_cli.spec.merge import Override
from epi_cli.store import run as stored
from epi_cli.workflows.batch.sweep import Sweep
from epi_cli.workflows.comparing.combine import run_combination
from epi_cli.workflows.comparing.score import run_scoring
from epi_cli.workflows.diagnosis.diagnose import run_diagnosis
from epi_cli.workflows.diagnosis.sensitivity import run_sensitivity
from epi_cli.workflows.fitting.fit import run_fit
from epi_cli.workflows.fitting.resume import resume_fit
from epi_cli.workflows.forecasting.backtest import run_backtest
from epi_cli.workflows.forecasting.predict import run_prediction
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation import counterfactuals
from epi_cli.workflows.simulation.optimize import run_optimization
from epi_cli.workflows.simulation.simulate import run_simulation
from epi_cli.workflows.variants import compare_variants as variants


def _job(
    source: Path | Entry,
    overrides: list[Override],
    seed: int | None,
    jobs: int | None,
    out: Folder | None,
    plots: bool,
    later_keys: Sequence[str] | None = None,
) -> Job:
    """A command takes a run if it has `later_keys`, which are as for `Job.load`."""
    return Job.load(
        source,
        overrides,
        seed=whole_number(seed, "seed"),
        jobs=whole_number(jobs, "jobs"),
        out=None if out is None else path_of(out, "out"),
        plots=plots,
        takes_runs=later_keys is not None,
        later_keys=later_keys or (),
    )


def _concluded(run: stored.Run) -> Run:
    """Warn of all that casts doubt on a run, since a program may go straight to its numbers."""
    messages = run.messages(Severity.FAILURE, Severity.MAJOR, Severity.WARNING)
    if not run.results.get("converged", True):
        messages = [run.results["verdict"], *messages]
    if messages:
        warnings.warn("\n- ".join([f"In {run.folder}:", *messages]), EpiWarning, stacklevel=3)
    return Run(run.folder)


def simulate(
    config: Source,
    overrides: Overrides = (),
    *,
    data: Data = None,
    inputs: Inputs = None,
    seed: int | None = None,
    jobs: int | None = None,
    out: Folder | None = None,
    plots: bool = True,
) -> Run:
    """Run a config at its values, or a fit at its draws, under each scenario."""
    changes = overrides_of(overrides, data, inputs)
    job = _job(source_of(config), changes, seed, jobs, out, plots, counterfactuals.LATER_KEYS)
    return _concluded(run_simulation(job))


def fit(
    config: Source,
    overrides: Overrides = (),
    *,
    data: Data = None,
    inputs: Inputs = None,
    seed: int | None = None,
    jobs: int | None = None,
    out: Folder | None = None,
    plots: bool = True,
) -> Run:
    """Estimate whatever has a prior."""
    changes = overrides_of(overrides, data, inputs)
    job = _job(source_of(config), changes, seed, jobs, out, plots)
    return _concluded(run_fit(job))


def resume(
    run: Folder,
    overrides: Overrides = (),
    *,
    jobs: int | None = None,
    out: Folder | None = None,
    plots: bool = True,
) -> Run:
    """Continue a fit that was stopped, or extend a finished one, as `epi fit --resume` does."""
    resumed = resume_fit(
        path_of(run, "run"),
        overrides_of(overrides),
        jobs=whole_number(jobs, "jobs"),
        out=None if out is None else path_of(out, "out"),
        plots=plots,
        progress=Progress(),
        executor=Executor(),
    )
    return _concluded(resumed)


def predict(
    source: Source,
    overrides: Overrides = (),
    *,
    data: Data = None,
    inputs: Inputs = None,
    seed: int | None = None,
    jobs: int | None = None,
    out: Folder | None = None,
    plots: bool = True,
    backtest: bool = False,
) -> Run:
    """Forecast from a fit, or from a config after fitting it."""
    changes = overrides_of(overrides, data, inputs)
    job = _job(source_of(source), changes, seed, jobs, out, plots, later_keys=())
    return _concluded(run_backtest(job) if backtest else run_prediction(job))


def combine(
    sources: Sequence[Source],
    overrides: Overrides = (),
    *,
    data: Data = None,
    inputs: Inputs = None,
    seed: int | None = None,
    jobs: int | None = None,
    out: Folder | None = None,
    plots: bool = True,
    weights: str = "equal",
    backtest: bool = False,
    model: str | None = None,
) -> Run:
    """Average several forecasts into one. `weights` is "equal" or "scores"."""
    if weights not in ("equal", "scores"):
        raise InputError(f"there are no weights {weights!r}.", 'Give "equal" or "scores".')
    (first, *others), changes = sources_of(sources), overrides_of(overrides, data, inputs)
    job = _job(first, changes, seed, jobs, out, plots, later_keys=())
    combined = run_combination(
        job, others, changes, backtest=backtest, is_weighted=weights == "scores", model=model
    )
    return _concluded(combined)


def score(run: Folder, others: Folder | Sequence[Folder] = (), *, out: Folder | None = None) -> Run:
    """Score a backtest beside other runs, hub files, or folders of hub files."""
    listed = [others] if isinstance(others, str | PathLike) else others
    job = _job(path_of(run, "run"), [], seed=None, jobs=None, out=out, plots=False, later_keys=())
    return _concluded(run_scoring(job, [path_of(other, "others") for other in listed]))


def compare_variants(
    config: Source,
    overrides: Overrides = (),
    *,
    data: Data = None,
    inputs: Inputs = None,
    seed: int | None = None,
    jobs: int | None = None,
    out: Folder | None = None,
    plots: bool = True,
) -> Run:
    """Find how much faster a variant grows, and when it takes over. With data, it fits first."""
    changes = overrides_of(overrides, data, inputs)
    job = _job(source_of(config), changes, seed, jobs, out, plots, variants.LATER_KEYS)
    return _concluded(variants.run_variant_comparison(job))


def diagnose(
    sources: Source | Sequence[Source],
    overrides: Overrides = (),
    *,
    data: Data = None,
    inputs: Inputs = None,
    seed: int | None = None,
    jobs: int | None = None,
    out: Folder | None = None,
    plots: bool = True,
    calibrate: bool = False,
    priors: bool = False,
) -> Run:
    """Judge one config or run, or compare several."""
    (first, *others), changes = sources_of(sources), overrides_of(overrides, data, inputs)
    job = _job(first, changes, seed, jobs, out, plots, later_keys=())
    return _concluded(run_diagnosis(job, others, changes, calibrate, priors))


def optimize(
    config: Source,
    overrides: Overrides = (),
    *,
    data: Data = None,
    inputs: Inputs = None,
    seed: int | None = None,
    jobs: int | None = None,
    out: Folder | None = None,
    plots: bool = True,
) -> Run:
    """Find the best path of a parameter under a cost and limits."""
    changes = overrides_of(overrides, data, inputs)
    job = _job(source_of(config), changes, seed, jobs, out, plots)
    return _concluded(run_optimization(job))


def sensitivity(
    source: Source,
    overrides: Overrides = (),
    *,
    data: Data = None,
    inputs: Inputs = None,
    seed: int | None = None,
    jobs: int | None = None,
    out: Folder | None = None,
    plots: bool = True,
) -> Run:
    """Find which parameters drive the outcomes, over the priors or a fit's draws."""
    changes = overrides_of(overrides, data, inputs)
    job = _job(source_of(source), changes, seed, jobs, out, plots, counterfactuals.LATER_KEYS)
    return _concluded(run_sensitivity(job))


def sweep(
    config: Source,
    overrides: Overrides = (),
    *,
    data: Data = None,
    inputs: Inputs = None,
    seed: int | None = None,
    jobs: int | None = None,
    out: Folder | None = None,
    plots: bool = True,
    scheduler: str | None = None,
    cluster: Folder | None = None,
) -> Run:
    """Run a config over its grid of overrides. The same call again skips what is done."""
    changes = overrides_of(overrides, data, inputs)
    job = _job(source_of(config), changes, seed, jobs, out, plots)
    executor = Executor.of(scheduler, None if cluster is None else path_of(cluster, "cluster"))
    tasks = Sweep(replace(job, executor=executor), is_seed_given=seed is not None)
    if (
        out is None
    ):  # Other sweeps of this name must not replace the tables of a Run that is in use.
        tasks.take_own_folder()
    tasks.run()
    return _concluded(tasks.gather())

"""The commands that fit a model, or go on from a fit."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from epi_cli.cli.options import (
    DEFAULT_CONFIG,
    Cluster,
    ConfigFile,
    Jobs,
    NoPlots,
    Out,
    Overrides,
    Quiet,
    Scheduler,
    Seed,
    Source,
    Strict,
)


def _warn_of_idle_cluster(cluster: object, has_tasks: bool, flag: str) -> None:
    from epi_cli.cli.display import say

    if cluster and not has_tasks:
        say(f"Warning: without {flag} there are no tasks to send to a cluster, so this runs here.")


def fit(
    config: ConfigFile = DEFAULT_CONFIG,
    overrides: Overrides = None,
    seed: Seed = None,
    jobs: Jobs = None,
    out: Out = None,
    no_plots: NoPlots = False,
    quiet: Quiet = False,
    strict: Strict = False,
    resume: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="Continue an unfinished run, or extend a finished one."),
    ] = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Estimate whatever has a prior from the data."""
    from epi_cli.cli.execute import Request, conclude, writing_runs
    from epi_cli.cluster.executors import Executor
    from epi_cli.workflows.fitting.fit import run_fit
    from epi_cli.workflows.fitting.resume import resume_fit

    if resume is None:
        request = Request(
            config, overrides, seed, jobs, out, no_plots, quiet, strict, scheduler, cluster
        )
        request.execute(run_fit)
        return
    if seed is not None or config != DEFAULT_CONFIG:
        raise typer.BadParameter(
            "a resumed run keeps its own config and seed.", param_hint="--resume"
        )
    with writing_runs(quiet, out or resume) as progress:
        run = resume_fit(
            resume,
            overrides or (),
            jobs=jobs,
            out=out,
            plots=not no_plots,
            progress=progress,
            executor=Executor.of(scheduler, cluster),
        )
    conclude(run, quiet, strict)


def predict(
    source: Source = DEFAULT_CONFIG,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Refit at rolling origins, and score the forecasts.")
    ] = False,
    overrides: Overrides = None,
    seed: Seed = None,
    jobs: Jobs = None,
    out: Out = None,
    no_plots: NoPlots = False,
    quiet: Quiet = False,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    strict: Strict = False,
) -> None:
    """Forecast from a fit, or from a config after fitting it."""
    from epi_cli.cli.execute import Request
    from epi_cli.workflows.forecasting.backtest import run_backtest
    from epi_cli.workflows.forecasting.predict import run_prediction

    work = run_backtest if backtest else run_prediction
    _warn_of_idle_cluster(scheduler or cluster, backtest, "--backtest")
    request = Request(
        source, overrides, seed, jobs, out, no_plots, quiet, strict, scheduler, cluster
    )
    request.execute(work, takes_runs=True)


def diagnose(
    sources: Annotated[
        list[Path],
        typer.Argument(metavar="CONFIG_OR_RUN...", help="One to judge, or several to compare."),
    ],
    calibrate: Annotated[
        bool,
        typer.Option(
            "--calibrate", help="Fit data sets drawn from the priors, and test the ranks."
        ),
    ] = False,
    priors: Annotated[
        bool,
        typer.Option("--priors", help="Fit nothing, and compare the data with the priors' own."),
    ] = False,
    overrides: Overrides = None,
    seed: Seed = None,
    jobs: Jobs = None,
    out: Out = None,
    no_plots: NoPlots = False,
    quiet: Quiet = False,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    strict: Strict = False,
) -> None:
    """Say what is wrong with a fit and what would help, or compare fits."""
    from epi_cli.cli.execute import Request
    from epi_cli.workflows.diagnosis.diagnose import run_diagnosis

    work = partial(
        run_diagnosis,
        others=sources[1:],
        overrides=overrides or (),
        calibrate=calibrate,
        priors=priors,
    )
    _warn_of_idle_cluster(scheduler or cluster, calibrate, "--calibrate")
    request = Request(
        sources[0], overrides, seed, jobs, out, no_plots, quiet, strict, scheduler, cluster
    )
    request.execute(work, takes_runs=True)

"""The commands that take several models' forecasts."""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from epi_cli.cli.options import (
    Cluster,
    Jobs,
    NoPlots,
    Out,
    Overrides,
    Quiet,
    Scheduler,
    Seed,
    Strict,
)


class Weights(StrEnum):
    EQUAL = "equal"
    SCORES = "scores"


def combine(
    sources: Annotated[
        list[Path],
        typer.Argument(metavar="CONFIG_OR_RUN...", help="The members. Each config is run first."),
    ],
    weights: Annotated[
        Weights, typer.Option(help="Equal weights, or by the members' scores from earlier origins.")
    ] = Weights.EQUAL,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Run each config as a backtest.")
    ] = False,
    model: Annotated[
        str | None,
        typer.Option(metavar="TEAM-MODEL", help="Also write model-output/ under this name."),
    ] = None,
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
    """Average several forecasts into one."""
    from epi_cli.cli.execute import Request
    from epi_cli.workflows.comparing.combine import run_combination

    work = partial(
        run_combination,
        others=sources[1:],
        overrides=overrides or (),
        backtest=backtest,
        is_weighted=weights is Weights.SCORES,
        model=model,
    )
    request = Request(
        sources[0], overrides, seed, jobs, out, no_plots, quiet, strict, scheduler, cluster
    )
    request.execute(work, takes_runs=True)


def score(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A backtest that has a hub's files.")],
    others: Annotated[
        list[Path] | None,
        typer.Argument(metavar="OTHERS...", help="Other runs, hub files, or folders of hub files."),
    ] = None,
    out: Out = None,
    quiet: Quiet = False,
) -> None:
    """Score a backtest beside other models, on the same tasks."""
    from epi_cli.cli.execute import Request
    from epi_cli.workflows.comparing.score import run_scoring

    request = Request(run, None, seed=None, jobs=None, out=out, no_plots=True, quiet=quiet)
    request.execute(partial(run_scoring, others=others or ()), takes_runs=True)

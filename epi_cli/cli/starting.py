"""The commands that help to write a config."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from epi_cli.cli.options import DEFAULT_CONFIG


def init(
    path: Annotated[
        Path, typer.Argument(help="The new config, or a folder for it.")
    ] = DEFAULT_CONFIG,
    data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a config that forecasts this table.")
    ] = None,
    column: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="With --data: the column to forecast, if it has several."
        ),
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="With --data: forecast each label, and the total."),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            metavar="counts|running-total|level|share",
            help="With --data: what the column holds, if its values mislead.",
        ),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="data.KEY=VALUE", help="With --data: say how to read the file."
        ),
    ] = None,
    rt: Annotated[
        bool, typer.Option("--rt", help="With --data: estimate Rt, and forecast from that.")
    ] = False,
    variants: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="With --data: compare the lineages that this column names."
        ),
    ] = None,
    generation_time: Annotated[
        str | None,
        typer.Option(
            metavar="MEAN,SD",
            help="With --rt or --variants: the days from one infection to the next.",
        ),
    ] = None,
    delay: Annotated[
        str | None,
        typer.Option(
            metavar="MEAN,SD", help="With --rt: the days from infection to a case's date."
        ),
    ] = None,
    example: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Copy this example, with the files that it needs."),
    ] = None,
    show_list: Annotated[bool, typer.Option("--list", help="List the examples.")] = False,
) -> None:
    """Write a config that runs as it is: a starter, an example, or one for your own data."""
    from epi_cli.cli.display import print_path, reporting, say
    from epi_cli.workflows.init import examples, starter

    if sum((data is not None, example is not None, show_list)) > 1:
        raise typer.BadParameter("give only one of --data, --example and --list.")
    for flag, value in {
        "--set": overrides,
        "--column": column,
        "--by": by,
        "--kind": kind,
        "--rt": rt,
        "--variants": variants,
    }.items():
        if value and data is None:
            raise typer.BadParameter("this goes with --data.", param_hint=flag)
    if variants and (rt or kind in ("level", "share")):
        raise typer.BadParameter(
            "this takes counts, and cannot go with --rt.", param_hint="--variants"
        )
    if (delay or (generation_time and not variants)) and not rt:
        raise typer.BadParameter("--generation-time and --delay go with --rt.")
    if show_list:
        print(examples.listed())
        return
    with reporting(quiet=True) as progress:
        if data is not None:
            from epi_cli.cli.own_data import drafter_for, write_with_answers
            from epi_cli.data.inspection.draft import Options, kind_named

            options = Options(column, kind_named(kind), by, tuple(overrides or ()), variants)
            drafter, flags = drafter_for(options, rt, generation_time, delay)
            written = write_with_answers(path, data, options, progress, drafter, flags)
            command = "compare-variants" if variants else "predict"
        elif example is not None:
            written, command = examples.write_example(path, example)
        else:
            written, command = starter.write_starter(path), "fit"
    say(f"Next: epi {command} {shlex.quote(str(written))}")
    print_path(written)


def schema() -> None:
    """Print the JSON Schema of configs, for editors."""
    from epi_cli.workflows.init.starter import schema_text

    print(schema_text(), end="")

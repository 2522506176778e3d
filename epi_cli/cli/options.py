"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_CONFIG = Path("epi.yaml")

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The YAML file.")]
Source = Annotated[
    Path, typer.Argument(metavar="CONFIG_OR_RUN", help="A YAML file, or a fit's folder.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY.PATH=VALUE", help="Override a key with a YAML value. Repeatable."
    ),
]
Seed = Annotated[int | None, typer.Option(min=0, help="Use this seed in place of the config's.")]
Jobs = Annotated[
    int | None, typer.Option(min=1, help="Threads; by default, every core. Results do not change.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The exact run folder, new or empty.")
]
NoPlots = Annotated[bool, typer.Option("--no-plots", help="Draw no figures.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print only warnings and the run folder.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 3 on any finding but a note.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the tasks on this Dask scheduler.")
]
Cluster = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Run the tasks as the Slurm or PBS jobs that this file describes."
    ),
]

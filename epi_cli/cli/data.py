"""`epi data`: the published data sets."""

from typing import Annotated

import typer

app = typer.Typer(help="List and fetch published data sets.", invoke_without_command=True)


@app.callback()
def _list_by_default(context: typer.Context) -> None:
    if context.invoked_subcommand is None:
        list_sources()


@app.command("list")
def list_sources() -> None:
    """Show each data set, its credit, and whether it is on this machine."""
    from epi_cli.data.tables.sources import SOURCES, local_copy

    for name, source in SOURCES.items():
        print(f"{name}: {source.description}")
        print(f"  {source.credit} ({source.licence})")
        print(f"  {local_copy(source) or f'not here yet: epi data fetch {name}'}")


@app.command()
def fetch(
    names: Annotated[list[str] | None, typer.Argument(help="By default, all of them.")] = None,
) -> None:
    """Download data sets into the cache, and print where each file is."""
    from epi_cli.cli.display import print_path, reporting
    from epi_cli.data.tables import sources

    with reporting() as progress:
        paths = [sources.fetch(name, progress) for name in names or sources.SOURCES]
    for path in paths:
        print_path(path)

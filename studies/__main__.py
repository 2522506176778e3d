"""The steps of `make figures` and `make verify` that are not `epi` commands."""

import typer

from studies.figure import figures_of

app = typer.Typer(help=__doc__, add_completion=False, pretty_exceptions_enable=False)


@app.command()
def rules() -> None:
    from studies.rules import write_rules

    write_rules()


@app.command()
def draw(study: str, number: str) -> None:
    figures_of(study)[number].draw(study)


@app.command()
def gallery() -> None:
    from studies.gallery import write_gallery

    write_gallery()


@app.command()
def verify() -> None:
    from epi_cli.cli.tables import print_answer
    from studies.verify import verification

    print_answer(answer := verification())
    raise typer.Exit(0 if answer.is_good else 1)


app()

"""One day of a fit of hidden tables. The thesis counts days from 1."""

from epi_cli import Run
from epi_cli.arrays import Floats


def cells(run: Run) -> dict[tuple[str, str], str]:
    """The name of each cell that can be used, by its source and its target."""
    model = run.spec.model
    ends = {name: (str(move.source), str(move.target)) for name, move in model.transitions.items()}
    ends |= {f"stay_{name}": (name, name) for name in model.compartments}
    return {pair: name for name, pair in ends.items() if f"p_{name}" in run.paths}


def on_day(run: Run, variable: str, day: int) -> Floats:
    """The draws by chain."""
    return (
        run.paths[variable]
        .sel(scenario="base", time=day - 1)
        .values.reshape(run.results["chains"], -1)
    )


def chances(run: Run, day: int) -> dict[tuple[str, str], Floats]:
    return {pair: on_day(run, f"p_{name}", day) for pair, name in cells(run).items()}


def counts(run: Run, day: int) -> dict[tuple[str, str], Floats]:
    """The hidden table. Those who stay are the day before's members, less those who left."""
    found = {(a, b): on_day(run, name, day) for (a, b), name in cells(run).items() if a != b}
    return found | {
        (name, name): on_day(run, name, day - 1)
        - sum(count for (a, _), count in found.items() if a == name)
        for name in run.spec.model.compartments
    }

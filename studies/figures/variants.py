"""Competing variants."""

from matplotlib.ticker import PercentFormatter

from epi_cli import Run
from epi_cli.report.canvas import INK, colour, time_axis
from epi_cli.report.curves import draw_bands
from studies import runs
from studies.figure import Figure, Sheet
from studies.figures.drawings import WIDE, draw_lines, draw_path, rows_of

SCENARIOS = {"declining": "1/15", "critical": "1/12", "growing": "1/10"}
COMPARTMENTS = {
    "I_first": "infected, first",
    "I_second": "infected, second",
    "S": "susceptible",
    "R_first": "removed, first",
    "R_second": "removed, second",
}


def by_ode(sheet: Sheet, run: Run, scenario: str) -> None:
    day = run.results["scenarios"][scenario]["variants"]["second"]["takeover_day"]["median"]
    with sheet(1, 1, WIDE) as (axes,):
        draw_lines(run, axes, COMPARTMENTS, scenario)
        axes.axvline(day, color=INK, lw=0.8, ls=":", label=f"takeover, day {day:.1f}")


def one_path(sheet: Sheet, run: Run) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        draw_path(run, axes, COMPARTMENTS, "declining", 0)


def share(sheet: Sheet, run: Run, name: str, whole: str) -> None:
    """The path of `one_path`, among all the others."""
    rows = rows_of(run.trajectories, f"{name}_second", "declining")
    path = run.paths[f"{name}_second"].sel(scenario="declining", path=0)
    with sheet(1, 1, WIDE) as (axes,):
        draw_bands(axes, rows["time"], rows, colour(1))
        axes.plot(path["time"], path, "o-", color=INK, ms=2.5, lw=0.8, label="the path of 6.7")
        axes.axhline(0.5, color=INK, lw=0.8, ls=":")
        time_axis(run, axes)
        axes.set(ylabel=f"Share of {whole}", ylim=(-0.02, 1.02))
        axes.yaxis.set_major_formatter(PercentFormatter(1))


FIGURES = [
    *(
        Figure(
            f"6.{first + index}",
            f"Two variants by {method}, beta_first = {beta}",
            by_ode,
            run,
            scenario=scenario,
        )
        for first, method, run in ((1, "Euler", runs.BY_EULER), (4, "RK4", runs.BY_RK4))
        for index, (scenario, beta) in enumerate(SCENARIOS.items())
    ),
    Figure("6.7", "Two variants by Gillespie, beta_first = 1/15", one_path, runs.BY_GILLESPIE),
    Figure(
        "6.8",
        "The second variant's share of the infected",
        share,
        runs.BY_GILLESPIE,
        name="share",
        whole="the infected",
    ),
    Figure(
        "6.9",
        "The second variant's share of new infections",
        share,
        runs.BY_GILLESPIE,
        name="new_share",
        whole="each day's new infections",
    ),
]

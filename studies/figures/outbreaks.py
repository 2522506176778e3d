"""Outbreaks: theory, inference and the final size."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from epi_cli import Run, open_run
from epi_cli.report.canvas import INK, clock, colour, time_axis
from epi_cli.report.curves import draw_bands, draw_data
from epi_cli.report.draws import draw_posterior
from epi_cli.report.outbreaks import draw_final_sizes, draw_histogram
from studies import runs
from studies.cutoffs import fit_at, label_at
from studies.figure import Figure, Sheet
from studies.figures.drawings import HALF, WIDE, curves, draw_lines, draw_path, rows_of
from studies.recipe import Recipe

SIR = {"S": "susceptible", "I": "infected", "R": "removed"}
MAJOR = 200
"""The least size of a major outbreak among a thousand."""
AXES = {
    "beta": "beta, the rate of infection (per day)",
    "gamma": "gamma, the rate of removal (per day)",
    "R0": "R0 = beta / gamma",
}


def birth_death(sheet: Sheet, run: Run, scenario: str) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        draw_path(run, axes, {"X": "one path"}, scenario, 0)
        rows = rows_of(run.table("linear_noise.csv"), "X", scenario)
        axes.plot(rows["time"], rows["mean"], "--", color=INK, lw=1, label="mean")
        axes.set_ylim(bottom=0)


def final_size(sheet: Sheet, run: Run) -> None:
    tasks = [open_run(run.folder / folder) for folder in run.table("tasks.csv")["folder"]]
    theories = [task.results["scenarios"]["base"]["theory"] for task in tasks]
    shares = [theory["final_size"] / run.spec.population for theory in theories]
    with sheet(1, 1, WIDE) as (axes,):
        axes.plot([theory["R0"] for theory in theories], shares, "o-", color=colour(0), ms=3)
        axes.axvline(1, color=INK, lw=0.8, ls=":")
        axes.set(xlabel=AXES["R0"], ylabel="Share of the population ever infected")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(axis="y", alpha=0.25)


def dying_out(sheet: Sheet, run: Run) -> None:
    with sheet(2, 2, HALF) as (left, right):
        draw_lines(run, left, SIR, "below")
        _zoom(left, right, float(rows_of(run.trajectories, "R", "below")["median"].max()), run)


def _zoom(whole: Axes, close: Axes, top: float, run: Run) -> None:
    """Repeat a panel's lines, close to 0."""
    for line in whole.lines:
        style: Any = {
            name: getattr(line, f"get_{name}")() for name in ("color", "ls", "lw", "drawstyle")
        }
        close.plot(*line.get_data(), **style)
    whole.set_title("Everyone")
    close.set(title="Close to 0", ylabel="Individuals", ylim=(-0.03 * top, 1.15 * top))
    time_axis(run, close)
    close.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def gillespie_path(sheet: Sheet, run: Run, scenario: str, low: float, high: float) -> None:
    """The first path whose final size lies between two bounds."""
    outcomes = run.table("outcomes.csv")
    chosen = outcomes[
        (outcomes["scenario"] == scenario) & outcomes["final_size"].between(low, high)
    ]
    path, size = int(chosen["path"].iloc[0]), float(chosen["final_size"].iloc[0])
    is_minor = size < MAJOR
    with sheet(1 + is_minor, 2, HALF if is_minor else WIDE) as grid:
        draw_path(run, grid[0], SIR, scenario, path)
        if is_minor:
            _zoom(grid[0], grid[1], size, run)
        infected = run.paths["I"].sel(scenario=scenario, path=path)
        for axes in grid:
            axes.set_xlim(0, 1.15 * float(infected["time"][infected > 0].max()))


def final_sizes(sheet: Sheet, run: Run, least: float) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        draw_final_sizes(run, axes, "base", least)


def posteriors(sheet: Sheet, run: Run, names: list[str]) -> None:
    with sheet(len(names), 2, HALF if names[1:] else WIDE) as grid:
        for axes, name in zip(grid, names, strict=True):
            draw_posterior(run, axes, name, run.draws[name])
            scale = ", log scale" if axes.get_xlabel() else ""
            axes.set(title="", xlabel=AXES[name] + scale)


def outbreak(sheet: Sheet, run: Run) -> None:
    with sheet(2, 2, HALF) as (left, right):
        x = clock(run, run.data["time"])
        left.fill_between(x, run.data["infection"], step="mid", color=colour(6), lw=0)
        left.set(title="New cases", ylabel="Cases per day", ylim=(0, None))
        time_axis(run, left)
        draw_lines(run, right, SIR)
        right.set_title("Compartments")
        # Where few of the population were ever infected, the susceptible would hide the rest.
        if (top := rows_of(run.trajectories, "R")["median"].max()) < 0.1 * float(
            run.spec.population or 0
        ):
            right.lines[0].remove()
            right.set(title="Compartments, without the susceptible", ylim=(-0.03 * top, 1.05 * top))


def reproduction_number(sheet: Sheet, run: Run, day: float) -> None:
    posteriors(sheet, fit_at(run, day), ["R0"])


def _draw_forecast(run: Run, axes: Axes, name: str, day: float, span: tuple[float, float]) -> None:
    rows = rows_of(run.forecast, name, label_at(run, day))
    rows = rows[rows["time"] <= span[1]]
    draw_bands(axes, clock(run, rows["time"]), rows, colour(0))
    if name in run.data:
        draw_data(run, axes, name, day, span)
        axes.set_ylabel("New cases per day")


def forecast(sheet: Sheet, run: Run, whole: Run, day: float) -> None:
    with sheet(2, 2, HALF) as (left, right):
        _draw_forecast(run, left, "infection", day, (0, run.timeline.duration))
        _draw_forecast(run, right, "R", day, (0, run.timeline.duration))
        truth = rows_of(whole.trajectories, "R")
        right.plot(clock(run, truth["time"]), truth["median"], "--", color=INK, lw=1, label="truth")
        right.axvline(clock(run, [day])[0], color=INK, lw=0.8, ls=":")
        right.set_ylabel("Removed (individuals)")
        time_axis(run, right)


def near_and_far(sheet: Sheet, run: Run, day: float, far: float) -> None:
    with sheet(2, 2, HALF) as grid:
        for axes, first, horizon in zip(grid, (day - 14, 0), (5, far), strict=True):
            _draw_forecast(run, axes, "infection", day, (first, day + horizon))
            axes.set_title(f"{horizon} days on")


def forecast_size(sheet: Sheet, run: Run, day: float) -> None:
    outcomes, results = run.table("outcomes.csv"), run.results["forecasts"][label_at(run, day)]
    reported = f"{run.data['infection'].sum():,.0f} were reported by {run.data['date'].iloc[-1]}"
    with sheet(1, 1, WIDE) as (axes,):
        draw_histogram(
            axes, outcomes[outcomes["scenario"] == label_at(run, day)]["final_size"].to_numpy()
        )
        axes.set_title(f"Median {results['final_size']['median']:,.0f}, where {reported}")
        axes.set_xlabel(f"Cases by the end, or by {results['cap']:,.0f} days on")


def _three_cutoffs(
    first: int, what: str, whole: Recipe, run: Recipe, days: list[int]
) -> list[Figure]:
    figures = [Figure(f"5.{first}", f"{what}: the data", outbreak, whole)]
    for index, day in enumerate(days):
        number, when = first + 1 + 2 * index, f"{what} after {day} days"
        figures += [
            Figure(f"5.{number}", f"{when}: R0", reproduction_number, run, day=day),
            Figure(f"5.{number + 1}", f"{when}: forecast", forecast, run, whole, day=day),
        ]
    return figures


def _new_orleans(first: int, day: int, far: int) -> list[Figure]:
    run, when = runs.NEW_ORLEANS_FORECASTS, f"New Orleans after {day} days"
    return [
        Figure(f"5.{first}", f"{when}: R0", reproduction_number, run, day=day),
        Figure(f"5.{first + 1}", f"{when}: forecast", near_and_far, run, day=day, far=far),
        Figure(f"5.{first + 2}", f"{when}: final size", forecast_size, run, day=day),
    ]


FIGURES = [
    Figure(
        "2.1",
        "Births at 0.3 and deaths at 0.4 a day",
        birth_death,
        runs.BIRTH_DEATH,
        scenario="shrinking",
    ),
    Figure(
        "2.2",
        "Births at 0.4 and deaths at 0.3 a day",
        birth_death,
        runs.BIRTH_DEATH,
        scenario="growing",
    ),
    Figure("3.1", "The final size against R0", final_size, runs.FINAL_SIZE),
    Figure("3.2", "SIR as an ODE, beta 0.15 and gamma 0.2", dying_out, runs.SIR),
    Figure(
        "3.3",
        "SIR as an ODE, beta 0.3 and gamma 0.2",
        curves,
        runs.SIR,
        labels=SIR,
        scenario="above",
    ),
    Figure(
        "3.4",
        "A path by Gillespie, beta 0.15",
        gillespie_path,
        runs.SIR_PATHS,
        scenario="below",
        low=5,
        high=MAJOR,
    ),
    Figure(
        "3.5",
        "A major outbreak by Gillespie, beta 0.3",
        gillespie_path,
        runs.SIR_PATHS,
        scenario="above",
        low=MAJOR,
        high=1000,
    ),
    Figure(
        "3.6",
        "A minor outbreak by Gillespie, beta 0.3",
        gillespie_path,
        runs.SIR_PATHS,
        scenario="above",
        low=5,
        high=MAJOR,
    ),
    Figure("3.7", "Final sizes of 1,000 paths", final_sizes, runs.SIR_SIZES, least=0),
    Figure("3.8", "Final sizes of the major outbreaks", final_sizes, runs.SIR_SIZES, least=MAJOR),
    Figure("4.1", "Abakaliki: beta and gamma", posteriors, runs.ABAKALIKI, names=["beta", "gamma"]),
    Figure("4.2", "Abakaliki: R0", posteriors, runs.ABAKALIKI, names=["R0"]),
    *_three_cutoffs(1, "Small synthetic outbreak", runs.SMALL, runs.SMALL_FORECASTS, [5, 15, 20]),
    *_three_cutoffs(8, "Kikwit", runs.KIKWIT, runs.KIKWIT_FORECASTS, [20, 50, 80]),
    *_three_cutoffs(15, "Large synthetic outbreak", runs.LARGE, runs.LARGE_FORECASTS, [5, 30, 60]),
    Figure("5.22", "New Orleans: the data", outbreak, runs.NEW_ORLEANS),
    *_new_orleans(23, 20, 80),
    *_new_orleans(26, 50, 50),
]

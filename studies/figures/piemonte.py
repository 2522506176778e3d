"""Deterministic and stochastic SIR in Piemonte."""

from typing import Any

import numpy as np
from matplotlib.dates import DateFormatter, WeekdayLocator

from epi_cli import Run
from epi_cli.report.canvas import INK, clock, colour, log_axis, time_axis
from epi_cli.report.curves import draw_bands, draw_data, draw_fit, draw_variable
from epi_cli.spec.timeline import DAY_NAMES
from studies import runs
from studies.figure import Figure, Sheet
from studies.figures.drawings import HALF, WIDE, data, rows_of, traces
from studies.recipe import Recipe

UNITS = {"I": "Infected (individuals)", "R": "Removed (individuals)"}
SERIES = {"I": "infected", "R": "removed"}
"""The ODE's names for the series that the diffusion names after their compartments."""


def jumps(sheet: Sheet, run: Run) -> None:
    def state(change: tuple[int, ...]) -> str:
        signs = {-1: " - 1", 0: "", 1: " + 1"}
        return f"(S{signs[change[0]]}, I{signs[change[1]]})"

    with sheet(1, 1, (3.6, 3.4)) as (axes,):
        for index, (name, move) in enumerate(run.spec.model.transitions.items()):
            x, y = change = tuple((move.target == c) - (move.source == c) for c in "SI")
            arrow = {"arrowstyle": "-|>", "color": colour(index), "lw": 1.6, "shrinkB": 6}
            axes.annotate("", (x, y), (0, 0), arrowprops=arrow)
            axes.plot(x, y, "o", color=colour(index), label=f"{name}, at the rate {move.rate}")
            axes.text(x, 1.13 * y, state(change), ha="center", va="center")
        axes.plot(0, 0, "o", color=INK)
        axes.text(0.06, 0, state((0, 0)), va="center")
        axes.set(xlim=(-1.4, 0.5), ylim=(-1.4, 1.4), xlabel="Susceptible", ylabel="Infected")
        axes.set_xticks([-1, 0], ["S - 1", "S"])
        axes.set_yticks([-1, 0, 1], ["I - 1", "I", "I + 1"])
        axes.grid(alpha=0.25)


def synthetic(sheet: Sheet, run: Run, has_noise: bool) -> None:
    with sheet(2, 2, HALF) as grid:
        for axes, (name, unit) in zip(grid, UNITS.items(), strict=True):
            rows = rows_of(run.truth, name)
            axes.plot(clock(run, rows["time"]), rows["mean"], color=colour(0), label="ODE")
            if has_noise:
                draw_data(run, axes, SERIES[name])
            axes.set_ylabel(unit)
            time_axis(run, axes)


def all_traces(sheet: Sheet, run: Run) -> None:
    traces(sheet, run, run.draws)


def knot_traces(sheet: Sheet, run: Run) -> None:
    traces(sheet, run, {name: values for name, values in run.draws.items() if "[" in name})


def other_traces(sheet: Sheet, run: Run) -> None:
    """The initial state is shown in people as well as in the odds that are sampled."""
    draws = {name: values for name, values in run.draws.items() if "[" not in name}
    susceptible = float(run.spec.population or 0) / (1 + draws["odds_I"] + draws["odds_R"])
    traces(sheet, run, draws | {f"initial {c}": susceptible * draws[f"odds_{c}"] for c in "IR"})


def reproduction_number(sheet: Sheet, run: Run) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        draw_variable(run, axes, "Rt")
        axes.set(ylabel="Rt = beta / gamma", ylim=(0, None))


def fitted(sheet: Sheet, run: Run, name: str) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        draw_fit(run, axes, name if name in run.data else SERIES[name])
        axes.set(title="Data simulated from the posterior", ylabel=UNITS[name], ylim=(0, None))


def susceptible(sheet: Sheet, run: Run) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        values = float(run.spec.population or 0) - run.data["I"] - run.data["R"]
        axes.plot(clock(run, run.data["time"]), values, "o", color=INK, ms=2.2, label="N - I - R")
        axes.set_ylabel("Susceptible (individuals)")
        time_axis(run, axes)


def weekdays(sheet: Sheet, run: Run) -> None:
    rows = run.data[run.data["date"].between("2020-04-01", "2020-04-30")]
    dates = rows["date"]
    with sheet(1, 1, WIDE) as (axes,):
        for day, name in enumerate(DAY_NAMES):
            is_day = dates.dt.day_of_week == day
            axes.bar(dates[is_day], rows["cases"][is_day], color=colour(day), label=name)
            for when, count in zip(dates[is_day], rows["cases"][is_day], strict=True):
                place: Any = when, count
                axes.annotate(name[:2], place, ha="center", va="bottom", size=6.5)
        time_axis(run, axes)
        axes.xaxis.set_major_locator(WeekdayLocator(0))  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(DateFormatter("%d %b %Y"))  # type: ignore[no-untyped-call]
        axes.set_ylabel("New positives per day")


def reproduction_numbers(sheet: Sheet, *fits: Run) -> None:
    labels = "ODE", "diffusion, nu = 1", "diffusion, nu free"
    with sheet(2, 2, HALF) as grid:
        for axes in grid:
            for index, (run, label) in enumerate(zip(fits, labels, strict=True)):
                rows = rows_of(run.trajectories, "Rt")
                draw_bands(axes, clock(run, rows["time"]), rows, colour(index), label)
            axes.axhline(1, color=INK, lw=0.8, ls=":")
            time_axis(fits[0], axes)
        grid[0].set(ylabel="Rt = beta / gamma", ylim=(0, None))
        log_axis(grid[1])
        grid[1].set(ylabel="Rt, log scale", ylim=(0.03, np.ceil(grid[0].get_ylim()[1])))


def _synthetic_fit(first: int, what: str, run: Recipe, chains: Recipe) -> list[Figure]:
    return [
        Figure(f"6.{first}", f"{what}: traces by Metropolis", all_traces, chains),
        Figure(f"6.{first + 1}", f"{what}: Rt", reproduction_number, run),
        Figure(f"6.{first + 2}", f"{what}: the infected", fitted, run, name="I"),
    ]


def _real_fit(numbers: list[int], what: str, run: Recipe, chains: Recipe) -> list[Figure]:
    knots, others, rt, infected, removed = (f"7.{number}" for number in numbers)
    figures = [
        Figure(knots, f"{what}: traces of the knots", knot_traces, chains),
        Figure(others, f"{what}: traces of the other parameters", other_traces, chains),
        Figure(rt, f"{what}: Rt", reproduction_number, run),
        Figure(infected, f"{what}: the infected", fitted, run, name="I"),
        Figure(removed, f"{what}: the removed", fitted, run, name="R"),
    ]
    return [figure for _, figure in sorted(zip(numbers, figures, strict=True))]


FIGURES = [
    Figure("4.1", "The two jumps out of the state (S, I)", jumps, runs.SIR),
    Figure(
        "6.1",
        "Synthetic infected and removed from the ODE",
        synthetic,
        runs.ODE_200,
        has_noise=False,
    ),
    Figure(
        "6.2", "The same with noise of precision tau = 200", synthetic, runs.ODE_200, has_noise=True
    ),
    *_synthetic_fit(3, "Synthetic ODE, tau = 200", runs.ODE_200, runs.ODE_200_TRACES),
    *_synthetic_fit(6, "Synthetic ODE, tau = 80", runs.ODE_80, runs.ODE_80_TRACES),
    Figure("6.9", "Diffusion data fitted by the ODE: traces", all_traces, runs.DIFFUSION_BY_ODE),
    Figure("6.10", "ODE data fitted by the diffusion: traces", all_traces, runs.ODE_BY_DIFFUSION),
    *_synthetic_fit(11, "Synthetic diffusion, nu = 2", runs.DIFFUSION_2, runs.DIFFUSION_2_TRACES),
    *_synthetic_fit(
        14, "Synthetic diffusion, nu = 80", runs.DIFFUSION_80, runs.DIFFUSION_80_TRACES
    ),
    Figure(
        "7.1", "Infected in Piemonte, 2020 to 2022", data, runs.ALL_WAVES, name="I", unit=UNITS["I"]
    ),
    Figure("7.2", "Infected in the first wave", data, runs.NU_FREE, name="I", unit=UNITS["I"]),
    Figure("7.3", "Removed in the first wave", data, runs.NU_FREE, name="R", unit=UNITS["R"]),
    Figure("7.4", "Susceptible in the first wave", susceptible, runs.NU_FREE),
    Figure(
        "7.5",
        "New positives in the first wave",
        data,
        runs.NEW_POSITIVES,
        name="cases",
        unit="New positives per day",
    ),
    Figure("7.6", "New positives in April 2020, by weekday", weekdays, runs.NEW_POSITIVES),
    *_real_fit([7, 8, 9, 10, 11], "Piemonte by the ODE", runs.ODE, runs.ODE_TRACES),
    *_real_fit([12, 13, 14, 15, 16], "Diffusion with nu = 1", runs.NU_1, runs.NU_1_TRACES),
    *_real_fit([17, 18, 21, 19, 20], "Diffusion with nu free", runs.NU_FREE, runs.NU_FREE_TRACES),
    Figure("7.22", "Rt of the three fits", reproduction_numbers, runs.ODE, runs.NU_1, runs.NU_FREE),
]

"""SIS, SIRS, and SHAR in six phases."""

from collections import defaultdict

from epi_cli import Run
from epi_cli.report.canvas import COLOURS, INK, clock, colour, log_axis, number_axis, time_axis
from epi_cli.report.curves import draw_data
from epi_cli.report.equilibria import draw_bifurcation, draw_phase_plane
from epi_cli.report.flow_diagram import draw_flow_diagram, lay_out
from studies import runs
from studies.figure import Figure, Sheet
from studies.figures.drawings import HALF, LINES, WIDE, data, draw_lines, rows_of
from studies.phases import phase_values

SIRS = {"S": "susceptible", "I": "infected", "R": "recovered"}
BEDS = "In hospital (individuals)"
UNITS = {"gamma": "Per day", "eta": "Share", "phi": "Ratio", "b0": "Per day", "a": "Per day"}
OMITTED = {"3.1.2": "It illustrates the government's scale of risk, and is no result."}


def flow_diagram(sheet: Sheet, run: Run) -> None:
    layout = lay_out(run.spec.model)
    with sheet(1, 1, layout.size) as (axes,):
        draw_flow_diagram(axes, run.spec.model, layout)


def bifurcation(sheet: Sheet, run: Run) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        draw_bifurcation(axes, run.table("bifurcation.csv"))
        axes.set(xlabel="beta (per day)", ylabel="Infected at equilibrium (individuals)")


def sis(sheet: Sheet, run: Run, rates: Run) -> None:
    with sheet(2, 2, HALF) as (left, right):
        for name, line in ("S", "--"), ("I", "-"):
            rows = rows_of(run.trajectories, name)
            left.plot(rows["time"], rows["median"], line, color=INK)
            left.text(rows["time"].max(), rows["median"].iloc[-1] + 3, SIRS[name], ha="right")
        for index, scenario in enumerate(rates.spec.scenarios):
            rows, line = rows_of(rates.trajectories, "I", scenario), LINES[index // len(COLOURS)]
            right.plot(rows["time"], rows["median"], line, color=colour(index), label=scenario)
        left.set(title="beta 2.5", ylabel="Individuals")
        right.set(title="beta from 0 to 3.5", ylabel="Infected (individuals)")
        time_axis(run, left)
        time_axis(rates, right)


def sirs(sheet: Sheet, run: Run) -> None:
    with sheet(2, 2, HALF) as grid:
        for axes, (scenario, changes) in zip(grid, run.spec.scenarios.items(), strict=True):
            draw_lines(run, axes, SIRS, scenario)
            axes.set_title(f"beta {changes['parameters.beta']}")


def phase_planes(sheet: Sheet, run: Run, betas: list[float]) -> None:
    with sheet(len(betas), 2, (3.3, 2.9)) as grid:
        for axes, beta in zip(grid, betas, strict=True):
            draw_phase_plane(run, axes, f"beta {beta}")
            axes.set_title(f"beta {beta}")


def parameters(sheet: Sheet, fit: Run, published: Run) -> None:
    symbols = defaultdict(list)
    for value in phase_values(fit, published):
        symbols[value.symbol].append(value)
    with sheet(len(symbols), 3, (2.0, 1.8)) as grid:
        for axes, (symbol, values) in zip(grid, symbols.items(), strict=True):
            for _, phase, given, fitted, is_undetermined in values:
                axes.bar(phase - 0.2, float(given), 0.38, color=colour(4), label="published")
                label = "fitted, but on a bound or not pinned down" if is_undetermined else "fitted"
                face = "white" if is_undetermined else colour(0)
                axes.bar(phase + 0.2, fitted, 0.38, fc=face, ec=colour(0), label=label)
            unit = UNITS.get(symbol, "Per day; in 3 to 5, a share")
            axes.set(title=symbol, xlabel="Phase", ylabel=unit, xticks=range(1, 7), xlim=(0.4, 6.6))
            number_axis(axes.yaxis, 4)


def six_phases(sheet: Sheet, fit: Run, published: Run) -> None:
    with sheet(1, 1, WIDE) as (axes,):
        draw_data(fit, axes, "H")
        for index, (run, label) in enumerate(
            ((fit, "fitted"), (published, "at the published values"))
        ):
            rows = rows_of(run.trajectories, "H")
            phases = sum(rows["date"] >= str(phase.start) for phase in run.spec.phases.values())
            for _, part in rows.groupby(phases):
                x = clock(run, part["time"])
                axes.plot(
                    x, part["median"], LINES[index], color=colour(1 - index), lw=1.2, label=label
                )
        log_axis(axes)
        axes.set_ylabel(f"{BEDS}, log scale")


FIGURES = [
    Figure("2.1.1", "The SIS model", flow_diagram, runs.SIS),
    Figure("2.1.2", "Equilibria of SIS, gamma 1 and N 100", bifurcation, runs.SIS),
    Figure("2.1.3", "SIS over time, gamma 1 and N 100", sis, runs.SIS, runs.SIS_RATES),
    Figure("2.2.1", "The SIRS model", flow_diagram, runs.SIRS),
    Figure("2.2.2", "SIRS by Euler, gamma 1 and alpha 0.1", sirs, runs.SIRS),
    Figure(
        "2.2.3",
        "SIRS at the disease-free state",
        phase_planes,
        runs.SIRS_PLANE,
        betas=[0.5, 0.8, 1.02, 1.5],
    ),
    Figure(
        "2.2.4",
        "SIRS at the endemic state",
        phase_planes,
        runs.SIRS_PLANE,
        betas=[1.02, 1.5, 2.5, 8],
    ),
    Figure("3.1.1", "In hospital in Italy in 2020", data, runs.SHAR, name="H", unit=BEDS),
    Figure("3.1.3", "SHAR's parameters in each phase", parameters, runs.SHAR, runs.SHAR_PUBLISHED),
    Figure("3.1.4", "SHAR fitted in six phases", six_phases, runs.SHAR, runs.SHAR_PUBLISHED),
]

"""The figure that compares a sweep's tasks."""

from epi_cli.report.canvas import colour, number_axis, panels, shortened
from epi_cli.store.run import Run

MAX_QUANTITIES = 12
MAX_TASKS = 100


def plot_sweep(run: Run) -> None:
    table, outcomes = run.table("sweep.csv"), run.table("tasks.csv").set_index("task")["status"]
    tasks = list(table["task"].unique()[:MAX_TASKS])
    quantities = list(table[table["task"].isin(tasks)].groupby("parameter", sort=False))[
        :MAX_QUANTITIES
    ]
    size = 2.2, max(1.2, 0.16 * len(tasks))
    when = " at the end" if "time" in table and not run.has("outcomes.csv") else ""
    title = f"Medians{when}, with 90% intervals"
    with panels(run, "comparison", title, len(quantities), 4, size) as grid:
        for axes, (name, rows) in zip(grid, quantities, strict=True):
            for is_sound, group in rows.groupby(rows["task"].map(outcomes) == "complete"):
                places, shade = group["task"].map(tasks.index), colour(int(not is_sound))
                axes.hlines(places, group["q05"], group["q95"], color=shade, lw=1.5)
                axes.plot(
                    group["median"],
                    places,
                    "o",
                    ms=3,
                    color=shade,
                    label=None if is_sound else "not converged",
                )
            axes.set(title=str(name), ylim=(len(tasks) - 0.5, -0.5))
            axes.set_yticks(
                range(len(tasks)),
                [shortened(task, 25) for task in tasks],
                size=8,
            )
            x, y, width, height = axes.get_position().bounds
            axes.set_position((x + 0.3 * width, y, 0.7 * width, height))  # Room for the names.
            number_axis(axes.xaxis, 3)

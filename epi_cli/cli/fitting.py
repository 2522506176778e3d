"""A fit's results on standard output."""

from epi_cli.cli.tables import console, figure, print_table
from epi_cli.store.run import Run


def print_fit(run: Run) -> None:
    results = run.results
    columns = {
        "median": ("median", ".4g"),
        "q05": ("5%", ".4g"),
        "q95": ("95%", ".4g"),
        "ess_bulk": ("ESS", ".0f"),
        "r_hat": ("R-hat", ".3f"),
    }
    knots = {f"{n}[{i}]": day for n, days in results["knots"].items() for i, day in enumerate(days)}
    print_table(
        ["parameter", "at", *(title for title, _ in columns.values()), "accepted", "truth"],
        (
            [
                str(name),
                knots.get(str(name), ""),
                *(figure(row[column], form) for column, (_, form) in columns.items()),
                figure(results.get("acceptance", {}).get(name), ".0%"),
                figure(results.get("truth", {}).get(name)),
            ]
            for name, row in run.summary.iterrows()
        ),
    )
    out = console()
    out.print(f"\n{results['verdict']}", style="bold green" if results["converged"] else "bold red")
    for name, law in results.get("gamma_posteriors", {}).items():
        out.print(f"  {name} ~ gamma({law['shape']:.10g}, {law['rate']:.3f})")
    for line in results["problems"] + results["cautions"]:
        out.print(f"- {line}")

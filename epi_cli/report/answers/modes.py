"""What a tempered fit says of its modes."""

from __future__ import annotations

from epi_cli.lazy import pd
from epi_cli.report.answers.answer import Answer, figure, spread
from epi_cli.store.run import Run

MOST_MODES, MOST_PARAMETERS = 6, 12
LEAST_NAMED_WEIGHT = 0.01


def telling_parameters(modes: pd.DataFrame, count: int) -> list[str]:
    """The parameters in `modes.csv` whose medians differ most between modes, for their spread in each."""
    by_parameter = modes.assign(width=modes["q95"] - modes["q05"]).groupby("parameter", sort=False)
    gaps = (by_parameter["median"].max() - by_parameter["median"].min()) / by_parameter[
        "width"
    ].mean()
    return list(gaps.sort_values(ascending=False, kind="stable").index[:count])


def add_modes(answer: Answer, run: Run) -> None:
    if not run.has("modes.csv"):
        return
    results, table = run.results, run.table("modes.csv")
    answer.points.append(
        f"The log of the marginal likelihood is {results['log_marginal_likelihood']:.2f}, with a "
        f"standard "
        f"error of {figure(results['log_marginal_likelihood_error'], '.2g') or 'unknown size'}."
    )
    modes = results["modes"][:MOST_MODES]
    if len(modes) < 2:
        return
    if (
        len(weights := [f"{m['weight']:.0%}" for m in modes if m["weight"] >= LEAST_NAMED_WEIGHT])
        > 1
    ):
        answer.findings.insert(
            0,
            f"The data allow separate explanations, with the weights {', '.join(weights)}. Medians and "
            "intervals over all of them may lie between any two, so read each by itself.",
        )
    cells = {(row["parameter"], row["mode"]): spread(row) for _, row in table.iterrows()}
    numbers = range(1, len(modes) + 1)
    rows = [
        ["weight", *(figure(mode["weight"], ".1%") for mode in modes)],
        ["its standard error", *(figure(mode["error"], ".1%") for mode in modes)],
        *(
            [name, *(cells[name, mode] for mode in numbers)]
            for name in telling_parameters(table, MOST_PARAMETERS)
        ),
    ]
    answer.add_table(
        ["", *(f"mode {number}" for number in numbers)], rows, "Each mode; all are in modes.csv"
    )

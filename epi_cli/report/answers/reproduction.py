"""What a fit says of the reproduction number now."""

import math
from typing import Any

from epi_cli.report.answers.answer import Answer, figure, spread
from epi_cli.store.run import Run

WELL_SEEN = 0.5
"""The data say little about a day from which less than this share of the cases has been counted."""
MAX_STRATA = 60


def add_reproduction(answer: Answer, run: Run) -> None:
    """A table of Rt on the last day that the data say much about, and on the last of all."""
    if not run.has("rt.csv"):
        return
    lines = []
    for name, rows in list(run.rows_by_element("rt.csv").items())[:MAX_STRATA]:
        seen = rows[rows["share_seen"] >= WELL_SEEN]
        chosen = {days["time"].iloc[-1]: days.iloc[-1] for days in (seen, rows) if len(days)}
        for time, row in chosen.items():
            lines.append(
                [
                    name if name != "Rt" else "",
                    run.timeline.moment(run.timeline.days_at(time)),
                    spread(row, ".2f"),
                    chance_in_words(row["chance_growing"]),
                    _growth_in_words(row, run.timeline.unit),
                    figure(row["share_seen"], ".0%") if len(chosen) > 1 else "",
                ]
            )
    header = ["stratum", "infected on", "Rt (90% interval)", "growing", "pace", "seen so far"]
    answer.add_table(header, lines, "Rt over time is in rt.csv")


def chance_in_words(share: float) -> str:
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else figure(share, ".0%")


def _growth_in_words(row: Any, unit: str) -> str:
    rate = row.get("growth_rate", math.nan)
    if not abs(rate) > 0:
        return ""
    time = abs(row["doubling_time"])
    span = f"{time:.1f} {unit}s" if time < 100 else f"over 100 {unit}s"
    return f"{rate:+.3f} a {unit}: {'doubles' if rate > 0 else 'halves'} in {span}"

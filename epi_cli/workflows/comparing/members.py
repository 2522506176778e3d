"""The members of a combined forecast, and their tables on one clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import pandas as pd

from epi_cli.errors import InputError
from epi_cli.hubs.layout import latest_of, read_hub
from epi_cli.spec.timeline import Timeline, snap
from epi_cli.store.run import Run
from epi_cli.store.tables import on_clock


@dataclass(frozen=True)
class Member:
    """One model's forecasts. They may lie in several runs, such as a backtest and this week's."""

    name: str
    runs: list[Run]
    """In order of their last origins."""

    def table(self, file: str, clock: Timeline) -> pd.DataFrame:
        """The rows of a file in all the runs, with elements for `series`, and times on one clock."""
        tables = [
            _on_clock(run, run.by_element(run.table(file), "series"), clock).drop(
                columns=run.dimensions
            )
            for run in self.runs
            if run.has(file)
        ]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def hub_table(self, file: str) -> pd.DataFrame:
        tables = [read_hub(run, file) for run in self.runs if run.has(file)]
        return latest_of(tables) if tables else pd.DataFrame()


def _on_clock(run: Run, table: pd.DataFrame, clock: Timeline) -> pd.DataFrame:
    start = run.timeline.start
    if isinstance(start, date) != isinstance(clock.start, date):
        raise InputError(
            "some of these forecasts have dates, and others day numbers.",
            "Give `time.start` in the same way in all of them.",
            place=str(run.folder),
        )
    table = on_clock(table, run.timeline, clock)
    return table.assign(origin=snap(table["origin"]), time=snap(table["time"]))


def _origins(run: Run, clock: Timeline) -> set[float]:
    if not run.has("quantiles.csv"):
        raise InputError(
            f"{run.folder} has no quantiles.csv.",
            "Give a config, or a folder that `epi predict` wrote. An older run must be made again.",
        )
    return set(_on_clock(run, run.table("quantiles.csv"), clock)["origin"])


def members_of(runs: Sequence[Run]) -> list[Member]:
    """Runs that have one name and no origin in common are one member."""
    groups: list[dict[Run, set[float]]] = []
    for run in runs:
        origins, name = _origins(run, runs[0].timeline), run.manifest["name"]
        for group in groups:
            is_named_alike = next(iter(group)).manifest["name"] == name
            if is_named_alike and all(origins.isdisjoint(taken) for taken in group.values()):
                group[run] = origins
                break
        else:
            groups.append({run: origins})
    if len(groups) < 2:
        raise InputError(
            "these are all forecasts of one model, from different origins.",
            "Give at least two models' forecasts from the same origins.",
        )
    members: list[Member] = []
    for group in groups:
        name = next(iter(group)).manifest["name"]
        count = sum(member.runs[0].manifest["name"] == name for member in members)
        in_order = [run for run, _ in sorted(group.items(), key=lambda pair: max(pair[1]))]
        members.append(Member(f"{name} ({count + 1})" if count else name, in_order))
    return members

"""What a fit found, in sentences: the reproduction number, the peak and the size."""

from __future__ import annotations

import re
from datetime import date
from typing import Any

import numpy as np

from epi_cli.lazy import pd
from epi_cli.report.answers.answer import figure, spread
from epi_cli.report.answers.reproduction import WELL_SEEN, chance_in_words
from epi_cli.store.run import Run

_EACH = {"day": "daily", "week": "weekly", "month": "monthly", "year": "yearly"}
SURE = 0.95
"""Rt counts as above 1, or below it, on a day when that has this chance."""


def is_reproduction_number(name: str) -> bool:
    return bool(re.fullmatch(r"R_?(0|t|e|eff)", name))


def reproduction_in_words(run: Run) -> list[str]:
    """Any constant reproduction number; and Rt on the last day that the data say much about."""
    sentences = []
    if run.has("summary.csv"):
        profiled = run.results.get("profile", {}).get("parameter")  # It has a sentence of its own.
        for name, row in run.summary.iterrows():
            if is_reproduction_number(str(name)) and name != profiled:
                sentences.append(f"{name} is {_interval(row)}.")
    rows = run.rows_by_element("rt.csv").get("Rt") if run.has("rt.csv") else None
    if rows is not None and (is_seen := rows["share_seen"] >= WELL_SEEN).any():
        rows = rows[is_seen]
        now = rows.iloc[-1]
        sentence = f"Rt was {_interval(now)} on {day_in_words(run, now['time'])}"
        if not np.isnan(now["chance_growing"]):
            sentence += (
                f", and its chance of being over 1 was {chance_in_words(now['chance_growing'])}"
            )
        sentences.append(f"{sentence}. {_crossing(run, rows)}".strip())
    return sentences


def _interval(row: Any) -> str:
    return figure(row["median"], ".2f") if np.isnan(row["q05"]) else spread(row, ".2f")


def day_in_words(run: Run, time: float) -> str:
    """A value of a `time` column as a date, or else as `day 12`."""
    moment = run.timeline.moment(run.timeline.days_at(time))
    return moment if isinstance(run.timeline.start, date) else f"{run.timeline.unit} {moment}"


def _crossing(run: Run, rows: pd.DataFrame) -> str:
    """When Rt last went from surely one side of 1 to surely the other."""
    times = rows["time"].to_numpy()
    chances = rows["chance_growing"].fillna((rows["median"] > 1).astype(float)).to_numpy()
    sure = np.flatnonzero((chances >= SURE) | (chances <= 1 - SURE))
    turns = np.flatnonzero(np.diff(chances[sure] > 0.5))
    if not len(turns):
        return ""
    before, after = sure[turns[-1]], sure[turns[-1] + 1]
    verb = "rose above" if chances[after] > 0.5 else "fell below"
    if after == before + 1:
        return f"It last clearly {verb} 1 on {day_in_words(run, times[after])}."
    first, last = day_in_words(run, times[before]), day_in_words(run, times[after])
    return f"It last clearly {verb} 1 between {first} and {last}."


def epidemic_in_words(run: Run) -> list[str]:
    return [_in_words(run, name, summary) for name, summary in run.results["course"].items()]


def _in_words(run: Run, name: str, summary: dict[str, Any]) -> str:
    until, is_count = day_in_words(run, summary["until"]), "total" in summary
    if is_count:
        span = f"from {day_in_words(run, run.timeline.origin)} to {until}"
        sentence = f"In the model, {name} adds up to about {_amount(summary['total'])} {span}."
    else:
        sentence = f"In the model, {name} stands at about {_amount(summary['last'])} on {until}."
    for key, end in ("chance_highest_last", "end"), ("chance_highest_first", "start"):
        if summary[key] > 0.5:
            subject = f"Its {_EACH[run.timeline.unit]} count" if is_count else "It"
            chance = f", with a chance of {summary[key]:.0%}" if summary[key] < 0.99 else ""
            return f"{sentence} {subject} was probably highest at the {end}{chance}."
    middle, early, late = (
        day_in_words(run, summary["peak_day"][key]) for key in ("median", "q05", "q95")
    )
    when = middle if early == late else f"{middle} ({early} to {late})"
    peak = _amount(summary["peak"]) + f" a {run.timeline.unit}" * is_count
    return f"{sentence} It was highest on {when}, at about {peak}."


def _amount(statistics: dict[str, float | None]) -> str:
    """A number of people with its interval, to three digits, which is all that the draws can give."""
    return spread({key: value and float(f"{value:.3g}") for key, value in statistics.items()})

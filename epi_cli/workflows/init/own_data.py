"""`epi init --data`: a config that forecasts a user's own table."""

import math
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from textwrap import fill
from typing import Any

import jinja2
import numpy as np
import yaml

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.data.request import Needs
from epi_cli.data.series.build import landmarks
from epi_cli.data.series.inspection import SERIES, inspect_table
from epi_cli.data.tables.readers import read_table
from epi_cli.errors import InputError, quoted
from epi_cli.inference.plan import FitPlan, plan_fit
from epi_cli.model.build import LIBRARY
from epi_cli.progress import Progress
from epi_cli.spec.config import load_config
from epi_cli.spec.schema.data import DataSpec
from epi_cli.spec.timeline import DAY_NAMES, Timeline
from epi_cli.workflows.init.starter import config_file, write_new
from epi_cli.workflows.shared.job import Job

DAYS_OF_DAILY_DATA, PERIODS_OF_OTHER_DATA = 84, 26
"""How much of the past is fitted. Older rows say little about the next few weeks."""
WEEKS_OF_A_SCHEDULE = 3
_MARGIN = 400
"""The days around the rows in the first, plain reading: enough for a period of a year."""

_PLAIN = {
    "model": {"compartments": ["Cases"], "transitions": {"case": {"to": "Cases", "rate": "level"}}},
    "priors": {"level": "lognormal(0, 1)"},
    "observe": {SERIES: "poisson(case)"},
    "solver": {"dt": 1},
}


def write_for_data(
    path: Path, file: Path, overrides: Sequence[str], progress: Progress
) -> tuple[Path, list[str]]:
    """Write the config, once it is known to read the file. Return its path, and the choices made."""
    path = config_file(path)
    spec = _given_keys(file, overrides)
    table = read_table(file, landmarks(spec, Needs([SERIES])), spec.encoding, spec.sheet)
    reading = inspect_table(table, spec)
    keys = {"path": str(file.absolute())} | reading.keys
    keys |= spec.model_dump(by_alias=True, exclude_defaults=True, exclude={"path"})
    if "series" in reading.keys:
        keys["series"] = spec.series | reading.keys["series"]
    if spec.where:
        keys["where"] = reading.keys.get("where", {}) | keys["where"]
    span = {"start": f"first_row - {_MARGIN}", "end": f"last_row + {_MARGIN}"}
    plain = _plan(yaml.safe_dump(_PLAIN | {"data": keys, "time": span}), Progress())
    counts = plain.binding.dataset.observations[SERIES]
    settings = _settings(plain, counts.take(counts.is_present))
    choices = [*reading.choices, settings.pop("choice")]
    plan = _plan(_text(keys, choices, settings), progress)
    choices.append(plan.periods)
    if not file.is_absolute():
        keys["path"] = Path(os.path.relpath(file.resolve(), path.parent.resolve())).as_posix()
    return write_new(path, _text(keys, choices, settings), {}), choices


def _given_keys(file: Path, overrides: Sequence[str]) -> DataSpec:
    for text in overrides:
        if not text.startswith("data.") or text.startswith(("data.path", "data.source")):
            raise InputError(
                f"{quoted(text)} does not say how to read the file.",
                "Here --set takes keys under `data`, such as data.to for the last day. Change the others "
                "in the config that it writes.",
            )
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft.yaml")
        sections = {"data": {"path": str(file.absolute())}, "time": {"end": 1}}
        draft.write_text(yaml.safe_dump(_PLAIN | sections), "utf-8")
        spec = load_config(draft, overrides, LIBRARY).spec.data
    assert isinstance(spec, DataSpec)
    if (spec.series and SERIES not in spec.series) or spec.line_list not in (None, SERIES):
        raise InputError(
            f"the series must be called {SERIES}.", f"Write --set data.series.{SERIES}=COLUMN."
        )
    return spec


def _plan(text: str, progress: Progress) -> FitPlan:
    """The fit that a config would make. Its errors point to `--set`, since there is no file yet."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft.yaml")
        draft.write_text(text, "utf-8")
        try:
            job = Job.load(draft, progress=progress)
            return plan_fit(job.config, job.execution)
        except InputError as error:
            place = "" if error.place.startswith(str(draft)) else error.place
            remedy = f"{error.remedy} Give any key under `data` as --set data.KEY=VALUE."
            raise InputError(error.problem, remedy, place=place) from None


def _settings(plain: FitPlan, counts: Observations) -> dict[str, Any]:
    """The span, the knots and the first prior, from the counts' reporting interval and size."""
    period = max(round(float(np.median((counts.ends - counts.starts)[-8:]))), 1)
    is_daily = period < 7
    every = 7 if is_daily else period
    most = DAYS_OF_DAILY_DATA if is_daily else PERIODS_OF_OTHER_DATA * period
    if period == 1:
        most = min(most, _days_of_present_schedule(counts))
    last_row = plain.model.timeline.duration - _MARGIN
    reach = counts.ends[-1] - counts.starts[0]
    # The knots fall on the end of the last period, which may lie after the date of its row.
    before = min(most, every * math.ceil(reach / every)) - round(counts.ends[-1] - last_row)
    horizon = 14 if is_daily else 4 * period
    fitted = counts.take(counts.starts >= last_row - before)
    recent = np.nan_to_num(fitted.high, posinf=0)
    weekdays = _weekday_pattern(plain.model.timeline, fitted.ends, recent) if period == 1 else {}
    first = plain.model.timeline.moment(max(last_row - before, counts.starts[0]) + 1)
    return {
        "start": f"last_row - {before}",
        "end": f"last_row + {horizon + period}",
        "every": every,
        "horizon": horizon,
        "weekdays": weekdays,
        "busiest": max(weekdays, key=weekdays.__getitem__, default=""),
        "step": 1 if is_daily else period,
        "log_level": round(math.log(np.mean(recent[: 7 if is_daily else 3]) / period + 0.1), 1),
        "choice": f"The rows from {first} on are fitted (time.start).",
    }


def _days_of_present_schedule(counts: Observations) -> int:
    """How long the weekdays that now have no reports have had none, as when an agency drops weekends."""
    weeks = np.full((DAYS_OF_DAILY_DATA // 7, 7), np.nan)  # From the last day backwards.
    ages = np.round(counts.ends[-1] - counts.ends).astype(int)
    weeks.flat[ages[ages < weeks.size]] = counts.high[ages < weeks.size]
    recent = weeks[:WEEKS_OF_A_SCHEDULE]
    if np.nansum(recent) < 5 * recent.size:  # Zeros may then be chance.
        return weeks.size
    has_reports = (weeks[:, (recent == 0).all(axis=0)] > 0).any(axis=1)
    return 7 * int(np.argmax(np.append(has_reports, True)))


def _weekday_pattern(timeline: Timeline, days: Floats, counts: Floats) -> dict[str, float]:
    """The log of each weekday's mean count over the busiest one's."""
    weekdays = np.array([timeline.date_of(day).weekday() for day in days])
    means = np.array(
        [counts[weekdays == day].mean() if day in weekdays else counts.mean() for day in range(7)]
    )
    logs = np.log((means + 0.1) / (means.max() + 0.1))
    return {
        name.lower(): round(float(log), 1) + 0.0 for name, log in zip(DAY_NAMES, logs, strict=True)
    }


def _text(keys: dict[str, Any], choices: list[str], settings: dict[str, Any]) -> str:
    template = Path(__file__).with_name("own_data.yaml.jinja").read_text("utf-8")
    printable = ("".join(c if c.isprintable() else " " for c in choice) for choice in choices)
    comments = [
        fill(choice, 104, initial_indent="# - ", subsequent_indent="#   ") for choice in printable
    ]
    data = yaml.safe_dump({"data": keys}, sort_keys=False, allow_unicode=True, width=1000)
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    return environment.from_string(template).render(
        choices="\n".join(comments), data=data, **settings
    )

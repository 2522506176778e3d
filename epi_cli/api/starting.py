"""The functions that help to write a config."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from epi_cli.api.arguments import (
    Data,
    Inputs,
    Overrides,
    Source,
    Table,
    checked_table,
    overrides_of,
    source_of,
    title_of,
)
from epi_cli.data.inspection.draft import Options, Question, kind_named
from epi_cli.data.tables.frames import attachment_of
from epi_cli.data.tables.origins import attached_file
from epi_cli.errors import InputError
from epi_cli.progress import Progress
from epi_cli.spec.merge import override_text
from epi_cli.workflows.checking import check as checking
from epi_cli.workflows.init.own_data import draft_for_data, draft_for_sequences
from epi_cli.workflows.init.rt_model import Days, RtTimes
from epi_cli.workflows.shared.job import Job


class Text(str):
    """Text that a notebook shows as it would be printed."""

    def _repr_pretty_(self, printer: Any, _is_cycle: bool) -> None:
        printer.text(str(self))


def check(
    config: Source, overrides: Overrides = (), *, data: Data = None, inputs: Inputs = None
) -> str:
    """Validate a config. Return what `epi check` prints: the config in words, and the data found."""
    job = Job.load(source_of(config), overrides_of(overrides, data, inputs), jobs=1)
    description = checking.check(job)
    findings = [f"{finding.label}: {finding}" for finding in job.progress.findings]
    return Text("\n\n".join([description.text("The config"), *findings]))


def init(
    data: Table,
    overrides: Overrides = (),
    *,
    column: str | None = None,
    by: str | None = None,
    kind: str | None = None,
    rt: bool = False,
    variants: str | None = None,
    generation_time: float | tuple[float, float] | None = None,
    delay: tuple[float, float] | None = None,
) -> str:
    """A config for a table, as YAML text. The arguments are those of `epi init --data`.

    Its comments say how the table was read. For a DataFrame it has no `data.path`, so give the frame
    again as `data=`. With `rt`, each of the two times is a mean and an sd in days.
    """
    settings = tuple(map(override_text, overrides_of(overrides)))
    column, by = title_of(column, "column"), title_of(by, "by")
    variants = title_of(variants, "variants")
    options, progress = Options(column, kind_named(kind), by, settings, variants), Progress()
    if variants and (rt or kind in ("level", "share")):
        raise InputError("this takes counts, and cannot go with `rt`.", place="variants")
    if not rt and (delay is not None or (generation_time is not None and not variants)):
        raise InputError("`generation_time` and `delay` go with `rt=True`.", "Add that.")
    with _file_of(checked_table(data, "data")) as file, _with_arguments_to_answer():
        if variants and generation_time is not None:
            pair = (
                generation_time
                if isinstance(generation_time, tuple | list)
                else (generation_time, 1)
            )
            draft = draft_for_sequences(
                file, options, progress, _days(pair, "generation_time").mean
            )
        elif variants:
            draft = draft_for_sequences(file, options, progress, None)
        elif rt:
            times = RtTimes(_days(generation_time, "generation_time"), _days(delay, "delay"))
            draft = draft_for_data(file, options, progress, times)
        else:
            draft = draft_for_data(file, options, progress)
    remarks = [draft.overview.words, *(f"{each.label}: {each}" for each in progress.findings)]
    comments = "".join(f"# {line}\n" for line in "\n".join(remarks).splitlines())
    is_frame = isinstance(data, pd.DataFrame | pd.Series)
    return Text(comments + draft.text(None if is_frame else file.as_posix()))


@contextmanager
def _file_of(data: Table) -> Iterator[Path]:
    if isinstance(data, pd.DataFrame | pd.Series):
        with attached_file(attachment_of(data, "<data>")) as file:
            yield file
    else:
        yield Path(data)


def _days(pair: Any, name: str) -> Days:
    try:
        days = Days(*map(float, pair))
    except (TypeError, ValueError):
        days = None
    if days is None or not days.is_a_time(may_be_none=name == "delay"):
        raise InputError(
            "this is not the mean and the sd of a time.",
            "Give two numbers of days, as in (5, 2.5), from studies of the disease.",
            place=name,
        )
    return days


@contextmanager
def _with_arguments_to_answer() -> Iterator[None]:
    """Where the table leaves something open, list the arguments that settle it."""
    try:
        yield
    except Question as question:
        raise question.as_refusal("Choose one, and add its arguments:", _as_arguments) from None


def _as_arguments(options: Options) -> str:
    named = {
        "column": options.column,
        "kind": options.kind and options.kind.value,
        "by": options.by,
        "overrides": list(options.overrides),
    }
    return ", ".join(f"{name}={value!r}" for name, value in named.items() if value)

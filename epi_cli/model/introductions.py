"""Introductions: people who move from one compartment to another at set times."""

from datetime import date

import numpy as np

from epi_cli.data.periods.reporting_intervals import Days, Months, Rhythm
from epi_cli.errors import InputError
from epi_cli.model.reach import Reach
from epi_cli.model.scope import Scope
from epi_cli.model.strata.indexing import refuse_leftover
from epi_cli.model.structure import Introduction
from epi_cli.spec.broadcasting import elements
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import dimension_names
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema.model import IntroductionSpec
from epi_cli.spec.tree import Number, is_number

MAX_REPEATS = 5000
_DAYS = {"week": 7.0, "month": 365.25 / 12, "year": 365.25}


def read_introductions(scope: Scope) -> tuple[Introduction, ...]:
    """Each one in each stratum and at each of its times, in order of time."""
    found = []
    for index, written in enumerate(scope.spec.introductions):
        with at_key(*(("variants",) if scope.spec.variants else ("introductions", index))):
            found += _introductions_of(written, scope)
    return tuple(sorted(found, key=lambda introduction: introduction.time))


def _introductions_of(written: IntroductionSpec, scope: Scope) -> list[Introduction]:
    times, is_share = _times(written, scope), bool(written.share)
    amount = scope.read(written.share or written.count, Reach.CONSTANT)
    left = written.source or scope.spec.model.compartments[0]
    source, target = map(scope.families.compartment, (left, written.to))
    if times[0] < 0:
        raise InputError(
            f"the introduction into {written.to} cannot be made before `time.start`.",
            "Under `at`, give its first time from the start on.",
        )
    if target is source or (is_number(amount) and evaluate(amount).min() < 0):
        raise InputError(
            f"the introduction into {written.to} cannot be made.",
            f"It needs a {'share' if is_share else 'count'} of 0 or more, and a compartment other than "
            f"{left}.",
        )
    if is_share and is_number(amount) and evaluate(amount).max() > 1:
        raise InputError("a share is at most 1.", "Write 80% as 0.8; or give a `count`.")
    dims = target.dims
    if lacking := [own for own in source.dims if own not in dims]:
        raise InputError(
            f"this takes from {left}, which differs by {dimension_names(lacking)}, "
            f"but {written.to} does not.",
            f"Under `from`, name a compartment that has the dimensions of {written.to}.",
        )
    if is_share and source.dims != dims:
        raise InputError(
            f"{left} lacks a dimension of {written.to}, so it is unclear where its share goes.",
            "Give a `count` for each stratum.",
        )
    refuse_leftover(amount, dims, written.to)
    moves = list(
        zip(source.members(dims), target.members(dims), elements(amount, dims), strict=True)
    )
    return [
        Introduction(time=time, target=int(to), count=own, source=int(out_of), is_share=is_share)
        for time in times
        for out_of, to, own in moves
        if not (dims and isinstance(own, Number) and own.value == 0)
    ]


def _times(written: IntroductionSpec, scope: Scope) -> list[float]:
    """The first time, and any repeats up to the end. With dates, months and years are true ones."""
    first, every, timeline = scope.timeline.day(written.at), written.every, scope.timeline
    if every is None:
        return [first]
    days = _DAYS[every] if isinstance(every, str) else every
    if (scope.end - first) / days > MAX_REPEATS:
        raise InputError(
            f"that repeats it more than {MAX_REPEATS:,} times.", "Make it a transition."
        )
    rhythm: Rhythm = Days(first, days, days)
    if every in ("month", "year") and isinstance(timeline.start, date):
        rhythm = Months(first, 1 if every == "month" else 12, timeline)
    return list(np.append(first, rhythm.ends_between(first, scope.end)).tolist())

"""What the steps of a reading share: the user's options, the keys so far, and questions."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.data.periods.reporting_intervals import commonest
from epi_cli.data.periods.row_times import RowTimes
from epi_cli.data.request import Needs, Request
from epi_cli.data.series.extent import ANY_DATES
from epi_cli.data.series.kinds import Kind
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, listing, quoted
from epi_cli.progress import Progress
from epi_cli.spec.schema.data import DataSpec


@dataclass(frozen=True)
class Options:
    """The options of `epi init --data`."""

    column: str | None = None
    kind: Kind | None = None
    by: str | None = None
    overrides: tuple[str, ...] = ()
    variants: str | None = None
    has_delay: bool = False
    """Whether a delay from infection to a row's date is given, so that it matters which that is."""

    def with_answer(self, answer: "Options") -> "Options":
        return Options(
            column=answer.column or self.column,
            kind=answer.kind or self.kind,
            by=answer.by or self.by,
            overrides=self.overrides + answer.overrides,
            variants=self.variants,
        )

    @property
    def arguments(self) -> list[str]:
        """The options as they are typed."""
        named = {"--column": self.column, "--kind": self.kind and self.kind.value, "--by": self.by}
        pairs = [
            ("--variants", self.variants),
            *named.items(),
            *(("--set", text) for text in self.overrides),
        ]
        return [word for flag, value in pairs if value for word in (flag, value)]


def kind_named(name: str | None) -> Kind | None:
    kinds = {kind.value: kind for kind in Kind}
    if name is not None and name not in kinds:
        raise InputError(
            f"{quoted(name)} is no kind.", f"Give one of {listing(kinds)}.", place="--kind"
        )
    return kinds.get(name or "")


def _plain(value: Any) -> str:
    """A value as `--set` takes it."""
    is_word = isinstance(value, str) and re.fullmatch(r"\w([\w +-]*[\w+])?", value)
    return value if is_word and value.lower() != "null" else json.dumps(value, ensure_ascii=False)


def setting(**keys: Any) -> Options:
    """The options that set these keys under `data`."""
    return Options(overrides=tuple(f"data.{key}={_plain(value)}" for key, value in keys.items()))


def only_rows_with(title: str, label: str, given: DataSpec) -> Options:
    if re.fullmatch(r"\w[\w -]*", title) and not title.isdigit():
        return setting(**{f"where.{title}": label})
    return setting(where=given.where | {title: label})


def spec_of(keys: dict[str, Any]) -> DataSpec:
    """The schema takes numbers as text, which is how a config's reader gives them."""
    return DataSpec.model_validate(json.loads(json.dumps(keys), parse_int=str, parse_float=str))


@dataclass(frozen=True)
class TimeColumns:
    """One column, or a year with what completes it."""

    titles: list[str]
    times: RowTimes

    @property
    def days(self) -> Floats:
        return self.times.days

    @property
    def distinct(self) -> Floats:
        return np.unique(self.days[~np.isnan(self.days)])

    @property
    def spacing(self) -> float:
        return commonest(np.diff(self.distinct))


class Answer(NamedTuple):
    words: str
    options: Options


class Question(InputError):
    """Something that the table leaves open, with the options that settle it either way."""

    def __init__(
        self, problem: str, answers: list[Answer], remedy: str = "", *, place: str = ""
    ) -> None:
        super().__init__(problem, remedy, place=place)
        self.answers = answers

    def as_refusal(self, lead: str, how_to_give: Callable[[Options], str]) -> InputError:
        """For a caller that cannot ask: the numbered answers, each with the way to give it."""
        lines = [lead]
        for number, (words, options) in enumerate(self.answers, 1):
            lines += [f"{number}. {words}", f"     {how_to_give(options)}"]
        remedy = "\n  ".join(filter(None, [*lines, self.remedy]))
        return InputError(self.problem, remedy, place=self.place)


@dataclass
class Draft:
    """A reading so far."""

    given: DataSpec
    """The keys that the user has set. None of them is ever changed."""
    options: Options
    table: Table
    """The rows that are still in use."""
    days: Floats = field(default_factory=lambda: np.zeros(0))
    """Each row's time, on the clock of `ANY_DATES`."""
    other_times: list[TimeColumns] = field(default_factory=list)
    has_rates: bool = False
    """Whether some label has turned out to be the mean of others, so that the values are no counts."""
    keys: dict[str, Any] = field(default_factory=dict)
    choices: list[str] = field(default_factory=list)

    @property
    def all_keys(self) -> dict[str, Any]:
        given = self.given.model_dump(by_alias=True, exclude_defaults=True, mode="json")
        merged = {
            key: self.keys[key] | value
            for key, value in given.items()
            if isinstance(value, dict) and isinstance(self.keys.get(key), dict)
        }
        return {"path": given["path"]} | self.keys | given | merged | self._series

    @property
    def _series(self) -> dict[str, Any]:
        """A column that the user has named may still need its `diff`."""
        return {"series": self.given.series | self.keys["series"]} if "series" in self.keys else {}

    @property
    def request(self) -> Request:
        spec = spec_of(self.all_keys)
        return Request(spec=spec, timeline=ANY_DATES, needs=Needs([]), progress=Progress())

    def choose(self, sentence: str, **keys: Any) -> None:
        """Add keys, and a sentence that names them. What the user has set needs neither."""
        new = {
            key: self.keys.get(key, {}) | value if isinstance(value, dict) else value
            for key, value in keys.items()
            if isinstance(value, dict) or key not in self.given.model_fields_set
        }
        if new:
            self.keys |= new
            self.choices.append(f"{sentence} ({', '.join(f'data.{key}' for key in new)}).")

    def keep(self, rows: Mask) -> None:
        self.table, self.days = self.table.take(rows), self.days[rows]
        self.other_times = [
            TimeColumns(other.titles, other.times.take(rows)) for other in self.other_times
        ]

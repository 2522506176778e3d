"""The keys under `dimensions` and `inputs`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from epi_cli.errors import InputError
from epi_cli.spec.fields import (
    BY_KIND,
    LIST,
    MAPPING,
    Identifier,
    Positive,
    Section,
    Text,
    Texts,
    Timezone,
)
from epi_cli.spec.schema.data import DataSpec


class FileSpec(Section):
    """A table in a file, which is read as one under `data` is."""

    source: str | None = None
    """A published data set: see `epi data list`."""
    path: str | None = None
    """A file, relative to the config, or a URL."""
    where: dict[str, Texts] = {}
    """As under `data`."""
    excepted: dict[str, Texts] = Field({}, alias="except")
    """As under `data`."""
    sheet: Text | None = None
    """As under `data`."""
    encoding: str | None = None
    """As under `data`."""

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if (self.source is None) == (self.path is None) and not self.is_of_data:
            raise InputError("this needs exactly one origin.", "Give one of `source` and `path`.")
        return self

    @property
    def is_of_data(self) -> bool:
        """Whether the table is that of the data."""
        return False

    @property
    def as_data(self) -> DataSpec:
        """The keys that the readers of data know."""
        shared = type(self).model_fields.keys() & DataSpec.model_fields.keys()
        return DataSpec.model_construct(**{name: getattr(self, name) for name in shared})


class LabelsSpec(FileSpec):
    """A dimension whose labels are in a file. They are sorted, so the order of its rows is no matter."""

    column: Text
    """The column with the labels. If this is the only key, it is a column of the data."""

    @property
    def is_of_data(self) -> bool:
        return self.model_fields_set == {"column"}


Labels = Annotated[
    Annotated[list[Text], LIST, Field(min_length=1)] | Annotated[LabelsSpec, MAPPING], BY_KIND
]

_OF_MATRICES = ("labels", "transpose", "per_capita")
_OF_SERIES = ("shape", "dated_by", "interval", "known_ahead", "weeks", "timezone", "date_format")


class InputSpec(FileSpec):
    """Numbers from a file: by stratum, in time, or as a square matrix."""

    durations = ("interval",)

    value: Text | None = None
    """The column of numbers, or an expression of columns. By default, the one with the input's
    name, or called `value`, or the only one left."""
    by: dict[Identifier, Text] = {}
    """For each dimension of the input, the column with its labels."""
    time: Texts | None = None
    """For a series in time: its column or columns, as under `data`."""
    shape: Literal["steps", "linear"] | None = None
    """For a series in time: constant from each row to the next, or straight lines between rows."""
    dated_by: Literal["start", "end"] | None = None
    """Which day of its period a row's date names. By default a row is a knot at the end of that day,
    unless its title or its spacing says more."""
    interval: Positive | None = None
    """The time that a row covers. By default as the rows' spacing shows."""
    known_ahead: bool = False
    """Whether a forecast from an earlier origin may use later rows, as for school terms."""
    matrix: Identifier | None = None
    """For a square table, or one with a row for each pair of labels: its dimension."""
    transpose: bool | None = None
    """Whether a matrix's columns, and not its rows, are those who have the contacts. By default the rows,
    or it asks."""
    per_capita: bool | None = None
    """Whether a matrix has contacts with each person of a column, and not with all of them. Finer columns
    are then averaged. By default as its symmetry and its size show."""
    labels: list[Text] | None = None
    """The labels of a matrix's rows and columns, if the file has none."""
    weights: Identifier | None = None
    """An input of people by stratum. Finer age bands are then averaged by it, not added up."""
    absent: Literal["zero", "missing"] | None = None
    """What a stratum or a time with no row means: 0; or, in a series, that the shape bridges it. By
    default it is bridged with a warning, or it asks."""
    sum_rows: bool = False
    """Adds up rows that have the same labels and time, and says that finer bands add up too."""
    missing: Texts = []
    """As under `data`."""
    weeks: Literal["iso", "mmwr"] | None = None
    """As under `data`."""
    timezone: Timezone | None = None
    """As under `data`."""
    decimal: Literal[".", ","] | None = None
    """As under `data`."""
    date_format: str | None = None
    """As under `data`."""

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if self.matrix:
            self._refuse(("by", "time", "sum_rows", *_OF_SERIES), "a matrix")
        elif self.time is None:
            self._refuse((*_OF_MATRICES, *_OF_SERIES), "an input without `time` or `matrix`")
        else:
            self._refuse(_OF_MATRICES, "a series in time")
            if self.shape is None:
                raise InputError(
                    "a series in time needs this key.",
                    "Write `steps` to hold each value until the next, or `linear` to join them.",
                    key=("shape",),
                )
        return self

    def _refuse(self, keys: tuple[str, ...], kind: str) -> None:
        for key in keys:
            if getattr(self, key):
                raise InputError(f"this has no meaning for {kind}.", "Remove it.", key=(key,))

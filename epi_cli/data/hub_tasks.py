"""A forecast hub's tasks.json: what it takes in each round. The layout is the hubverse's."""

import json
import re
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, Field, ValidationError, field_validator, model_validator

from epi_cli.data.tables.origins import opened
from epi_cli.data.tables.sources import SOURCES
from epi_cli.errors import EpiError, InputError, dotted, listing, quoted
from epi_cli.progress import Progress
from epi_cli.spec.config import Config
from epi_cli.spec.schema.predict import TasksSpec
from epi_cli.spec.text import read_bytes

KEY = ("predict", "hub", "tasks")
MAX_BYTES = 50_000_000
SCENARIO = "scenario_id"


class Choices(BaseModel):
    """The values that a column must have and may have, as text."""

    required: list[str] = []
    optional: list[str] = []

    @field_validator("required", "optional", mode="before")
    @classmethod
    def _as_text(cls, given: Any) -> Any:
        return [str(value) for value in given] if isinstance(given, list) else given or []

    @property
    def allowed(self) -> list[str]:
        return [*self.required, *self.optional]


class ValueRule(BaseModel):
    type: str = "double"
    minimum: float | None = None
    maximum: float | None = None


class SampleRule(BaseModel):
    is_required: bool | None = None
    type: str = "integer"
    max_length: int | None = None
    min_samples_per_task: int = Field(default=1, ge=1)
    max_samples_per_task: int | None = Field(default=None, ge=1)
    compound_taskid_set: list[str] | None = None
    """The columns in which the rows of one sample agree. Without any, it is joint over all tasks."""


class OutputType(BaseModel):
    output_type_id: Choices = Choices()
    output_type_id_params: SampleRule = SampleRule()
    is_required: bool | None = None
    value: ValueRule = ValueRule()

    @property
    def is_demanded(self) -> bool:
        """Before version 4 of the layout, a type was required if any of its ids was."""
        if self.is_required is not None:
            return self.is_required
        return bool(self.output_type_id.required or self.output_type_id_params.is_required)


class TargetMetadata(BaseModel):
    target_id: str = ""
    target_keys: dict[str, Any] | None = None
    target_units: str = ""


class ModelTask(BaseModel):
    """A group of targets that share their columns' values and their kinds of output."""

    task_ids: dict[str, Choices]
    output_type: dict[str, OutputType]
    target_metadata: list[TargetMetadata] = []

    def units_of(self, target: str) -> str:
        for metadata in self.target_metadata:
            if metadata.target_keys is None or target in (
                metadata.target_id,
                *metadata.target_keys.values(),
            ):
                return metadata.target_units
        return ""

    def allowed(self, column: str) -> list[str]:
        return self.task_ids[column].allowed if column in self.task_ids else []

    @property
    def is_by_horizon(self) -> bool:
        """Whether its targets have a value for each period, and not one for the season."""
        return bool(self.allowed("horizon" if "horizon" in self.task_ids else "target_end_date"))


class SubmissionsDue(BaseModel):
    end: int | date


class Round(BaseModel):
    """Rounds that have the same tasks. Their columns of dates are given the usual names."""

    model_tasks: list[ModelTask] = Field(min_length=1)
    submissions_due: SubmissionsDue | None = None
    round_id: str = "reference_date"
    file_format: list[str] | str = []
    titles: dict[str, str] = {}
    """The hub's own name for each column, by the usual one."""

    @model_validator(mode="after")
    def _with_usual_names(self) -> Self:
        columns = list(
            dict.fromkeys(column for task in self.model_tasks for column in task.task_ids)
        )
        # A round that has a name of its own, and not a column's, is dated by `origin_date`.
        dating = self.round_id if self.round_id in columns else "origin_date"
        others = {dating: "reference_date", "target_date": "target_end_date"}
        usual = {
            column: others[column] if others.get(column, column) not in columns else column
            for column in columns
        }
        self.titles = {name: column for column, name in usual.items()}
        for task in self.model_tasks:
            task.task_ids = {usual[column]: choices for column, choices in task.task_ids.items()}
            for rule in (output.output_type_id_params for output in task.output_type.values()):
                if rule.compound_taskid_set is not None:
                    rule.compound_taskid_set = [
                        usual.get(name, name) for name in rule.compound_taskid_set
                    ]
        self.reference_dates()
        return self

    def allowed(self, column: str) -> list[str]:
        """The values that any of the tasks takes in a column."""
        return list(
            dict.fromkeys(text for task in self.model_tasks for text in task.allowed(column))
        )

    def reference_dates(self) -> list[date]:
        return sorted(map(date.fromisoformat, self.allowed("reference_date")))


class HubTasks(BaseModel):
    rounds: list[Round] = Field(min_length=1)
    output_type_id_datatype: str = "auto"
    content: bytes
    """The file as it is."""

    def reference_dates(self) -> list[date]:
        return sorted({day for round_ in self.rounds for day in round_.reference_dates()})

    def round_on(self, day: date) -> Round:
        """The round that lists a reference date; or else the one that lists the nearest."""
        return min(
            (round_ for round_ in self.rounds if round_.reference_dates()),
            key=lambda round_: min(abs(listed - day) for listed in round_.reference_dates()),
        )


def matching_target(name: str, targets: Iterable[str]) -> str | None:
    """The one of some targets that a config's name means. A * in that stands for any text."""
    pattern = ".*".join(re.escape(part) for part in name.split("*"))
    found = [target for target in targets if re.fullmatch(pattern, target, re.IGNORECASE)]
    if len({target.casefold() for target in found}) > 1:
        raise InputError(
            f"{quoted(name)} could mean any of {listing(map(quoted, found))}.",
            "Give the whole name.",
        )
    return found[0] if found else None


def read_tasks(config: Config) -> HubTasks | None:
    """The file under `predict.hub.tasks`, if there is one. It is read once."""
    hub = config.spec.predict.hub_settings
    if hub is None or hub.tasks is None:
        return None
    if isinstance(hub.tasks, TasksSpec):
        spec, path = hub.tasks, config.path_at((*KEY, "path"))
    elif hub.tasks in SOURCES:
        spec, path = TasksSpec(source=hub.tasks), Path()
    else:
        spec, path = TasksSpec(path=hub.tasks), config.path_at(KEY)
    identity = repr((spec, path.absolute()))
    if identity not in config.files_read:
        with config.locating():
            try:
                with opened(spec.source, spec.path, path, Progress()) as (file, _):
                    config.files_read[identity] = _parsed(read_bytes(file, MAX_BYTES))
            except EpiError as error:
                error.key = KEY
                raise
    tasks: HubTasks = config.files_read[identity]
    return tasks


def _parsed(content: bytes) -> HubTasks:
    remedy = "Give the hub's hub-config/tasks.json, as a plain file."
    try:
        document = json.loads(content)
        fields = document if isinstance(document, dict) else {}
        tasks = HubTasks.model_validate({"rounds": None} | fields | {"content": content})
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(
            f"this is not laid out as a hub's tasks are: at {dotted(fault['loc'])}, {fault['msg']}.",
            remedy,
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not JSON: {error}.", remedy) from None
    if not tasks.reference_dates():
        raise InputError(
            "these tasks have no column that dates a round.",
            "Remove this key, and rename the columns of hub.csv for that hub.",
        )
    return tasks


def is_due_given(config: Config) -> bool:
    """Whether the config itself sets this round's deadline."""
    hub = config.document.plain()["predict"]["hub"]
    given = hub.get("due")
    return str(hub["reference_date"]) in given if isinstance(given, dict) else given is not None


def days_to_deadline(config: Config) -> int | None:
    """The days from the config's reference date to that round's deadline, if its tasks say.

    Scenarios are due weeks after they begin, and must not rest on data from those weeks.
    """
    hub, tasks = config.spec.predict.hub_settings, read_tasks(config)
    if tasks is None or hub is None or not isinstance(hub.reference_date, date):
        return None
    rules = tasks.round_on(hub.reference_date)
    due = rules.submissions_due
    if due is None or rules.allowed(SCENARIO):
        return None
    return due.end if isinstance(due.end, int) else (due.end - hub.reference_date).days

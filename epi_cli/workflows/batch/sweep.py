"""`epi sweep`: one config over named cases and a grid of overrides.

Each task leaves a run folder, or a record of its failure, named by a hash of all that it depends
on. So reruns, shards and workers agree on what is done without talking to each other.
"""

from __future__ import annotations

import hashlib
import json
import math
import re
import shutil
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from epi_cli.analysis.decisions.contrasts import STATISTICS
from epi_cli.analysis.verdict import are_chains_apart
from epi_cli.cluster.executors import Lost
from epi_cli.data.tables.sources import sha256_of
from epi_cli.errors import ComputationError, InputError, listing
from epi_cli.findings import Finding, Severity, found
from epi_cli.hubs.layout import is_withheld, read_hub
from epi_cli.hubs.submission import FOLDER as HUB_FOLDER
from epi_cli.hubs.submission import saved_format, write_hub
from epi_cli.lazy import pd
from epi_cli.model.priors.start_values import overruled
from epi_cli.progress import Progress
from epi_cli.spec.config import Config
from epi_cli.spec.document import Entry
from epi_cli.spec.schema.runs import SweepSpec
from epi_cli.store.results import SweepResults, write_results
from epi_cli.store.run import Run, open_run
from epi_cli.store.writer import RunWriter, file_safe
from epi_cli.workflows.batch.contents import by_content
from epi_cli.workflows.batch.task import Task, run_task
from epi_cli.workflows.shared.job import Job

MAX_TASKS = 10_000
MAX_LISTED = 10


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:12]


def refuse_too_many_tasks(spec: SweepSpec) -> None:
    if (count := max(len(spec.cases), 1) * math.prod(map(len, spec.grid.values()))) > MAX_TASKS:
        raise InputError(
            f"that makes {count:,} tasks, and the limit is {MAX_TASKS:,} tasks.",
            "Split the sweep.",
            key=("sweep",),
        )


def _variations(config: Config) -> dict[str, list[tuple[str, Entry]]]:
    """The overrides of each task, by its label: every case at every point of the grid."""
    spec = config.spec.sweep
    if spec is None or not (spec.cases or spec.grid):
        raise InputError(
            "there is nothing to sweep over.",
            "Add, for example, `sweep: {grid: {seed: [1, 2, 3]}}`.",
            key=("sweep",),
        )
    refuse_too_many_tasks(spec)
    cases: list[tuple[str, Any]] = [
        (name, config.document.closest(("sweep", "cases", name)).value) for name in spec.cases
    ]
    for name, changes in cases:
        if both := sorted(changes.keys() & spec.grid.keys()):
            raise InputError(
                f"the grid sets {both[0]} too.",
                "Set it in one place.",
                key=("sweep", "cases", name, both[0]),
            )
    axes: list[Any] = [
        [(key, config.document.closest(("sweep", "grid", key, i))) for i in range(len(values))]
        for key, values in spec.grid.items()
    ]
    variations = {}
    for (name, changes), *point in product(cases or [("", {})], *axes):
        labels = [name] if name else []
        labels += [f"{key}={entry.plain()}" for key, entry in point]
        variations[", ".join(labels)] = [*changes.items(), *point]
    return variations


class Sweep:
    """A config's tasks, and the folder that holds them."""

    def __init__(self, job: Job, is_seed_given: bool) -> None:
        config = job.config
        identity = _digest(config.spec.model_dump())
        # Shards must agree on a seed that nobody gave, so it comes from the config itself.
        self.job = (
            job
            if is_seed_given or config.spec.seed is not None
            else replace(job, seed=int(identity[:7], 16))
        )
        self.folder = job.out or Path("runs", f"sweep_{file_safe(config.name)}")
        is_taken = self.folder.is_file() or (self.folder.exists() and any(self.folder.iterdir()))
        if is_taken and not (self.folder / "tasks").is_dir():
            raise InputError(
                f"{self.folder} holds something other than a sweep.", "Give --out a new folder."
            )
        self._sha256_of = cache(sha256_of)  # Most tasks share their data file.
        with config.locating():
            self.tasks = [
                self._task(label, changes) for label, changes in _variations(config).items()
            ]

    def take_own_folder(self) -> None:
        """Before anything is run, add a hash of all that the tasks depend on to the folder's name."""
        names = [task.folder.name for task in self.tasks]
        self.folder = Path(f"{self.folder}_{_digest(names)}")
        parent = (self.folder / "tasks").absolute()
        self.tasks = [replace(task, folder=parent / task.folder.name) for task in self.tasks]

    def _task(self, label: str, changes: list[tuple[str, Entry]]) -> Task:
        base = self.job.config
        assert base.spec.sweep is not None
        for key, _ in changes:
            place = base.document.closest(tuple(key.split("."))).place
            if place.startswith(f"--set '{key}="):
                self.job.progress.warn(
                    "no-effect", f"The sweep sets {key} itself, in place of {place}."
                )
        config = base.with_entries([*changes, ("sweep", replace(base.document, value=None))])
        for warning in filter(None, (overruled(config, key) for key, _ in changes)):
            self.job.progress.warn("no-effect", warning)
        seed = (
            self.job.seed
            if config.spec.seed in (None, base.spec.seed) and "seed" not in dict(changes)
            else config.spec.seed or 0
        )
        identity = _digest(by_content(config, self._sha256_of), seed, base.spec.sweep.command)
        job = replace(self.job, config=config, seed=seed).portable()
        return Task(
            label=label,
            command=base.spec.sweep.command,
            job=job,
            folder=(self.folder / "tasks" / f"{file_safe(label)}_{identity}").absolute(),
        )

    def run(self, shard: str | None = None) -> list[str]:
        """Run what is not yet done of one share of the tasks, and return that share's failures."""
        match = re.fullmatch(r"(\d+)/(\d+)", shard or "1/1")
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise InputError(
                f"--shard {shard} is not I/N with I from 1 to N.", "For example --shard 2/8."
            )
        self._make_folder()
        share = self.tasks[int(match[1]) - 1 :: int(match[2])]
        due, job = [task for task in share if not task.is_done], self.job
        job.progress.stage(
            f"Running {len(due)} tasks; {len(share) - len(due)} are already done", len(due)
        )
        for task, result in zip(
            due, job.executor.map(run_task, due, job.jobs, job.progress), strict=True
        ):
            if isinstance(result, Lost):
                task.fail(result.reason)
            elif task.outcome()["status"] == "not run":
                task.fail("its worker does not see this folder. Workers need a shared file system.")
        return [failure for task in share if (failure := task.failure(task.outcome()))]

    def _make_folder(self) -> None:
        try:
            (self.folder / "tasks").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self.folder} cannot be made: {error.strerror}.", "Give --out another."
            ) from None

    def gather(self) -> Run:
        """Make the sweep's folder a run, with tables of every task that is done."""
        outcomes = [(task, task.outcome()) for task in self.tasks]
        failures = [failure for task, outcome in outcomes if (failure := task.failure(outcome))]
        done = [task for task in self.tasks if task.is_done]
        if not done:  # Before writing, so that an earlier gathering stays whole.
            raise ComputationError(
                "\n- ".join(["no task is complete.", *failures[:MAX_LISTED]]),
                "A task counts as done only for the config, data and seed that it ran with.",
            )
        job = replace(self.job, out=self.folder)
        with job.running("sweep", Run(self.folder)) as writer:
            job.write_config(writer)
            rows = [
                {
                    "task": task.label,
                    **outcome,
                    "folder": f"tasks/{task.folder.name}" if task.is_done else "",
                    **task.log_likelihood(),
                }
                for task, outcome in outcomes
            ]
            writer.write_table("tasks.csv", pd.DataFrame(rows))
            tables = {task.label: _estimates(open_run(task.folder)) for task in done}
            writer.write_table(
                "sweep.csv", pd.concat(tables, names=["task", "parameter"]).reset_index()
            )
            _gather_decisions(writer, done)
            files = _gather_hub(writer, done, job.progress)
            verdict = f"{len(self.tasks) - len(failures)} of {len(self.tasks)} tasks went well."
            findings = found(Severity.FAILURE, "failed-task", failures) + _first_findings(done)
            write_results(
                writer, SweepResults(verdict=verdict, findings=findings, **files), job.progress
            )
        return Run(self.folder)


def _first_findings(done: list[Task]) -> list[Finding]:
    findings = [
        finding.prefixed(task.label)
        for task in done
        for finding in Run(task.folder).findings
        if finding.severity is Severity.MAJOR or are_chains_apart([finding])
    ]
    findings.sort(key=lambda finding: finding.severity is not Severity.FAILURE)
    if len(findings) <= MAX_LISTED:
        return findings
    rest = Finding("more", f"There are {len(findings) - MAX_LISTED} more in the tasks' folders.")
    return [*findings[:MAX_LISTED], rest]


def _gather_decisions(writer: RunWriter, done: list[Task]) -> None:
    """Join the tasks' outcomes and what follows from them, with a first column that names the task."""
    runs = {task.label: run for task in done if (run := Run(task.folder)).results.get("decisions")}
    for name in "outcomes.csv", "contrasts.csv", "cost_effectiveness.csv", "policies.csv":
        (writer.folder / name).unlink(missing_ok=True)  # An earlier gathering's may no longer hold.
        if tables := {label: run.table(name) for label, run in runs.items() if run.has(name)}:
            writer.write_table(name, pd.concat(tables, names=["task", None]).reset_index("task"))


def _gather_hub(writer: RunWriter, done: list[Task], progress: Progress) -> dict[str, Any]:
    """Join the tasks' hub files, such as those of one place each. Return their part of the results."""
    runs = {task.label: run for task in done if (run := Run(task.folder)).has("hub.csv")}
    # An earlier gathering's files may no longer hold.
    (writer.folder / "hub.csv").unlink(missing_ok=True)
    shutil.rmtree(writer.folder / HUB_FOLDER, ignore_errors=True)
    if not runs:
        return {}
    table = pd.concat({label: read_hub(run, "hub.csv") for label, run in runs.items()})
    hubs = [hub for run in runs.values() if (hub := run.spec.predict.hub_settings)]
    repeats = table[table.duplicated(list(table.columns.drop("value")), keep=False)]
    if len(repeats):
        labels = listing(repeats.index.get_level_values(0).unique(), 3)
        progress.warn(
            "no-submission",
            f"The tasks' hub files are not gathered, since {labels} forecast the same things. Give each "
            "its own `predict.hub.location`; or average them with `epi combine`.",
        )
        return {}
    models = {hub.model for hub in hubs}
    model = hubs[0].model if len(models) == 1 else None
    if len(models) > 1:
        progress.warn(
            "no-submission",
            "There is no file to submit, since the tasks differ in `predict.hub.model`.",
        )
    elif model and (refused := [label for label, run in runs.items() if is_withheld(run)]):
        progress.warn(
            "no-submission",
            f"There is no file to submit, since that of {listing(refused, 4)} was withheld.",
        )
        model = None
    return {"hub_files": write_hub(writer, table, model, saved_format(next(iter(runs.values()))))}


def _estimates(run: Run) -> pd.DataFrame:
    """A fit's summary; or a forecast's or a simulation's outcomes, and each variable's last value."""
    if run.has("summary.csv"):
        return run.summary
    table = run.by_element(run.forecast if run.has("forecast.csv") else run.trajectories)
    last = table.groupby(["scenario", "variable"], sort=False).tail(1)
    last = last.sort_values(
        "variable", key=lambda names: ~names.isin(run.spec.observe), kind="stable"
    )
    names = (
        last["variable"]
        if last["scenario"].nunique() == 1
        else last["variable"] + " " + last["scenario"]
    )
    columns, scenarios = (
        ["time", *STATISTICS],
        run.results.get("decisions", {}).get("scenarios", {}),
    )
    outcomes = {
        f"{name} {scenario}" if len(scenarios) > 1 else name: statistics | {"time": found["end"]}
        for scenario, found in scenarios.items()
        for name, statistics in found["outcomes"].items()
    }
    estimates = last.set_index(names)[columns]
    if not outcomes:
        return estimates
    first = pd.DataFrame.from_dict(outcomes, "index")[columns]
    return pd.concat([first, estimates[~estimates.index.isin(first.index)]])

"""What every command starts from and ends with."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from epi_cli.cluster.executors import Executor
from epi_cli.data.hub_tasks import days_to_deadline
from epi_cli.data.series.extent import first_and_last_row
from epi_cli.errors import InputError
from epi_cli.execution import Execution
from epi_cli.findings import Finding
from epi_cli.model.build import LIBRARY
from epi_cli.parallel import available_cores
from epi_cli.progress import Progress
from epi_cli.report.page import render_page
from epi_cli.report.process import draw_run
from epi_cli.spec.config import Config, Lookups, Overrides, load_config
from epi_cli.spec.document import Entry
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.units import in_unit
from epi_cli.store.run import Run
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.shared.saved_fit import finished_run, unfinished_run
from epi_cli.workflows.shared.saved_inputs import save_inputs, save_tasks


@dataclass(frozen=True, kw_only=True)
class Job:
    """A config and the options of the command that runs it.

    Only a command's own module takes a job. The steps below it take the part of the config that they
    need, and an `Execution`.
    """

    config: Config
    seed: int
    jobs: int
    out: Path | None
    plots: bool
    progress: Progress
    fit: Run | None = None
    """The finished run that the config came from, if it was given as a run folder."""
    executor: Executor = field(default_factory=Executor)
    findings: tuple[Finding, ...] = ()
    """What is wrong with the earlier fits that the config rests on."""

    @property
    def execution(self) -> Execution:
        return Execution(seed=self.seed, jobs=self.jobs, progress=self.progress)

    def portable(self) -> "Job":
        """A copy for one task, which may run in another process and folder."""
        config = replace(
            self.config, document=self.config.document.anchored(), file=self.config.file.absolute()
        )
        return Job(
            config=config,
            seed=self.seed,
            jobs=1,
            out=None,
            plots=False,
            progress=Progress(),
            findings=self.findings,
        )

    @classmethod
    def load(
        cls,
        source: Path | Entry,
        overrides: Overrides = (),
        *,
        seed: int | None = None,
        jobs: int | None = None,
        out: str | Path | None = None,
        plots: bool = True,
        progress: Progress | None = None,
        takes_runs: bool = False,
        later_keys: Sequence[str] = (),
    ) -> "Job":
        """The job for a config; or, if `takes_runs`, for the folder of a finished run.

        There the overrides may set only what comes after a fit, and the `later_keys`.
        """
        if (seed is not None and seed < 0) or (jobs is not None and jobs < 1):
            raise InputError("`seed` must be 0 or more, and `jobs` 1 or more.", "Change them.")
        fit = None
        if isinstance(source, Path) and Run(source).has("manifest.json") and not takes_runs:
            raise InputError(
                f"{source} is a run, and this takes a config.",
                f"To run its config again, give {source / 'config.yaml'}.",
            )
        if isinstance(source, Path) and source.is_dir() and takes_runs:
            fit = finished_run(source, overrides, later_keys)
            source = fit.folder / "config.yaml"
        progress = progress or Progress()
        config = load_config(
            source, overrides, LIBRARY, progress, Lookups(first_and_last_row, days_to_deadline)
        )
        if seed is None:
            seed = config.spec.seed
        if seed is None:
            stopped = unfinished_run(None if out is None else Path(out))
            seed = stopped.manifest["seed"] if stopped else secrets.randbelow(2**31)
        return cls(
            config=config,
            seed=seed,
            jobs=jobs or available_cores(),
            out=None if out is None else Path(out),
            plots=plots,
            progress=progress,
            fit=fit,
        )

    @contextmanager
    def running(
        self, command: str, earlier: Run | None = None, name: str | None = None
    ) -> Iterator[RunWriter]:
        """A new run folder, or the `earlier` one if that is `out`.

        Once the block has filled it, its figures and its page are made.
        """
        is_reopened = earlier is not None and earlier.folder == self.out
        writer = RunWriter(command, name or self.config.name, self.seed, self.out, is_reopened)
        if earlier is not None and command == "fit":
            writer.manifest |= {
                "data": earlier.manifest["data"],
                "resumed_from": str(earlier.folder),
            }
        with writer:
            with self.config.locating():
                yield writer
            if self.plots:
                self.progress.stage("Drawing figures")
                with writer.timing("figures"):
                    draw_run(writer.folder)
            writer.write_text("report.html", render_page(Run(writer.folder)))

    def write_config(self, writer: RunWriter, file: str = "config.yaml", **sections: Any) -> None:
        """Save the config, whole and with its seed, with `sections` in place of its own.

        Its inputs are saved too, unless it is a sweep, whose tasks have their own.
        """
        if writer.manifest["command"] != "sweep":
            scenarios = sections.get("scenarios", self.config.spec.scenarios)
            sections |= save_inputs(writer, self.config, scenarios) | save_tasks(
                writer, self.config
            )
        spec = self.config.spec.model_copy(
            update={"name": self.config.name, "seed": self.seed, **sections}
        )
        content = in_unit(spec, Timeline.of(spec.time)).model_dump(
            by_alias=True, exclude_defaults=True
        )
        text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, width=100)
        writer.write_text(file, text)

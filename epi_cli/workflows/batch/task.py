"""One task of a sweep: running it, and reading what became of it from its folder."""

import json
import shutil
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

from epi_cli.errors import EpiError
from epi_cli.progress import Progress
from epi_cli.store.run import Run
from epi_cli.store.writer import replacing
from epi_cli.workflows.fitting.fit import run_fit
from epi_cli.workflows.forecasting.predict import run_prediction
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.simulation.simulate import run_simulation

_COMMANDS = {"fit": run_fit, "simulate": run_simulation, "predict": run_prediction}


@dataclass(frozen=True)
class Task:
    """One variation of a config. It is done once its folder exists, and if it fails leaves a record."""

    label: str
    command: str
    job: Job
    folder: Path

    @property
    def record(self) -> Path:
        return self.folder.with_name(f"{self.folder.name}.json")

    @property
    def is_done(self) -> bool:
        return (self.folder / "manifest.json").is_file()

    def outcome(self) -> dict[str, str]:
        if self.is_done:
            results = Run(self.folder).results
            if results.get("converged", True):
                return {"status": "complete", "reason": ""}
            return {"status": "not converged", "reason": " ".join(results["problems"])}
        return (
            json.loads(self.record.read_text("utf-8"))
            if self.record.is_file()
            else {"status": "not run", "reason": ""}
        )

    def log_likelihood(self) -> dict[str, float]:
        """The log likelihood and its Monte Carlo error, if the task has found them."""
        results = Run(self.folder).results if self.is_done else {}
        return {
            key: results[key] for key in ("log_likelihood", "log_likelihood_se") if key in results
        }

    def failure(self, outcome: dict[str, str]) -> str:
        status, reason = outcome.values()
        return "" if status == "complete" else f"{self.label}: {status}. {reason}".strip()

    def fail(self, reason: str) -> None:
        with replacing(self.record) as path:
            path.write_text(json.dumps({"status": "failed", "reason": reason}), "utf-8")


def run_task(task: Task) -> None:
    """Run a task in a scratch folder, which takes the task's name only when it is complete."""
    scratch = task.folder.with_name(f".{task.folder.name}.{uuid.uuid4().hex}")
    try:
        _COMMANDS[task.command](replace(task.job, out=scratch, progress=Progress()))
        if not task.folder.exists():
            scratch.rename(task.folder)
    except EpiError as error:
        task.fail(" ".join(str(error).split()))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)

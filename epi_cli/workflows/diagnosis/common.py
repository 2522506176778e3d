"""What the kinds of diagnosis share."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from epi_cli.analysis.findings import Finding
from epi_cli.inference.plan import FitPlan, plan_fit
from epi_cli.progress import Progress
from epi_cli.store.run import Run, open_run
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.fitting.fit import run_fit
from epi_cli.workflows.shared.job import Job


def fit_behind(job: Job, folder: Path, plan: FitPlan | None = None) -> Run | None:
    """The job's fit: made now in `folder`, given, or the last one that a given run made."""
    if job.fit is None:
        return run_fit(replace(job, out=folder, plots=False), plan)
    if job.fit.manifest["command"] == "fit":
        return job.fit
    inside = sorted(job.fit.folder.glob("fit*/chains.nc"), key=lambda path: path.stat().st_mtime)
    return open_run(inside[-1].parent) if inside else None


def plan_of(fit: Run) -> FitPlan:
    """The plan of a finished fit, from the config and the data in its folder."""
    job = Job.load(fit.folder / "config.yaml")
    return plan_fit(job.config, job.execution)


def write_diagnosis(
    writer: RunWriter,
    findings: list[Finding],
    tables: dict[str, Any],
    more: dict[str, Any],
    progress: Progress,
) -> None:
    """Write `results.json`. `more` adds keys, or replaces the verdict."""
    verdict = "Found nothing wrong."
    if findings:
        verdict = f"Found {len(findings)} {'thing' if len(findings) == 1 else 'things'} to look at."
    results = {
        "verdict": verdict,
        "findings": [finding._asdict() for finding in findings],
        "problems": [finding.text for finding in findings],
        "tables": tables,
        "warnings": progress.warnings,
    }
    writer.write_json("results.json", results | more)

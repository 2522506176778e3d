"""What the three kinds of diagnosis share."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from epi_cli.analysis.findings import Finding
from epi_cli.store.run import Run, open_run
from epi_cli.store.writer import RunWriter
from epi_cli.workflows.fit import run_fit
from epi_cli.workflows.fit_plan import FitPlan
from epi_cli.workflows.job import Job


def fit_behind(job: Job, folder: Path, plan: FitPlan | None = None) -> Run | None:
    """The job's fit: made now in `folder`, given, or the last one that a given run made."""
    if job.fit is None:
        return run_fit(replace(job, out=folder, plots=False), plan)
    if job.fit.manifest["command"] == "fit":
        return job.fit
    inside = sorted(job.fit.folder.glob("fit*/chains.nc"), key=lambda path: path.stat().st_mtime)
    return open_run(inside[-1].parent) if inside else None


def write_diagnosis(
    job: Job,
    writer: RunWriter,
    findings: list[Finding],
    tables: dict[str, Any],
    more: dict[str, Any],
) -> None:
    count = len(findings)
    results = {
        "verdict": f"Found {count} thing{'s' * (count > 1)} to look at."
        if count
        else "Found nothing wrong.",
        "findings": [finding._asdict() for finding in findings],
        "problems": [finding.text for finding in findings],
        "tables": tables,
        "warnings": job.progress.warnings,
    }
    writer.write_json("results.json", results | more)

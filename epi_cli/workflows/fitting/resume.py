"""`epi fit --resume`: the same draws as if the run had never stopped."""

from dataclasses import replace
from pathlib import Path

from epi_cli.cluster.executors import Executor
from epi_cli.errors import InputError
from epi_cli.inference.plan import plan_fit
from epi_cli.progress import Progress
from epi_cli.spec.config import Overrides
from epi_cli.store import checkpoint
from epi_cli.store.run import Run, open_run
from epi_cli.store.saved_data import REPORTS
from epi_cli.workflows.fitting.folder import finish_fit
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_fit import keys_set


def resume_fit(
    folder: Path,
    overrides: Overrides,
    *,
    jobs: int | None,
    out: Path | None,
    plots: bool,
    progress: Progress,
    executor: Executor,
) -> Run:
    """An unfinished run goes on in its own folder. A finished one is extended into a new folder."""
    earlier = open_run(folder) if Run(folder).has("manifest.json") else None
    if earlier is None or earlier.manifest["command"] != "fit":
        raise InputError(f"{folder} is not the folder of a fit.", "Give one that `epi fit` wrote.")
    for path, entry in keys_set(overrides):
        if path != "fit.draws" and not path.startswith("output."):
            raise InputError(
                "a resumed fit keeps its settings.",
                "Only fit.draws and `output` can be set.",
                place=entry.place,
            )
    earlier.verify()
    is_complete = earlier.manifest["status"] == "complete"
    if is_complete and not earlier.has(checkpoint.FILE):
        raise InputError(
            f"{folder} is finished, and has no chains to extend.", "Fit its config.yaml again."
        )
    if is_complete:
        overrides = [f"fit.draws={2 * earlier.results['draws']}", *overrides]
    job = Job.load(
        folder / "config.yaml", overrides, jobs=jobs, out=out, plots=plots, progress=progress
    )
    if is_complete and (job.config.spec.fit.draws or 0) <= earlier.results["draws"]:
        raise InputError(
            f"{folder} has {earlier.results['draws']} draws a chain already.",
            "Set fit.draws to more.",
        )
    job = replace(job, out=job.out if is_complete or out else folder, executor=executor)
    # The saved config has the step and the method in use, but an unfinished fit may yet change them.
    is_step_free, is_method_free = (
        earlier.manifest.get(name, False) and not is_complete
        for name in ("is_step_free", "is_method_free")
    )
    plan = replace(
        plan_fit(job.config, job.execution),
        is_step_free=is_step_free,
        is_method_free=is_method_free,
    )
    with job.running("fit", earlier) as writer:
        checkpoints = checkpoint.FILE, checkpoint.SEARCHES_FILE
        for name in ("data.csv", REPORTS, "truth.csv", "chains.nc", *checkpoints):
            if earlier.has(name) and writer.folder != folder:
                writer.copy(folder / name, name)
        for leftover in writer.folder.rglob(".*.partial"):
            leftover.unlink()
        finish_fit(job, plan, writer, {})
    return Run(writer.folder)

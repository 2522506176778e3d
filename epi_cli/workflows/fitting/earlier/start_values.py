"""Starting a fit, and centring its priors, on an earlier one."""

from __future__ import annotations

from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np

from epi_cli.errors import InputError
from epi_cli.inference.plan import plan_fit
from epi_cli.lazy import pd
from epi_cli.model.copies import write_out
from epi_cli.spec.config import at_key
from epi_cli.spec.fields import Nested
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.store.run import Run
from epi_cli.workflows.fitting.folder import fit_into_folder
from epi_cli.workflows.shared.job import Job
from epi_cli.workflows.shared.saved_fit import finished_run, require_fit

Estimates = list[float] | dict[str, "Estimates"]
"""A parameter's medians: by knot, within a mapping by label for each dimension."""


def with_start_values(job: Job) -> Job:
    """The job with values in place of any folder or config under `fit.start`."""
    config = job.config
    if not isinstance(config.spec.fit.start, str):
        return job
    path = config.path_at(("fit", "start"))
    with config.locating(), at_key("fit", "start"), TemporaryDirectory() as folder:
        if path.is_dir():
            estimates = _estimates(require_fit(finished_run(path, ())))
        else:
            earlier = Job.load(
                path, seed=job.seed, jobs=job.jobs, out=folder, plots=False, progress=job.progress
            )
            if isinstance(earlier.config.spec.fit.start, str):
                raise InputError(
                    "that config starts from a fit too.", "Run it, and give its folder here."
                )
            plan = plan_fit(earlier.config, earlier.execution)
            estimates = _estimates(fit_into_folder(earlier, plan))
        spec = write_out(config.spec).spec
        start = {
            name: _as_start(values, isinstance(spec.parameters.get(name), ShapeSpec))
            for name, values in estimates.items()
            if name in spec.priors and name not in spec.fit.fixed
        }
        if not start:
            raise InputError("that fit estimates none of these parameters.", "Name another.")
    return replace(job, config=config.with_fit(start=start))


def _as_start(values: Estimates, is_shape: bool) -> Nested:
    if isinstance(values, dict):
        return {label: _as_start(part, is_shape) for label, part in values.items()}
    return list(map(repr, values)) if is_shape and values[1:] else repr(float(np.mean(values)))


def _estimates(run: Run) -> dict[str, Estimates]:
    """The medians by knot; and by phase or over time for what the run reports only in that way."""
    found: dict[str, list[float]] = {}
    if run.has("phases.csv"):
        by_variable = run.by_element(run.table("phases.csv")).groupby("variable")
        found = {str(name): rows["median"].tolist() for name, rows in by_variable}
    elif run.results["likelihood"] == "tables" and run.has("trajectories.csv"):
        medians = run.trajectories.groupby("variable")["median"].median()
        found = {str(name): [value] for name, value in medians.items()}
    estimates: dict[str, Estimates] = {n: row for n, row in found.items() if np.isfinite(row).all()}
    owners = run.summary.index.str.partition("[").get_level_values(0)
    for name, rows in run.summary.groupby(owners):
        estimates[str(name)] = _by_label(rows, [dim for dim in run.dimensions if rows[dim].iloc[0]])
    return estimates


def _by_label(rows: pd.DataFrame, dimensions: list[str]) -> Estimates:
    if not dimensions:
        return list(rows["median"])
    return {
        str(label): _by_label(group, dimensions[1:]) for label, group in rows.groupby(dimensions[0])
    }

"""`epi diagnose RUN_A RUN_B ...`: fits side by side."""

from collections import Counter

import numpy as np
import pandas as pd

from epi_cli.analysis.findings import Finding
from epi_cli.analysis.loo import compare_by_loo
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.likelihoods.registry import LIKELIHOODS
from epi_cli.progress import Progress
from epi_cli.store.run import Run
from epi_cli.workflows.diagnosis_record import fit_behind, write_diagnosis
from epi_cli.workflows.fit_plan import plan_fit
from epi_cli.workflows.job import Job


def run_fit_comparison(jobs: list[Job]) -> Run:
    first = jobs[0]
    with first.running("diagnose") as writer:
        first.write_config(writer, data=None)
        fits, seen = {}, Counter[str]()
        for index, job in enumerate(jobs, 1):
            fit = fit_behind(job, writer.folder / f"fit{index}")
            if fit is None:
                raise InputError(
                    f"{job.config.file.parent} holds no fit.", "Compare fits or configs."
                )
            seen[name := job.config.name] += 1
            fits[name if seen[name] == 1 else f"{name} ({seen[name]})"] = fit
        summaries = {name: fit.summary for name, fit in fits.items()}
        writer.write_table("comparison.csv", pd.concat(summaries, names=["fit"]).reset_index())
        if series := [
            _series(name, fit) for name, fit in fits.items() if fit.has("trajectories.csv")
        ]:
            writer.write_table("overlay.csv", pd.concat(series))
        findings = [
            Finding("convergence", f"{n} did not converge: run `epi diagnose` on it alone.")
            for n, f in fits.items()
            if not f.results["converged"]
        ]
        try:
            rows, verdict = compare_by_loo(_pointwise(fits))
        except InputError as refusal:
            rows, verdict = [], f"PSIS-LOO is refused: {refusal.problem}"
        more = {"verdict": verdict, "fits": list(fits), "converged": not findings}
        write_diagnosis(first, writer, findings, {"PSIS-LOO": rows}, more)
    return Run(writer.folder)


def _series(name: str, fit: Run) -> pd.DataFrame:
    table, model = fit.trajectories, fit.spec.model
    return table[~table["variable"].isin([*model.compartments, *model.transitions])].assign(
        scenario=name
    )


def _pointwise(fits: dict[str, Run]) -> dict[str, Floats]:
    """Each fit's log likelihoods, in one order, if they are densities of the same values."""
    found, keys, kinds = {}, {}, {}
    for name, fit in fits.items():
        likelihood = LIKELIHOODS[fit.results["likelihood"]]
        if (
            "log_likelihood" not in fit.chains
            or likelihood.is_estimated
            or fit.results["draws"] == 1
        ):
            raise InputError(f"{name} has no exact likelihood for each value and draw.")
        plan = plan_fit(Job.load(fit.folder / "config.yaml", progress=Progress()))
        dataset, timeline = plan.binding.dataset, plan.model.timeline
        terms = {
            own.attrs["long_name"]: own.values
            for own in fit.chains["log_likelihood"].data_vars.values()
        }
        content = {
            term: [
                [
                    (timeline.moment(day), low, high)
                    for day, low, high in zip(own.ends, own.low, own.high, strict=True)
                    if not np.isnan(low)
                ][-terms[term].shape[2] :]
                for series, own in dataset.observations.items()
                if series == term or term not in dataset.series
            ]
            for term in terms
        }
        order = sorted(terms, key=content.__getitem__)
        found[name], keys[name] = (
            np.concatenate([terms[term] for term in order], axis=2),
            [content[term] for term in order],
        )
        distributions = [plan.binding.distributions.get(term) for term in order]
        is_discrete = [
            likelihood.sees_counts
            or (
                distribution is not None
                and distribution.family.is_discrete
                and not likelihood.is_stepwise
            )
            for distribution in distributions
        ]
        kinds[name] = likelihood.is_stepwise, is_discrete
    (one, *others) = fits
    for other in others:
        if sorted(c for term in keys[one] for c in term) != sorted(
            c for term in keys[other] for c in term
        ):
            raise InputError(f"{one} and {other} are fits of different data.")
        if keys[one] != keys[other] or kinds[one][0] != kinds[other][0]:
            raise InputError(
                f"{one} and {other} divide the likelihood differently, by row or given the rows before."
            )
        if kinds[one] != kinds[other]:
            raise InputError(
                f"one of {one} and {other} gives probabilities of counts, and the other densities."
            )
    return found

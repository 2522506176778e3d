"""`epi diagnose RUN_A RUN_B ...`: fits side by side."""

from collections import Counter
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from epi_cli.analysis.loo import compare_by_loo
from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.findings import Finding
from epi_cli.likelihoods.registry import LIKELIHOODS
from epi_cli.store.results import DiagnosisResults, write_results
from epi_cli.store.run import Run
from epi_cli.workflows.diagnosis.common import fit_behind, plan_of
from epi_cli.workflows.shared.job import Job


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
            Finding("failed-fit", f"{n} did not converge: run `epi diagnose` on it alone.")
            for n, f in fits.items()
            if not f.results["converged"]
        ]
        try:
            rows, verdict = compare_by_loo(_pointwise(fits))
        except InputError as refusal:
            rows, verdict = [], f"PSIS-LOO is refused: {refusal.problem}"
        tables = {"PSIS-LOO": rows}
        if evidence := _by_marginal_likelihood(fits):
            tables["Marginal likelihoods, and each model's chance if all were as likely before"] = (
                evidence
            )
        results = DiagnosisResults(
            converged=not findings,
            verdict=verdict,
            findings=findings,
            tables=tables,
            details={"fits": list(fits)},
        )
        write_results(writer, results, first.progress)
    return Run(writer.folder)


def _by_marginal_likelihood(fits: dict[str, Run]) -> list[dict[str, str | float]]:
    """A row for each tempered fit, the best first, if there are several and their data are the same."""
    tempered = {name: fit for name, fit in fits.items() if "log_marginal_likelihood" in fit.results}
    if len(tempered) < 2:
        return []
    try:
        _pointwise(tempered)
    except InputError:
        return []
    logs = {name: fit.results["log_marginal_likelihood"] for name, fit in tempered.items()}
    best, total = max(logs.values()), np.logaddexp.reduce(list(logs.values()))
    return [
        {
            "fit": name,
            "log_marginal_likelihood": logs[name],
            "standard_error": tempered[name].results["log_marginal_likelihood_error"],
            "log_Bayes_factor": logs[name] - best,
            "chance": float(np.exp(logs[name] - total)),
        }
        for name in sorted(logs, key=logs.__getitem__, reverse=True)
    ]


def _series(name: str, fit: Run) -> pd.DataFrame:
    table, model = fit.trajectories, fit.spec.model
    states = [*model.compartments, *model.transitions, *model.parts]
    return table[~table["variable"].isin(states)].assign(scenario=name)


class _Terms(NamedTuple):
    """A fit's pointwise log likelihood, with what it is a likelihood of. The terms are sorted."""

    log_likelihood: Floats
    """(chains, draws, values)."""
    data: list[list[list[tuple[str, float, float]]]]
    """For each term, the series that it covers, as the date and the range of each value."""
    is_stepwise: bool
    is_discrete: list[bool]
    """For each term, whether it is a probability and not a density."""


def _terms_of(name: str, fit: Run) -> _Terms:
    likelihood = LIKELIHOODS[fit.results["likelihood"]]
    if "log_likelihood" not in fit.chains or likelihood.is_estimated or fit.results["draws"] == 1:
        raise InputError(f"{name} has no exact likelihood for each value and draw.")
    plan = plan_of(fit)
    dataset, timeline = plan.binding.dataset, plan.model.timeline
    terms = {term: array.values for term, array in fit.series_in("log_likelihood").items()}
    values = {
        series: [
            (timeline.moment(day), low, high)
            for day, low, high in zip(observed.ends, observed.low, observed.high, strict=True)
            if not np.isnan(low)
        ]
        for series, observed in dataset.observations.items()
    }
    data, members = {}, {whole.name: list(whole.members) for whole in plan.model.wholes}
    for term, log_likelihood in terms.items():
        covered = members.get(term) or ([term] if term in values else list(values))
        # A likelihood that conditions on its first row has no term for it.
        data[term] = [values[series][-log_likelihood.shape[2] :] for series in covered]

    def is_discrete(term: str) -> bool:
        distribution = plan.binding.distributions.get(members.get(term, [term])[0])
        is_of_counts = distribution is not None and distribution.family.is_discrete
        return likelihood.sees_counts or (is_of_counts and not likelihood.is_stepwise)

    order = sorted(terms, key=data.__getitem__)
    return _Terms(
        log_likelihood=np.concatenate([terms[term] for term in order], axis=2),
        data=[data[term] for term in order],
        is_stepwise=likelihood.is_stepwise,
        is_discrete=list(map(is_discrete, order)),
    )


def _pointwise(fits: dict[str, Run]) -> dict[str, Floats]:
    """Each fit's log likelihoods, in one order, if they are densities of the same values."""
    terms = {name: _terms_of(name, fit) for name, fit in fits.items()}
    one, *others = terms
    for other in others:
        ours, theirs = terms[one], terms[other]
        if sorted(chain(*ours.data)) != sorted(chain(*theirs.data)):
            raise InputError(f"{one} and {other} are fits of different data.")
        if ours.data != theirs.data or ours.is_stepwise != theirs.is_stepwise:
            raise InputError(
                f"{one} and {other} divide the likelihood differently, by row or given the rows before."
            )
        if ours.is_discrete != theirs.is_discrete:
            raise InputError(
                f"one of {one} and {other} gives probabilities of counts, and the other densities."
            )
    return {name: fit_terms.log_likelihood for name, fit_terms in terms.items()}

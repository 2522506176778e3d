"""Allowing in a fit for what is still to be reported."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from epi_cli.analysis.nowcasting.completeness import Completeness, learn_completeness
from epi_cli.analysis.nowcasting.reporting_gaps import reported_series
from epi_cli.data.dataset import Dataset
from epi_cli.errors import InputError
from epi_cli.inference.methods import LEAST_SQUARES
from epi_cli.likelihoods.likelihood import Likelihood
from epi_cli.model.late_reports import with_late_reports
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.spec.schema.fit import FitSpec

SHOWN_GAP = 0.05
"""A share this far from 1 is worth a mention."""


def without_periods_under_way(dataset: Dataset) -> Dataset:
    """For a fit that takes values as they stand: only the periods that were over when last reported."""
    observations = {
        name: rows.take(rows.ends <= rows.reported_to)
        for name, rows in dataset.observations.items()
    }
    return replace(dataset, observations=observations)


def allowing_for_late_reports(
    model: Model,
    dataset: Dataset,
    spec: FitSpec,
    likelihood: Likelihood,
    learnt: Mapping[str, Completeness],
    progress: Progress,
) -> tuple[Model, dict[str, Completeness]]:
    """The model of what has been reported so far, and how complete each such series is.

    `learnt` has what an earlier plan for the same rows found, which need not be learnt again.
    """
    found = {}
    if not spec.nowcast:
        return model, {}
    for series, members in reported_series(model, dataset).items():
        if not likelihood.takes_delays:
            raise InputError(
                f"the {likelihood.name} likelihood cannot allow for late reports.",
                "Use trajectory or particle; or take recent values as they stand, with `fit.nowcast: "
                "false`.",
                key=("fit", "likelihood"),
            )
        strata = {name: dataset.observations[name] for name in members}
        completeness = learnt.get(series) or learn_completeness(strata)
        if completeness is None:
            _refuse_periods_under_way(series, dataset.only(members))
            progress.warn(
                "reports-complete",
                f"The reports show no fitted value of {series} that is still likely to change, so all "
                "are taken as complete.",
            )
            continue
        if completeness.is_cut_short:
            progress.warn(
                "reports-unsettled",
                f"Even the oldest values of {series} are still changing. Reports that take longer than "
                "any so far are not allowed for, so the nowcast may be too low.",
            )
        with at_key("observe", series):
            has_error = spec.method != LEAST_SQUARES
            model = with_late_reports(model, series, completeness.by_stratum, has_error)
        found[series] = completeness
    return model, found


def _refuse_periods_under_way(series: str, dataset: Dataset) -> None:
    if without_periods_under_way(dataset).times[-1:] < dataset.last:
        raise InputError(
            f"the last period of {series} is not over, and no earlier one shows how its count grows.",
            "Leave it out, with `fit.nowcast: false`.",
            key=("data",),
        )


def describe_completeness(model: Model, by_series: dict[str, Completeness]) -> Iterator[str]:
    """For each series, how far back its values are incomplete, and how complete the newest is."""
    for series, completeness in by_series.items():
        strata = completeness.by_stratum.values()
        ends, means = (
            np.concatenate([getattr(shares, key) for shares in strata]) for key in ("ends", "means")
        )
        newest, since = means[ends == ends.max()].mean(), ends[np.abs(means - 1) > SHOWN_GAP]
        reach = ""
        if len(since):
            reach = f", and values from {model.timeline.moment(since.min())} on are over 5% off"
        yield f"The newest value of {series} is taken to be {newest:.0%} of its eventual one{reach}."

"""A series of shares, carried on to the end of the span; and its labels compared as variants."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from epi_cli.analysis.outcomes import first_crossing
from epi_cli.analysis.variants.estimates import interval_of, takeover_estimates
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.data.periods.reporting_intervals import ReportingInterval
from epi_cli.errors import InputError
from epi_cli.likelihoods.parts.observations import uses_counts
from epi_cli.model.distribution import Whole
from epi_cli.model.structure import Model
from epi_cli.paths.blocks import split
from epi_cli.paths.paths import Paths
from epi_cli.paths.shares import observe_whole
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.evaluate import Variables, evaluate

GENERATION_TIME = "generation_time"
"""A constant of this name turns a growth advantage into a ratio of reproduction numbers."""
MAX_SHARES, FEWEST_PATHS, PATHS_AT_ONCE = 20_000_000, 400, 50
ONLY_SHARES = (
    "Shares alone cannot tell transmissibility from immune escape, nor from a shorter generation time. "
    "Nor do they say whether cases will rise."
)


@dataclass(frozen=True)
class ShareRows:
    """The periods of a model's first series of shares, from its first row to the end of the span."""

    wholes: list[Whole]
    starts: Floats
    ends: Floats

    @classmethod
    def of(cls, model: Model, dataset: Dataset, interval: ReportingInterval) -> ShareRows:
        wholes = [
            each for each in model.wholes if base_name(each.name) == base_name(model.wholes[0].name)
        ]
        members = [name for whole in wholes for name in whole.members]
        first = min(dataset.observations[name].ends.min(initial=np.inf) for name in members)
        ends = interval.ends_between(first - 1e-6, model.timeline.duration)
        is_counted = uses_counts(model, model.observations[members[0]])
        starts = np.maximum(interval.starts(ends), 0) if is_counted else ends
        return cls(wholes, starts, ends)

    def new_shares(self, paths: int) -> Floats:
        """An array (paths, rows, wholes, labels) for `fill`. If it would be large, it has fewer paths."""
        shape = len(self.ends), len(self.wholes), len(self.wholes[0].members)
        return np.empty((min(paths, max(MAX_SHARES // math.prod(shape), FEWEST_PATHS)), *shape))

    def fill(self, shares: Floats, paths: Paths) -> None:
        """Put in the expected shares of a block of paths."""
        kept = min(len(paths), len(shares) - paths.first)
        for numbers in split(kept, PATHS_AT_ONCE):
            block = paths.of_block(numbers)
            variables, shape = block.over(self.starts, self.ends), (len(block), len(self.ends))
            for at, whole in enumerate(self.wholes):
                members = [paths.model.observations[name] for name in whole.members]
                shares[paths.first + numbers.start :][: len(block), :, at] = observe_whole(
                    members, variables, shape, None, None
                )


def compared_labels(
    model: Model, dataset: Dataset, rows: ShareRows, shares: Floats, draws: Floats
) -> Iterator[tuple[dict[str, str], str, dict[str, Any]]]:
    """For each label: those of any other dimensions, its own, and its estimates.

    All strata together come first. There each counts in proportion to its sequences.
    """
    last = int(np.searchsorted(rows.ends, dataset.last, "right")) - 1
    if last < 1:
        raise InputError(
            "growth needs shares at two times or more.", "Give more rows.", key=("data",)
        )
    clock = model.timeline.clock((rows.starts + rows.ends) / 2)
    with np.errstate(all="ignore"):
        growth = np.log(shares[:, last] / shares[:, last - 1]) / (clock[last] - clock[last - 1])
    advantages = growth - growth[..., :1]
    sizes = np.array(
        [sum(np.nansum(dataset.series[name]) for name in whole.members) for whole in rows.wholes]
    )
    weights, across = sizes / sizes.sum(), rows.wholes[0].across
    groups: list[tuple[dict[str, str], Floats, Floats]] = [
        ({}, np.einsum("prwl,w->prl", shares, weights), np.einsum("pwl,w->pl", advantages, weights))
    ]
    for at, whole in enumerate(rows.wholes if len(rows.wholes) > 1 else ()):
        labels = model.strata.labels(whole.members[0])
        del labels[across.name]
        groups.append((labels, shares[:, :, at], advantages[:, at]))
    generation = generation_times(model, draws[: len(shares)])
    for labels, by_row, advantage in groups:
        for column, label in enumerate(across.labels):
            share = by_row[..., column]
            yield (
                labels,
                label,
                {
                    "growth_advantage": interval_of(advantage[:, column]),
                    "R_ratio": interval_of(np.exp(advantage[:, column] * generation)),
                    **takeover_estimates(
                        first_crossing(share, clock), (share[:, 0] > 0.5).astype(float)
                    ),
                    "share": interval_of(share[:, last]),
                },
            )


def generation_times(model: Model, draws: Floats) -> Floats:
    """The model's generation time for each draw, or NaN if it has none."""
    if GENERATION_TIME not in model.constants:
        return np.full(1, np.nan)
    variables = Variables(dict(zip(model.estimated_names, draws.T, strict=True)))
    return np.atleast_1d(evaluate(model.constants[GENERATION_TIME], variables))

"""The log likelihood of observed series, given the state at their times."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Matrix
from epi_cli.compiler.formulas import (
    Formulas,
    clear,
    compile_formulas,
    evaluate_formulas,
)
from epi_cli.compiler.layout import Layout
from epi_cli.compiler.lowering import lower
from epi_cli.data.dataset import Dataset
from epi_cli.jit import helper
from epi_cli.likelihoods.parts.distributions import (
    Distributions,
    compile_distributions,
    log_probability_between,
)
from epi_cli.model.distribution import Distribution


class Observed(NamedTuple):
    """The data by row and series. A value lies from `low` to `high`, which are NaN if it is missing."""

    low: Matrix
    high: Matrix

    @classmethod
    def of(cls, dataset: Dataset, names: Iterable[str]) -> "Observed":
        own = [dataset.aligned[name] for name in names]
        return cls(
            np.column_stack([each.low for each in own]),
            np.column_stack([each.high for each in own]),
        )

    @property
    def is_censored(self) -> list[bool]:
        """For each series, whether any of its values is a range."""
        return list(np.any(self.low < self.high, axis=0))


class Scoring(NamedTuple):
    """The observed series and their distributions, ready for `score`."""

    arguments: Formulas
    """Every distribution's arguments, side by side, for each row."""
    distributions: Distributions
    low: Matrix
    high: Matrix
    """The ends of each observed value's range, by row and series."""


def compile_scoring(
    distributions: Sequence[Distribution],
    observed: Observed,
    times: Floats,
    columns: list[str],
    layout: Layout,
) -> Scoring:
    """The scoring of `observed`, with one of `distributions` for each of its series.

    `columns` names what the distributions depend on, apart from the time and the unknowns. Before
    each call of `score`, the caller puts those into `arguments.rows[:, 1:]`, in this order.
    """
    trees = [tree for distribution in distributions for tree in distribution.arguments]
    return Scoring(
        arguments=compile_formulas(lower(trees, ["t", *columns], layout), times),
        distributions=compile_distributions(distributions, observed.is_censored),
        low=observed.low,
        high=observed.high,
    )


@helper
def score(scoring: Scoring, values: Floats, pointwise: Matrix) -> float:
    """The sum of the observed values' log densities. Each term goes to `pointwise` (rows, series).

    The derivatives by the distributions' arguments are left in `scoring.arguments.out_bar`, from where
    `pull_back_formulas` takes them on.
    """
    arguments, distributions, low, high = scoring
    evaluate_formulas(arguments, values)
    clear(arguments.out_bar)
    total, first = 0.0, 0
    for distribution in range(low.shape[1]):
        for row in range(len(low)):
            if not math.isnan(low[row, distribution]):
                term = log_probability_between(
                    distributions,
                    distribution,
                    low[row, distribution],
                    high[row, distribution],
                    arguments.out[row, first:],
                )
                pointwise[row, distribution] = term if term < math.inf else -math.inf
                total += pointwise[row, distribution]
                for index in range(distributions.arity[distribution]):
                    arguments.out_bar[row, first + index] = distributions.gradient[index + 1]
        first += distributions.arity[distribution]
    return total

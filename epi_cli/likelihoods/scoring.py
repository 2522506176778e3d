"""The log likelihood of observed series, given the state at their times."""

import math
from collections.abc import Mapping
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
from epi_cli.likelihoods.distributions import Distributions, compile_distributions, log_probability
from epi_cli.model.distribution import Distribution


class Scoring(NamedTuple):
    arguments: Formulas
    """Every distribution's arguments, side by side, for each row."""
    distributions: Distributions
    observed: Matrix


def compile_scoring(
    distributions: Mapping[str, Distribution], dataset: Dataset, columns: list[str], layout: Layout
) -> Scoring:
    """`columns` are what the distributions depend on, in the order in which the caller gives them."""
    trees = [tree for distribution in distributions.values() for tree in distribution.arguments]
    return Scoring(
        compile_formulas(lower(trees, ["t", *columns], layout), dataset.times),
        compile_distributions(list(distributions.values())),
        np.column_stack([dataset.series[name] for name in distributions]),
    )


@helper
def score(scoring: Scoring, values: Floats, pointwise: Matrix) -> float:
    """The total. It leaves the derivatives by the distributions' arguments in `arguments.out_bar`."""
    arguments, distributions, observed = scoring
    evaluate_formulas(arguments, values)
    clear(arguments.out_bar)
    total, first = 0.0, 0
    for distribution in range(observed.shape[1]):
        for row in range(len(observed)):
            if not math.isnan(observed[row, distribution]):
                term = log_probability(
                    distributions,
                    distribution,
                    observed[row, distribution],
                    arguments.out[row, first:],
                )
                pointwise[row, distribution] = term if term < math.inf else -math.inf
                total += pointwise[row, distribution]
                for index in range(distributions.arity[distribution]):
                    arguments.out_bar[row, first + index] = distributions.gradient[index + 1]
        first += distributions.arity[distribution]
    return total

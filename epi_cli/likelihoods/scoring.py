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
from epi_cli.likelihoods.laws import Laws, compile_laws, log_law
from epi_cli.model.law import Law


class Scoring(NamedTuple):
    arguments: Formulas
    """Every law's arguments, side by side, for each row."""
    laws: Laws
    observed: Matrix


def compile_scoring(
    laws: Mapping[str, Law], dataset: Dataset, columns: list[str], layout: Layout
) -> Scoring:
    """`columns` are what the laws depend on, in the order in which the caller will supply them."""
    trees = [tree for law in laws.values() for tree in law.arguments]
    return Scoring(
        compile_formulas(lower(trees, ["t", *columns], layout), dataset.times),
        compile_laws(list(laws.values())),
        np.column_stack([dataset.series[name] for name in laws]),
    )


@helper
def score(scoring: Scoring, values: Floats, pointwise: Matrix) -> float:
    """The total. It leaves the derivatives by the laws' arguments in `arguments.out_bar`."""
    arguments, laws, observed = scoring
    evaluate_formulas(arguments, values)
    clear(arguments.out_bar)
    total, first = 0.0, 0
    for law in range(observed.shape[1]):
        for row in range(len(observed)):
            if not math.isnan(observed[row, law]):
                term = log_law(laws, law, observed[row, law], arguments.out[row, first:])
                pointwise[row, law] = term if term < math.inf else -math.inf
                total += pointwise[row, law]
                for index in range(laws.arity[law]):
                    arguments.out_bar[row, first + index] = laws.gradient[index + 1]
        first += laws.arity[law]
    return total

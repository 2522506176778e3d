"""The constants that follow from the estimated parameters, such as beta / N, in compiled code."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntVector, Vector
from epi_cli.compiler.formulas import (
    Formulas,
    compile_formulas,
    evaluate_formulas,
    pull_back_formulas,
)
from epi_cli.compiler.layout import Layout, SolvedCode
from epi_cli.compiler.lowering import lower, lower_arrays
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.spec.broadcasting import elements
from epi_cli.spec.dimensions import count_of
from epi_cli.spec.tree import Name, is_number


class Constants(NamedTuple):
    """The formulas of the computed constants, and the slot in the vector of values that each fills."""

    formulas: Formulas
    slots: IntVector
    solved: SolvedCode


def compile_constants(layout: Layout, typical: Floats) -> Constants:
    """Compile the layout's constants that depend on estimated parameters. Later slots are not covered.

    `typical` has a value for each estimated parameter.
    """
    trees = [element for tree in layout.computed for element in elements(tree, tree.dims)]
    slots = [
        first + i for tree, first in layout.computed.items() for i in range(count_of(tree.dims))
    ]
    if layout.has_dimensions:
        # Priors have a tree for each stratum, so fused code would grow with the number of strata.
        lowered = lower_arrays(trees, ["t", *layout.estimated], layout, is_fused=False)
    else:
        lowered = lower(
            trees, ["t"], layout, lambda node: isinstance(node, Name) or is_number(node)
        )
    solved = SolvedCode(0, 0, 0)
    if layout.solved:
        solved = layout.solved.compiled(layout.values(typical[None])[0])
    return Constants(
        compile_formulas(lowered, np.zeros(1)), np.array(slots, dtype=np.int64), solved
    )


@helper
def fill_constants(constants: Constants, values: Vector) -> None:
    """Compute the constants from the estimated parameters, which are the first entries of `values`."""
    rows = constants.formulas.rows
    for column in range(1, rows.shape[1]):  # A program over arrays takes the parameters as its row.
        rows[0, column] = values[column - 1]
    evaluate_formulas(constants.formulas, values)
    for index in range(len(constants.slots)):
        values[constants.slots[index]] = constants.formulas.out[0, index]
    if constants.solved.fill:
        call(constants.solved.fill, constants.solved.context, values)


@helper
def pull_back_constants(constants: Constants, values: Vector, values_bar: Vector) -> None:
    """The adjoint of `fill_constants`: pass the constants' derivatives on to the estimated parameters."""
    if constants.solved.pull_back:
        call(constants.solved.pull_back, constants.solved.context, values, values_bar)
    for index in range(len(constants.slots)):
        constants.formulas.out_bar[0, index] = values_bar[constants.slots[index]]
    pull_back_formulas(constants.formulas, values, values_bar)
    rows_bar = constants.formulas.rows_bar
    for column in range(1, rows_bar.shape[1]):
        values_bar[column - 1] += rows_bar[0, column]

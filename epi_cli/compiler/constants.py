"""The constants that follow from the unknowns, such as beta / N, in compiled code."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntVector, Vector
from epi_cli.compiler.formulas import (
    Formulas,
    compile_formulas,
    evaluate_formulas,
    pull_back_formulas,
)
from epi_cli.compiler.layout import Layout
from epi_cli.compiler.lowering import lower
from epi_cli.jit import helper
from epi_cli.spec.tree import Name, is_number


class Constants(NamedTuple):
    """The formulas of those constants, and the slot in the vector of values that each fills."""

    formulas: Formulas
    slots: IntVector


def compile_constants(layout: Layout) -> Constants:
    """Compile every constant in the layout that depends on an unknown. Later slots are not covered."""
    slots = layout.computed()
    trees = [layout.trees[slot] for slot in slots]
    lowered = lower(trees, ["t"], layout, lambda node: isinstance(node, Name) or is_number(node))
    return Constants(compile_formulas(lowered, np.zeros(1)), np.array(slots, dtype=np.int64))


@helper
def fill_constants(constants: Constants, values: Vector) -> None:
    """Compute the constants from the unknowns, which are the first entries of `values`."""
    evaluate_formulas(constants.formulas, values)
    for index in range(len(constants.slots)):
        values[constants.slots[index]] = constants.formulas.out[0, index]


@helper
def pull_back_constants(constants: Constants, values: Vector, values_bar: Vector) -> None:
    """The adjoint of `fill_constants`: pass the derivatives by the constants on to the unknowns."""
    for index in range(len(constants.slots)):
        constants.formulas.out_bar[0, index] = values_bar[constants.slots[index]]
    pull_back_formulas(constants.formulas, values, values_bar)

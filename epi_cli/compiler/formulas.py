"""Compiled formulas over a fixed list of times, for use inside other compiled code."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntVector, Matrix, Vector
from epi_cli.compiler.evaluators import Evaluator, new_evaluator
from epi_cli.compiler.lowering import Lowered
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper


class Formulas(NamedTuple):
    """Expressions with the arrays that they are evaluated on, one row for each time.

    The caller fills `rows` after its time column, calls `evaluate_formulas` and reads `out`. For
    derivatives it fills `out_bar`, calls `pull_back_formulas` and reads `rows_bar`. A name that ends in
    `_bar` is an *adjoint*: the derivative of the final result by the array of that name.
    """

    evaluator: Evaluator
    slots: IntMatrix
    """(pieces, constants): where in the vector of values each constant is, in each piece of time."""
    bounds: IntVector
    """(pieces + 1,): the first row of each piece, and one past the last row."""
    rows: Matrix
    """(times, 1 + inputs): the time, and whatever else the expressions vary with."""
    rows_bar: Matrix
    out: Matrix
    """(times, expressions)."""
    out_bar: Matrix


def compile_formulas(lowered: Lowered, times: Floats) -> Formulas:
    rows = np.zeros((len(times), lowered.width))
    rows[:, 0] = times
    out = np.zeros((len(times), len(lowered.trees)))
    return Formulas(
        evaluator=new_evaluator(lowered, has_adjoint=True),
        slots=lowered.slots,
        bounds=lowered.bounds(times),
        rows=rows,
        rows_bar=np.zeros_like(rows),
        out=out,
        out_bar=np.zeros_like(out),
    )


@helper
def clear(matrix: Matrix) -> None:
    """Set every entry to 0. Slice assignment would make numba compile much more code."""
    flat = matrix.flat
    for index in range(matrix.size):
        flat[index] = 0.0


@helper
def evaluate_formulas(formulas: Formulas, values: Vector) -> None:
    """Fill `out` from `rows` and the vector of values, one piece of time after another."""
    for piece in range(len(formulas.slots)):
        first = formulas.bounds[piece]
        count = formulas.bounds[piece + 1] - first
        rows, out = formulas.rows[first:], formulas.out[first:]
        evaluate, _, context = formulas.evaluator
        call(evaluate, count, rows, out, values, formulas.slots[piece], context)


@helper
def pull_back_formulas(formulas: Formulas, values: Vector, values_bar: Vector) -> None:
    """Reverse-mode differentiation of `evaluate_formulas`, given `out_bar`.

    It sets rows_bar = out_bar @ d(out)/d(rows), and adds the same for the values to `values_bar`.
    """
    clear(formulas.rows_bar)
    for piece in range(len(formulas.slots)):
        first = formulas.bounds[piece]
        call(
            formulas.evaluator.pull_back,
            formulas.bounds[piece + 1] - first,
            formulas.rows[first:],
            formulas.out_bar[first:],
            formulas.rows_bar[first:],
            values,
            formulas.slots[piece],
            values_bar,
            formulas.evaluator.context,
        )

"""Compiled formulas over a fixed list of times, for use inside other compiled code."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntVector, Matrix, Vector
from epi_cli.compiler.generate import evaluator, evaluator_adjoint
from epi_cli.compiler.lowering import Lowered
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper


class Formulas(NamedTuple):
    """The caller fills `rows` after the time column, and reads `out`; `_bar`s go the other way."""

    evaluate: int
    pull_back: int
    slots: IntMatrix
    bounds: IntVector
    rows: Matrix
    rows_bar: Matrix
    out: Matrix
    out_bar: Matrix


def compile_formulas(lowered: Lowered, times: Floats) -> Formulas:
    rows = np.zeros((len(times), lowered.width))
    rows[:, 0] = times
    out = np.zeros((len(times), len(lowered.trees)))
    return Formulas(
        evaluator(lowered),
        evaluator_adjoint(lowered),
        lowered.slots,
        lowered.bounds(times),
        rows,
        np.zeros_like(rows),
        out,
        np.zeros_like(out),
    )


@helper
def clear(matrix: Matrix) -> None:
    flat = matrix.flat
    for index in range(matrix.size):
        flat[index] = 0.0


@helper
def evaluate_formulas(formulas: Formulas, values: Vector) -> None:
    for piece in range(len(formulas.slots)):
        first = formulas.bounds[piece]
        count = formulas.bounds[piece + 1] - first
        rows, out = formulas.rows[first:], formulas.out[first:]
        call(formulas.evaluate, count, rows, out, values, formulas.slots[piece])


@helper
def pull_back_formulas(formulas: Formulas, values: Vector, values_bar: Vector) -> None:
    """Set `rows_bar`, and add to `values_bar`."""
    clear(formulas.rows_bar)
    for piece in range(len(formulas.slots)):
        first = formulas.bounds[piece]
        call(
            formulas.pull_back,
            formulas.bounds[piece + 1] - first,
            formulas.rows[first:],
            formulas.out_bar[first:],
            formulas.rows_bar[first:],
            values,
            formulas.slots[piece],
            values_bar,
        )

"""Fitted values along the ODE's solution, with their exact Jacobian, for least squares and control."""

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epi_cli.arrays import Floats, IntMatrix, Matrix, Vector
from epi_cli.compiler.constants import (
    Constants,
    compile_constants,
    fill_constants,
    pull_back_constants,
)
from epi_cli.compiler.formulas import clear, evaluate_formulas
from epi_cli.compiler.native import kernel
from epi_cli.compiler.pointers import Packed, unpack
from epi_cli.likelihoods.likelihood import Binding
from epi_cli.likelihoods.trajectory import Record, pull_back, solve
from epi_cli.solvers.system import System


class _Record(NamedTuple):
    trajectory: Record
    constants: Constants
    values: Vector
    values_bar: Vector


class FittedValues:
    """The first argument of each distribution under `observe`, at each observed value.

    That is its mean, or a lognormal's `meanlog`. The values are in order of series and then of row,
    which `series` and `rows` give. The binding must be of the trajectory likelihood. Each thread
    needs its own copy.
    """

    def __init__(self, record: _Record) -> None:
        self._packed = Packed(record)
        scoring = record.trajectory.scoring
        self.series, self.rows = np.nonzero(~np.isnan(scoring.low.T))
        self.observed: Floats = scoring.low[self.rows, self.series]
        columns = np.cumsum(scoring.distributions.arity) - scoring.distributions.arity
        self._cells = np.column_stack([self.rows, columns[self.series]])

    @classmethod
    def of(cls, system: System, binding: Binding) -> "FittedValues":
        ones = np.ones(len(system.model.estimated))
        trajectory, constants = binding.compile(), compile_constants(system.layout, ones)
        values = system.layout.values(ones[None])[0]
        return cls(
            _Record(
                trajectory=trajectory,
                constants=constants,
                values=values,
                values_bar=np.zeros_like(values),
            )
        )

    def copy(self) -> "FittedValues":
        return FittedValues(copy.deepcopy(self._packed.record))

    def at(self, parameters: Floats, which: NDArray[np.bool_] | slice = slice(None)) -> Floats:
        """The fitted values that `which` picks. They are all NaN where the ODE cannot be solved."""
        return self._evaluate(parameters, which, 0)[0]

    def jacobian(
        self, parameters: Floats, which: NDArray[np.bool_] | slice = slice(None)
    ) -> Floats:
        """The derivatives (values, parameters). Each value costs an adjoint pass back from its row."""
        return self._evaluate(parameters, which, len(parameters))[1]

    def _evaluate(
        self, parameters: Floats, which: NDArray[np.bool_] | slice, width: int
    ) -> tuple[Floats, Floats]:
        cells = np.ascontiguousarray(self._cells[which])
        self._packed.record.values[: len(parameters)] = parameters
        out, jacobian = np.full(len(cells), np.nan), np.zeros((len(cells), width))
        _evaluate(self._packed.address, cells, out, jacobian)
        return out, jacobian


@kernel
def _evaluate(context: int, cells: IntMatrix, out: Vector, jacobian: Matrix) -> None:
    """Fill `out` (values,), and `jacobian` (values, parameters) if it has any columns.

    Each row of `cells` is a row of the data and a column of the distributions' arguments.
    """
    trajectory, constants, values, values_bar = unpack(context, _Record)
    arguments = trajectory.scoring.arguments
    fill_constants(constants, values)
    last = 0
    for cell in range(len(cells)):
        last = max(last, cells[cell, 0])
    if not solve(trajectory, values, last):
        return
    evaluate_formulas(arguments, values)
    for cell in range(len(cells)):
        row, column = cells[cell, 0], cells[cell, 1]
        out[cell] = arguments.out[row, column]
        if jacobian.shape[1]:
            clear(arguments.out_bar)
            arguments.out_bar[row, column] = 1.0
            for slot in range(len(values_bar)):
                values_bar[slot] = 0.0
            pull_back(trajectory, values, values_bar, row)
            pull_back_constants(constants, values, values_bar)
            for slot in range(jacobian.shape[1]):
                jacobian[cell, slot] = values_bar[slot]

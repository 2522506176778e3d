"""The sparse Jacobian of the rates, and the matrix that an implicit step solves with.

With the rates a(x) at a point x, whose first column is the time, A is da/dx. With the stoichiometry V,
the matrix is M = I / h - V' A. Columns of A that share no row get one *colour*, and one tangent of the
rates gives them all (Curtis, Powell and Reid 1974).
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, IntVector, Matrix, Vector
from epi_cli.compiler.evaluators import Evaluator, new_evaluator
from epi_cli.compiler.layout import Layout
from epi_cli.compiler.lowering import Lowered, lower, lower_arrays
from epi_cli.compiler.pointers import call
from epi_cli.compiler.tangents import direction_of, inputs_read, tangents
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.model.structure import Model
from epi_cli.solvers.implicit.sparse_lu import Pattern, analyse, cells_of, factor

MAX_STATES = 10_000
MAX_ENTRIES = 20_000_000


class Jacobian(NamedTuple):
    """One thread's."""

    rates: Evaluator
    tangents: Evaluator
    """Its rows are a point and then a direction."""
    first_tangent_slot: int
    """Where the tangents' constants begin in a row of `JacobianPlan.slots`, after the rates'."""
    sources: IntVector
    """(transitions,): each one's source as a column of a point; 0 stands for none."""
    targets: IntVector
    rows: IntVector
    """(entries,): the transition of each entry of A."""
    columns: IntVector
    colours: IntVector
    source_cells: IntVector
    """(entries,): the cell of M that each is added to."""
    target_cells: IntVector
    """(entries,): the cell that it is taken from."""
    seeds: Matrix
    """(colours, 2 * columns): the point, and a direction of 1 in each column of that colour."""
    compressed: Matrix
    """(colours, transitions): the tangents for those."""
    pattern: Pattern


class JacobianPlan:
    """What all threads share. Making it compiles nothing, and adds slots to the layout."""

    def __init__(
        self, model: Model, layout: Layout, rates: Lowered, ends: tuple[Integers, Integers]
    ):
        """`ends` are the transitions' sources and targets, as columns of a point."""
        inputs = ("t", *model.states)
        read = inputs_read(model.rates, inputs)
        if len(inputs) > MAX_STATES or sum(bits.bit_count() for bits in read) > MAX_ENTRIES:
            raise InputError(
                "the compartments are too many, and too closely linked, for an implicit solver or an "
                "endemic state.",
                "Use fewer strata; or rk4, from a start long before the data.",
                key=("solver",),
            )
        trees, names = tangents(model.rates, inputs), (*inputs, *map(direction_of, inputs))
        if model.strata:
            lowered = lower_arrays(trees, names, layout, clocks=("t", direction_of("t")))
        else:
            lowered = lower(trees, names, layout)
        self.rates, self.tangents, self.ends = rates, lowered.on_pieces_of(rates), ends
        self.slots = np.ascontiguousarray(np.hstack([rates.slots, self.tangents.slots]))
        by_row = [_positions(bits) for bits in read]
        self.rows = np.repeat(np.arange(len(read)), list(map(len, by_row)))
        self.columns = np.concatenate(by_row)
        self.colours = _colours(read, self.rows, self.columns, len(inputs))
        is_entry = np.zeros((len(inputs), len(inputs)), dtype=bool)
        for end in ends:
            is_entry[end[self.rows], self.columns] = True
        self.pattern = analyse(is_entry)

    def new(self, has_adjoint: bool) -> Jacobian:
        (sources, targets), pattern, width = self.ends, self.pattern, self.rates.width
        seeds = np.zeros((self.colours.max() + 1, 2 * width))
        seeds[self.colours[self.columns], width + self.columns] = 1.0
        return Jacobian(
            rates=new_evaluator(self.rates, has_adjoint=has_adjoint),
            tangents=new_evaluator(self.tangents, has_adjoint=has_adjoint),
            first_tangent_slot=self.rates.slots.shape[1],
            sources=sources,
            targets=targets,
            rows=self.rows,
            columns=self.columns,
            colours=self.colours[self.columns],
            source_cells=cells_of(pattern, sources[self.rows], self.columns),
            target_cells=cells_of(pattern, targets[self.rows], self.columns),
            seeds=seeds,
            compressed=np.zeros((len(seeds), len(sources))),
            pattern=pattern._replace(row=np.zeros(width)),
        )

    @property
    def cell_count(self) -> int:
        """The cells that M and its factors take, with the spare one."""
        return len(self.pattern.columns) + 1


def _positions(bits: int) -> Integers:
    digits = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(digits, bitorder="little"))


def _colours(read: list[int], rows: Integers, columns: Integers, width: int) -> Integers:
    """A colour for each column, greedily, such that no row reads two of one colour."""
    neighbours = [0] * width
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        neighbours[column] |= read[row]
    colours, members = np.zeros(width, np.int64), [0]
    for column in range(width):
        colour = next(at for at, bits in enumerate([*members, 0]) if not bits & neighbours[column])
        members += [0] * (colour == len(members))
        members[colour] |= 1 << column
        colours[column] = colour
    return colours


@helper
def fill_slopes(
    jacobian: Jacobian, point: Floats, values: Floats, tangent_slots: Integers, slopes: Vector
) -> None:
    """Fill `slopes` (entries,) with A at a point."""
    seeds, compressed = jacobian.seeds, jacobian.compressed
    for colour in range(len(seeds)):
        for column in range(seeds.shape[1] // 2):
            seeds[colour, column] = point[column]
    evaluate, _, context = jacobian.tangents
    call(evaluate, len(seeds), seeds, compressed, values, tangent_slots, context)
    for entry in range(len(slopes)):
        slopes[entry] = compressed[jacobian.colours[entry], jacobian.rows[entry]]


@helper
def factor_matrix(jacobian: Jacobian, slopes: Vector, length: float, cells: Vector) -> bool:
    """Fill `cells` with the factors of M for h = `length`. Return whether its determinant is above 0."""
    for cell in range(len(cells)):
        cells[cell] = 0.0
    for cell in jacobian.pattern.diagonals:
        cells[cell] = 1.0 / length
    for entry in range(len(slopes)):
        cells[jacobian.source_cells[entry]] += slopes[entry]
        cells[jacobian.target_cells[entry]] -= slopes[entry]
    return factor(jacobian.pattern, cells)


@helper
def fill_drift(jacobian: Jacobian, rates: Vector, drift: Vector) -> None:
    """Fill `drift` (columns,) with V' rates. Its column 0 is left with no meaning."""
    for column in range(len(drift)):
        drift[column] = 0.0
    for transition in range(len(rates)):
        drift[jacobian.sources[transition]] -= rates[transition]
        drift[jacobian.targets[transition]] += rates[transition]

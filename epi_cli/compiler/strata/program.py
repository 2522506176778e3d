"""A *program*: a short list of steps over whole arrays.

A program works in two stretches of memory. `fixed` holds the constants, repeated to the shapes in which
they are used. The *frame* holds the row's columns and all that is computed from them. A *cell* is a place
in one of them: c for frame[c], and ~c for fixed[c]. Each array is padded to whole lanes. A product
reads lanes from any cell, so both stretches end with one more set.
"""

from dataclasses import dataclass, field

from epi_cli.arrays import Floats, Integers
from epi_cli.spec.tree import Node


@dataclass(frozen=True, kw_only=True)
class Step:
    size: int
    """The number of values in each array that it makes."""
    is_active: bool
    """Whether any value depends on the state or on an estimated parameter, and so has an adjoint."""


@dataclass(frozen=True)
class Operand:
    name: str
    cell: int
    is_single: bool
    is_active: bool
    is_first_write: bool = False
    """Whether, going backwards, nothing has added to its adjoint yet."""


@dataclass(frozen=True, kw_only=True)
class Loop(Step):
    """Some results, each computed from the operands in the same stratum."""

    operands: list[Operand]
    results: dict[Operand, Node]
    """Their trees are in terms of the operands' names."""
    is_single: bool
    """Whether it has no dimensions, and so needs no lanes."""


@dataclass(frozen=True, kw_only=True)
class WeightedSums(Step):
    """frame[cell + i] = sum(weights[j] * source[j]), for j from starts[i] up to starts[i + 1]."""

    cell: int
    starts: Integers
    sources: Integers
    weights: Floats


@dataclass(frozen=True, kw_only=True)
class Product(Step):
    """result[o, a, i] = sum(matrix[a, b] * array[o, b, i]) over b. The fields are first cells."""

    cell: int
    matrix: int
    transposed: int
    """The matrix's transpose, which is there only if the last axis has length 1."""
    array: int
    shape: tuple[int, int, int]
    is_matrix_active: bool
    is_first_write: bool = False
    """As for an `Operand`, of the array."""


@dataclass(frozen=True)
class Load:
    """fixed[first + i] = values[the constant's slot + offsets[i]]."""

    constant: int
    first: int
    offsets: Integers
    is_active: bool


@dataclass(eq=False)
class Program:
    steps: list[Step] = field(default_factory=list)
    constants: list[Node] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    inputs: list[int] = field(default_factory=list)
    """Each column's cell. They come first in the frame, a family at a time."""
    outputs: list[int] = field(default_factory=list)
    """Each tree's cell, which is in the frame."""
    blocks: dict[int, int] = field(default_factory=dict)
    """The first cell and the padded length of each array in the frame."""
    cleared: list[int] = field(default_factory=list)
    """The blocks whose adjoints must start from 0, apart from those of the outputs."""
    frame_size: int = 0
    fixed_size: int = 0

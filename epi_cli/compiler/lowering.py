"""Separating what an expression is from the numbers in it.

Each largest part that depends on neither time nor state becomes a constant c0, c1, ... read from a
slot at run time. What is left is the structure, and only that is compiled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.compiler.layout import Layout
from epi_cli.compiler.strata.planning import plan_program
from epi_cli.compiler.strata.program import Program
from epi_cli.spec.broadcasting import spread
from epi_cli.spec.tree import Name, Node, Piecewise, is_number, rewriter, walk


@dataclass(frozen=True)
class Lowered:
    """Expressions with their numbers taken out, ready for code generation.

    A constant may change at set times, as a time-varying parameter may. Those *breaks* cut time into
    *pieces*, within which every constant has one slot.
    """

    trees: tuple[Node, ...]
    """The expressions, in terms of the columns x0, x1, ... of a row, and the constants."""
    width: int
    """The number of columns in a row."""
    active: tuple[bool, ...]
    """Whether each constant depends on an estimated parameter, and so needs a derivative."""
    breaks: Floats
    """The times at which some constant moves to another slot."""
    slots: Integers
    """The first slot of each constant (a column) in each piece between breaks (a row)."""
    program: Program | None = None
    """With dimensions, how the arrays are computed. The trees are then as they were given."""

    def piece_at(self, times: Floats) -> Integers:
        """The number of the piece that holds at each time.

        A break belongs to the piece that it begins.
        """
        return np.searchsorted(self.breaks, times, "right").astype(np.int64)

    def on_pieces_of(self, other: "Lowered") -> "Lowered":
        """These expressions with slots for the pieces of `other`, which has all their breaks."""
        pieces = self.piece_at(np.append(-np.inf, other.breaks))
        return replace(self, breaks=other.breaks, slots=self.slots[pieces])

    def bounds(self, times: Floats) -> Integers:
        """Where each piece begins among rising times, and where the last one ends."""
        return np.searchsorted(self.piece_at(times), np.arange(len(self.slots) + 1)).astype(
            np.int64
        )


def lower(
    trees: Sequence[Node],
    columns: Sequence[str],
    layout: Layout,
    is_constant: Callable[[Node], bool] | None = None,
) -> Lowered:
    """Lower trees that vary with the named columns. `is_constant` overrides what is hoisted."""
    if layout.has_dimensions:
        return lower_arrays(trees, columns, layout)
    position = {name: index for index, name in enumerate(columns)}
    constants: list[Node] = []

    def is_invariant(node: Node) -> bool:
        return not any(
            isinstance(part, Piecewise) or (isinstance(part, Name) and part.name in position)
            for part in walk(node)
        )

    def substitute(node: Node) -> Node | None:
        if isinstance(node, Name) and node.name in position:
            return Name(f"x{position[node.name]}")
        if isinstance(node, Piecewise) or (is_constant or is_invariant)(node):
            constants.append(node)
            return Name(f"c{len(constants) - 1}")
        return None

    lowered = tuple(map(rewriter(substitute), trees))
    return _with_slots(lowered, len(columns), constants, layout)


def lower_arrays(
    trees: Sequence[Node],
    columns: Sequence[str],
    layout: Layout,
    *,
    clocks: Sequence[str] = ("t",),
    is_fused: bool = True,
) -> Lowered:
    """Lower the trees of a model with dimensions. The options are those of `plan_program`."""
    program = plan_program(trees, columns, clocks, is_fused)
    lowered = _with_slots(tuple(trees), len(columns), program.constants, layout)
    return replace(lowered, program=program)


def _with_slots(
    trees: tuple[Node, ...], width: int, constants: list[Node], layout: Layout
) -> Lowered:
    pieces = [node if isinstance(node, Piecewise) else Piecewise((), (node,)) for node in constants]
    breaks = np.unique([time for node in pieces for time in node.breaks]).astype(np.float64)
    starts = np.concatenate([[-np.inf], breaks])
    slots = np.zeros((len(starts), len(pieces)), dtype=np.int64)
    for column, node in enumerate(pieces):
        options = np.array([layout.slot(spread(option, node.dims)) for option in node.arguments])
        slots[:, column] = options[np.searchsorted(node.breaks, starts, "right")]
    active = tuple(not all(map(is_number, node.arguments)) for node in pieces)
    return Lowered(trees=trees, width=width, active=active, breaks=breaks, slots=slots)

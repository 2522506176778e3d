"""Sparing a backward pass the clearing of its frame, which would take a tenth of its time.

Most adjoints are first touched by a step that writes all of them. That step sets them, and does not add.
"""

from dataclasses import replace

import numpy as np

from epi_cli.arrays import Integers
from epi_cli.compiler.strata.program import Loop, Product, Program, WeightedSums


def mark_first_writes(program: Program) -> None:
    """Set `is_first_write` in the program's steps, and list the blocks that are left to be cleared."""
    firsts = np.array(list(program.blocks))

    def blocks_of(cells: Integers | list[int]) -> set[int]:
        in_frame = np.asarray(cells, np.int64)[np.asarray(cells) >= 0]
        return set(firsts[np.searchsorted(firsts, in_frame, "right") - 1].tolist())

    touched, written = blocks_of(program.outputs), blocks_of(program.outputs)

    def is_first(cell: int, is_whole: bool) -> bool:
        found = is_whole and cell >= 0 and cell not in touched
        touched.update(blocks_of([cell]))
        written.update([cell] if found else [])
        return found

    for index, step in reversed(list(enumerate(program.steps))):
        if not step.is_active:
            continue
        if isinstance(step, WeightedSums):
            touched |= blocks_of(step.sources)
        elif isinstance(step, Product):
            program.steps[index] = replace(step, is_first_write=is_first(step.array, True))
            touched |= blocks_of([step.matrix])
        elif isinstance(step, Loop):
            operands = [
                replace(
                    operand,
                    is_first_write=operand.is_active
                    and is_first(operand.cell, not operand.is_single),
                )
                for operand in step.operands
            ]
            program.steps[index] = replace(step, operands=operands)
    program.cleared = sorted((touched | _with_adjoints(program)) - written)


def _with_adjoints(program: Program) -> set[int]:
    """The blocks whose adjoints are read: those of the columns, and of the active steps' results."""
    cells = set(program.inputs) & program.blocks.keys()
    for step in program.steps:
        if isinstance(step, Loop):
            cells |= {result.cell for result in step.results if result.is_active}
        elif isinstance(step, WeightedSums | Product) and step.is_active:
            cells.add(step.cell)
    return cells

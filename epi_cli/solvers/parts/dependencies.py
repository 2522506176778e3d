"""Which values of a program must be computed again when one compartment changes."""

from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import Integers, IntMatrix, IntVector
from epi_cli.compiler.strata.program import Loop, Product, Program, Step, WeightedSums

WHOLE_PASS_SHARE = 1 / 32
"""One value alone costs as much as a few dozen do in a pass over whole arrays."""


class Dependencies(NamedTuple):
    """For each column of a point, its *tasks* and the outputs that they change."""

    is_global: IntVector
    """(columns,): whether so much depends on it that the whole program is quicker. It then has none."""
    task_starts: IntVector
    """(columns + 1,): where each column's rows of `tasks` begin."""
    tasks: IntMatrix
    """A step and the number of one of its values, in the order of the steps."""
    change_starts: IntVector
    changes: IntVector
    """The transitions whose outputs change, or whose source it is."""


def find_dependencies(program: Program, sources: Integers, columns: int) -> Dependencies:
    """Follow the first `columns` through the steps. `sources` gives each transition's own column.

    The program's outputs are one or more lists with an entry for each transition.
    """
    from scipy import sparse

    cells = program.frame_size
    budget = WHOLE_PASS_SHARE * cells
    # reach[column, cell] says that the cell depends on the column.
    reach = _incidence(np.arange(columns), np.array(program.inputs[:columns]), (columns, cells))
    is_global, costs = np.arange(columns) == 0, np.zeros(columns)
    tasks = [sparse.csr_array((columns, 0), dtype=bool)]
    for step in program.steps:
        if isinstance(step, Product):  # Before it multiplies what must be held.
            read = reach[:, step.array : step.array + step.size].sum(axis=1)
            is_global |= costs + read * step.shape[1] > budget
        reach = sparse.csr_array(sparse.diags_array(~is_global, dtype=bool) @ reach)
        values, results = _values_reached(reach, step)
        costs += values.sum(axis=1)
        is_global |= costs > budget
        tasks.append(values)
        for first in results:
            made = np.arange(step.size)
            reach = reach + values @ _incidence(made, first + made, (step.size, cells))
    count = len(sources)
    transitions = np.arange(len(program.outputs)) % count
    changed = reach @ _incidence(np.array(program.outputs), transitions, (cells, count))
    changed = changed + _incidence(sources, np.arange(count), (columns, count))
    is_local = sparse.diags_array(~is_global, dtype=bool)
    every, changed = (
        sparse.csr_array(is_local @ matrix) for matrix in (sparse.hstack(tasks), changed)
    )
    every.sort_indices()
    firsts = np.cumsum([0, *(step.size for step in program.steps)])
    steps = np.searchsorted(firsts, every.indices, "right") - 1
    return Dependencies(
        is_global=is_global.astype(np.int64),
        task_starts=every.indptr.astype(np.int64),
        tasks=np.column_stack([steps, every.indices - firsts[steps]]).astype(np.int64),
        change_starts=changed.indptr.astype(np.int64),
        changes=changed.indices.astype(np.int64),
    )


def _incidence(rows: Integers, columns: Integers, shape: tuple[int, int]) -> Any:
    from scipy import sparse

    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)


def _values_reached(reach: Any, step: Step) -> tuple[Any, list[int]]:
    """Which of a step's values depend on each column, and the first cells of its results."""
    values, shape = np.arange(step.size), (reach.shape[1], step.size)
    if isinstance(step, Loop):
        read = [
            operand.cell + values * (not operand.is_single)
            for operand in step.operands
            if operand.cell >= 0
        ]
        cells = np.concatenate([np.zeros(0, np.int64), *read])
        reads = _incidence(cells, np.tile(values, len(read)), shape)
        return reach @ reads, [result.cell for result in step.results]
    if isinstance(step, WeightedSums):
        in_frame, readers = step.sources >= 0, np.repeat(values, np.diff(step.starts))
        return reach @ _incidence(step.sources[in_frame], readers[in_frame], shape), [step.cell]
    assert isinstance(step, Product)
    # Each value reads a whole line of the array along the matrix's dimension, and a row of the matrix.
    outer, labels, inner = step.shape
    line_of, row_of = values // (labels * inner) * inner + values % inner, values // inner % labels
    lines = reach @ _incidence(step.array + values, line_of, (shape[0], outer * inner))
    reached = lines @ _incidence(line_of, values, (outer * inner, step.size))
    if step.matrix >= 0:
        entries = np.arange(labels * labels)
        rows = reach @ _incidence(step.matrix + entries, entries // labels, (shape[0], labels))
        reached = reached + rows @ _incidence(row_of, values, (labels, step.size))
    return reached, [step.cell]

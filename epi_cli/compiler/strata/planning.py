"""From trees of arrays to a program (see `program.py`).

Operations that go stratum by stratum are fused into one `Loop` for each shape, as late as possible, so
that few arrays are stored. Between loops stand the steps that read other strata. Only the loops are
generated code, and they take their cells and sizes at run time.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.compiler.lanes import WIDTH, padded
from epi_cli.compiler.strata.first_writes import mark_first_writes
from epi_cli.compiler.strata.program import Load, Loop, Operand, Product, Program, WeightedSums
from epi_cli.spec.broadcasting import taken
from epi_cli.spec.dimensions import Dims, base_name, count_of, positions
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import COMPARISONS
from epi_cli.spec.tree import (
    ArrayCall,
    Call,
    Element,
    Gather,
    Mix,
    Name,
    Node,
    Number,
    Piecewise,
    Stack,
    apply,
    bottom_up,
    is_number,
    rewriter,
)

SPARSE_SHARE = 0.1
SPARSE_FROM = 32
"""A matrix of this many rows or more, with under that share of entries, skips its zeros."""


def plan_program(
    trees: Sequence[Node], columns: Sequence[str], clocks: Sequence[str], is_fused: bool
) -> Program:
    """The program for trees of single values that vary with the named columns.

    The columns that are `clocks` need no adjoint.

    Unless it `is_fused`, each operation has a loop of its own. That is slower, but compiles nothing
    that is particular to the trees, however many they are.
    """
    return _Planner(list(trees), columns, clocks, is_fused).program


def _families_in(names: Sequence[str]) -> list[int]:
    """The lengths of the runs of names that are elements of one array."""
    return [len(list(run)) for _, run in groupby(names, base_name)]


def _is_sparse(matrix: Node) -> bool:
    is_large = count_of(matrix.dims) >= SPARSE_FROM**2
    return is_large and is_number(matrix) and bool(np.mean(evaluate(matrix) != 0) < SPARSE_SHARE)


class _Planner:
    def __init__(
        self, trees: list[Node], columns: Sequence[str], clocks: Sequence[str], is_fused: bool
    ) -> None:
        self.clocks = clocks
        self.program = program = Program()
        self.families: set[tuple[int, int]] = set()
        for length in _families_in(columns):
            first = self._allocate(length)
            program.inputs += range(first, first + length)
            self.families.add((first, length))
        self.columns = dict(zip(columns, program.inputs, strict=True))
        self.varying: set[Node] = set()
        self.active: set[Node] = set()
        self.cells: dict[Node, int] = {}
        self._loaded: dict[tuple[Node, Dims], int] = {}
        self._numbers: dict[Node, int] = {}
        self._reciprocals: dict[Node, Node] = {}
        self._spread: dict[tuple[Node, Dims], Node] = {}

        roots = self._prepared(trees)
        for group in self._schedule(roots, is_fused):
            if isinstance(group[0], ArrayCall):
                self._add_array_step(group[0])
            else:
                self._add_loop(group)
        cells = np.array([self._cell(root) for root in roots], dtype=np.int64)
        if len(constant := np.flatnonzero(cells < 0)):
            cells[constant] = self._add_copy(cells[constant], True) + np.arange(len(constant))
        program.outputs = cells.tolist()
        program.frame_size += WIDTH
        mark_first_writes(program)

    def _allocate(self, size: int) -> int:
        first = self.program.frame_size
        self.program.frame_size += padded(size)
        self.program.blocks[first] = padded(size)
        return first

    def _note(self, node: Node) -> Node:
        """Record whether a node is computed in the frame, and whether it has an adjoint."""
        arguments = node.arguments if isinstance(node, Call | Piecewise) else ()
        if isinstance(node, Name):
            if node.name in self.columns:
                self.varying.add(node)
            if node.name not in self.clocks:
                self.active.add(node)
        elif any(child in self.varying or isinstance(child, Piecewise) for child in arguments):
            self.varying.add(node)
        # A constant counts as active all the same, to be loaded again when a parameter changes.
        is_stepwise = isinstance(node, Call) and node.function in (*COMPARISONS, "floor")
        if not ((is_stepwise and node in self.varying) or self.active.isdisjoint(arguments)):
            self.active.add(node)
        return node

    def _prepared(self, trees: list[Node]) -> list[Node]:
        """The trees with every broadcast of a computed array, and every transpose, made explicit."""
        done: dict[Node, Node] = {}
        for given in bottom_up(*trees):
            node = done[given] = self._note(given)
            if node not in self.varying or not isinstance(node, Call):
                continue
            arguments = [done[child] for child in node.arguments]
            if (
                node.function == "/"
                and arguments[1] not in self.varying
                and not isinstance(arguments[1], Piecewise)
            ):
                node, arguments[1] = replace(node, function="*"), self._reciprocal(arguments[1])
            if not isinstance(node, ArrayCall):
                arguments = [self._broadcast(child, node.dims) for child in arguments]
            elif isinstance(node, Mix) and not _is_sparse(arguments[0]):
                matrix, size = arguments[0], len(node.along)
                if count_of(node.dims[node.dims.index(node.along) + 1 :]) == 1:
                    order = np.arange(size * size).reshape(size, size).T.ravel()
                    arguments.append(self._note(taken(matrix, matrix.dims, order)))
            done[given] = self._note(replace(node, arguments=tuple(arguments)))
        return [done[tree] for tree in trees]

    def _reciprocal(self, constant: Node) -> Node:
        """A constant is divided by once, and not at every stage."""
        if constant not in self._reciprocals:
            self._reciprocals[constant] = self._note(apply("/", Number(1.0), constant))
        return self._reciprocals[constant]

    def _broadcast(self, node: Node, dims: Dims) -> Node:
        """A loop reads constants in its own shape, and single values as they are if it can."""
        is_plain = not node.dims and node not in self.active
        if node.dims == dims or node not in self.varying or is_plain:
            return node
        if (node, dims) not in self._spread:
            self._spread[node, dims] = self._note(taken(node, dims, positions(node.dims, dims)))
        return self._spread[node, dims]

    def _schedule(self, roots: list[Node], is_fused: bool) -> list[list[Call]]:
        """The computed nodes in groups, in order. A group is one step.

        A node's depth is the most steps that read other strata on any way from it to a root. Within a
        depth those steps come first, then the loop of single values, and then the other loops.
        """
        nodes = [
            node for node in bottom_up(*roots) if node in self.varying and isinstance(node, Call)
        ]
        self.is_stored = set(roots)
        if not is_fused:
            self.is_stored |= set(nodes)
            return [[node] for node in nodes]
        depths: dict[Node, int] = defaultdict(int)
        for node in reversed(nodes):
            for argument in node.arguments:
                depths[argument] = max(depths[argument], depths[node] + isinstance(node, ArrayCall))

        def place(node: Node) -> tuple[int, int, Dims]:
            is_loop = not isinstance(node, ArrayCall)
            return -depths[node], is_loop, node.dims if is_loop else ()

        for node in nodes:
            self.is_stored |= {child for child in node.arguments if place(child) != place(node)}
        groups: list[list[Call]] = []
        for (_, is_loop, _), run in groupby(sorted(nodes, key=place), place):
            members = list(run)
            groups += [members] if is_loop else [[member] for member in members]
        return groups

    def _cell(self, node: Node, dims: Dims | None = None) -> int:
        """A node's first cell. A constant is loaded in the shape `dims`, or else in its own."""
        if isinstance(node, Name) and node in self.varying:
            return self.columns[node.name]
        if node in self.varying:
            return self.cells[node]
        if isinstance(node, Element) and not dims:
            return ~(~self._cell(node.arguments[0]) + node.position)
        program, dims = self.program, node.dims if dims is None else dims
        if (node, dims) not in self._loaded:
            if node not in self._numbers:
                self._numbers[node] = len(program.constants)
                program.constants.append(node)
            offsets = positions(node.dims, dims)
            first = padded(program.fixed_size) if dims else program.fixed_size
            program.loads.append(Load(self._numbers[node], first, offsets, node in self.active))
            program.fixed_size = first + (padded(len(offsets)) if dims else 1)
            self._loaded[node, dims] = ~first
        return self._loaded[node, dims]

    def _all_cells(self, node: Node) -> Integers:
        first, offsets = self._cell(node), np.arange(count_of(node.dims))
        return first + offsets if first >= 0 else ~(~first + offsets)

    def _add_sums(
        self, starts: Integers, sources: Integers, weights: Floats, is_active: bool
    ) -> int:
        cell = self._allocate(size := len(starts) - 1)
        step = WeightedSums(
            size=size,
            is_active=is_active,
            cell=cell,
            starts=starts,
            sources=sources,
            weights=weights,
        )
        self.program.steps.append(step)
        return cell

    def _add_copy(self, sources: Integers, is_active: bool) -> int:
        return self._add_sums(
            np.arange(len(sources) + 1), sources, np.ones(len(sources)), is_active
        )

    def _add_array_step(self, node: ArrayCall) -> None:
        is_active = node in self.active
        if isinstance(node, Element):
            first = self._cell(node.arguments[0])
            self.cells[node] = first + node.position if first >= 0 else ~(~first + node.position)
        elif isinstance(node, Stack):
            cells = np.array([self._cell(member) for member in node.arguments])
            is_in_place = (cells[0], len(cells)) in self.families and np.all(np.diff(cells) == 1)
            self.cells[node] = int(cells[0]) if is_in_place else self._add_copy(cells, is_active)
        elif isinstance(node, Gather):
            sources = self._all_cells(node.arguments[0])[node.sources]
            self.cells[node] = self._add_sums(
                node.starts, sources, np.ones(len(sources)), is_active
            )
        else:
            assert isinstance(node, Mix)
            self.cells[node] = self._add_mix(node)

    def _add_mix(self, node: Mix) -> int:
        matrix, array, *transposed = node.arguments
        axis, size = node.dims.index(node.along), len(node.along)
        shape = count_of(node.dims[:axis]), size, count_of(node.dims[axis + 1 :])
        if _is_sparse(matrix):
            return self._add_sparse_mix(evaluate(matrix).reshape(size, size), array, shape)
        source = self._cell(array)
        if source < 0:
            source = self._add_copy(self._all_cells(array), array in self.active)
        step = Product(
            size=count_of(node.dims),
            is_active=node in self.active,
            cell=self._allocate(count_of(node.dims)),
            matrix=self._cell(matrix),
            transposed=self._cell(transposed[0]) if transposed else 0,
            array=source,
            shape=shape,
            is_matrix_active=matrix in self.active,
        )
        self.program.steps.append(step)
        return step.cell

    def _add_sparse_mix(self, matrix: Floats, array: Node, shape: tuple[int, int, int]) -> int:
        rows, columns = np.nonzero(matrix)
        targets = np.arange(np.prod(shape)).reshape(shape)[:, rows]
        sources = self._all_cells(array).reshape(shape)[:, columns].ravel()
        weights = np.broadcast_to(matrix[rows, columns][:, None], targets.shape).ravel()
        order = np.argsort(targets.ravel(), kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(targets.ravel(), minlength=np.prod(shape))))
        return self._add_sums(starts, sources[order], weights[order], array in self.active)

    def _add_loop(self, group: list[Call]) -> None:
        dims, members = group[0].dims, set(group)
        operands: dict[object, Operand] = {}

        def as_operand(node: Node) -> Node | None:
            if node in members:
                return None
            is_single = not dims or not (node.dims or node in self.active)
            cell = self._cell(node, () if is_single else dims)
            # Equal names are one operand. Nothing else is, or the code would depend on the sizes.
            key = node.name if isinstance(node, Name) else node
            name = f"{'c' if cell < 0 else 'x'}{len(operands) + 1}"
            operands.setdefault(key, Operand(name, cell, is_single, node in self.active))
            return Name(operands[key].name)

        rewrite, results = rewriter(as_operand), dict[Operand, Node]()
        for node in group:
            if node in self.is_stored:
                tree = rewrite(node)
                self.cells[node] = self._allocate(count_of(dims))
                name = f"y{len(results) + 1}"
                results[Operand(name, self.cells[node], not dims, node in self.active)] = tree
        loop = Loop(
            size=count_of(dims),
            is_active=any(result.is_active for result in results),
            operands=list(operands.values()),
            results=results,
            is_single=not dims,
        )
        self.program.steps.append(loop)

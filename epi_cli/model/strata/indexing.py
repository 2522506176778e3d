"""The parts of an expression that speak of strata: `sum`, `mix`, selections and tests of labels."""

from collections.abc import Callable

import numpy as np

from epi_cli.data.strata.grouping import dimension_named
from epi_cli.data.strata.labels import label_key
from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.spec.broadcasting import mixed, selected, summed
from epi_cli.spec.dimensions import Dimension, Dims, count_of, dimension_names
from epi_cli.spec.functions import Function
from epi_cli.spec.parser import SELECTION
from epi_cli.spec.tree import Call, Label, Name, Node, Numbers

MAX_CELLS = 10_000_000
"""The most values that one array of an expression may have."""

ARRAY_FUNCTIONS = {
    "sum": Function(tuple(range(1, 10)), np.sum),
    "mix": Function((2,), np.matmul),
    SELECTION: Function(tuple(range(2, 10)), np.take),
}
"""For checking calls. `across_strata` replaces them before anything is evaluated."""


def across_strata(node: Node, resolve: Callable[[Node], Node], dimensions: Dims) -> Node | None:
    """The resolved tree of such a part, or None for any other node."""
    if isinstance(node, Label):
        raise InputError(
            f"the label {quoted(node.text)} cannot stand here.",
            f'Select with it, as in I["{node.text}"]; or test for it, as in age == "{node.text}".',
        )
    if not isinstance(node, Call):
        return None
    first, *others = node.arguments
    if node.function == "sum":
        return _sum(resolve(first), others, dimensions)
    if node.function == "mix":
        return _mix(resolve(first), resolve(others[0]))
    if node.function == SELECTION:
        return _selection(resolve(first), [node for node in others if isinstance(node, Label)])
    if node.function in ("==", "!="):
        for name, label in (first, others[0]), (others[0], first):
            if isinstance(name, Name) and isinstance(label, Label):
                dimension = dimension_named(name.name, dimensions)
                is_it = np.arange(len(dimension)) == position_of(label.text, dimension)
                return Numbers((dimension,), (is_it == (node.function == "==")).astype(np.float64))
    return None


def position_of(label: str, dimension: Dimension) -> int:
    keys = list(map(label_key, dimension.labels))
    if label_key(label) not in keys:
        raise InputError(
            f"{quoted(label)} is not a label of {dimension.name}.",
            suggest(label, dimension.labels, "Its labels are"),
        )
    return keys.index(label_key(label))


def _sum(array: Node, names: list[Node], dimensions: Dims) -> Node:
    over = []
    for name in names:
        if not isinstance(name, Name):
            raise InputError(
                "sum takes one expression, and then the dimensions to add up over.",
                "For example sum(I + R), or sum(I, region).",
            )
        over.append(dimension_named(name.name, dimensions))
        if over[-1] not in array.dims:
            raise InputError(
                f"what is added up has no dimension {name.name}.",
                f"It has {dimension_names(array.dims)}. Take {name.name} out of sum(...).",
            )
    return summed(array, tuple(dim for dim in array.dims if over and dim not in over))


def _mix(matrix: Node, array: Node) -> Node:
    alongs = [dim for dim in matrix.dims if dim.columns in matrix.dims]
    if len(alongs) != 1 or any(dim.is_columns for dim in array.dims):
        raise InputError(
            "mix takes a matrix, and then what is mixed.",
            "For example mix(contacts, I / N), where the input `contacts` has `matrix: age`. To mix "
            "along two dimensions, nest them: mix(travel, mix(contacts, I / N)).",
        )
    refuse_huge((*matrix.dims, *array.dims) if len(matrix.dims) > 2 else array.dims)
    return mixed(matrix, array, alongs[0])


def _selection(array: Node, labels: list[Label]) -> Node:
    dims = [dim for dim in array.dims if not dim.is_columns]
    if len(dims) < len(array.dims):
        raise InputError("a matrix cannot be selected from.", "Use it in mix(...) first.")
    chosen: dict[Dimension, int] = {}
    for label in labels:
        free = [dim for dim in dims if dim not in chosen and label.dimension in (None, dim.name)]
        if not free:
            raise InputError(
                f"there is no dimension {label.dimension or 'left'} to select {quoted(label.text)} from.",
                f"What is selected from has {dimension_names(array.dims)}.",
            )
        having = [dim for dim in free if label_key(label.text) in map(label_key, dim.labels)]
        if len(having) > 1:
            raise InputError(
                f"{quoted(label.text)} is a label of both {dimension_names(having[:2])}.",
                f'Say which, as in [{having[0].name}="{label.text}"].',
            )
        if not having:
            raise InputError(
                f"{quoted(label.text)} is not a label of {' or '.join(dim.name for dim in free)}.",
                suggest(
                    label.text, [text for dim in free for text in dim.labels], "The labels are"
                ),
            )
        chosen[having[0]] = position_of(label.text, having[0])
    return selected(array, chosen)


def refuse_huge(dims: Dims) -> None:
    if (count := count_of(tuple(set(dims)))) > MAX_CELLS:
        raise InputError(
            f"part of this has {count:,} values, and the limit is {MAX_CELLS:,}.",
            "Multiply after mixing and not before, as in `factor * mix(contacts, I / N)`.",
        )


def refuse_leftover(tree: Node, allowed: Dims, owner: str, remedy: str = "") -> None:
    """Refuse a tree that has a dimension which its `owner`, such as "the transition", does not."""
    left = [dim for dim in tree.dims if dim not in allowed]
    if any(dim.is_columns for dim in left):
        raise InputError(
            "this comes to a matrix.", "A matrix is used through mix, as in mix(contacts, I / N)."
        )
    if left:
        names = listing(dim.name for dim in left)
        raise InputError(
            f"this differs by {dimension_names(left)}, but {owner} does not.",
            f'Add it up with sum(..., {names}), or select one stratum as in ["{left[0].labels[0]}"]'
            f"{remedy}.",
        )

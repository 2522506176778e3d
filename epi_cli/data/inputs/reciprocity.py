"""What reciprocity shows of a contact matrix.

Each contact has two ends. So with N people, N[a] C[a, b] = N[b] C[b, a] if the row is the person who has
the contacts. A matrix per capita, C[a, b] / N[b], is symmetric.
"""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError


def _asymmetry(matrix: Floats) -> float:
    """The mean difference between an entry and its mirror image, as a share of their sum."""
    sums = matrix + matrix.T
    is_pair = np.triu(sums > 0, 1)
    return (
        float(np.mean(np.abs(matrix - matrix.T)[is_pair] / sums[is_pair])) if is_pair.any() else 0.0
    )


def refuse_transposed(name: str, matrix: Floats, people: Floats) -> None:
    """Refuse a matrix (labels, labels) that is far nearer to reciprocity the other way round."""
    as_read, transposed = (people[:, None] * each for each in (matrix, matrix.T))
    error, other = _asymmetry(as_read), _asymmetry(transposed)
    if error > 0.1 and other < error / (2.5 if len(matrix) > 3 else 20):
        with np.errstate(all="ignore"):
            off, left = (np.nanmax(each / each.T, initial=1.0) for each in (as_read, transposed))
        raise InputError(
            "the matrix seems transposed: two groups' counts of their contacts with each other "
            f"differ up to {off:.3g}-fold as it is read, and {left:.3g}-fold the other way round.",
            f"If its columns are those who have the contacts, set `inputs.{name}.transpose: true`. "
            "If its rows are, set it to false.",
            key=("inputs", name),
        )


def is_per_capita(name: str, matrix: Floats, people: Floats) -> bool:
    """Whether the entries are contacts with each person, by their size and by their symmetry."""
    each, everyone = matrix.sum(axis=1).mean(), (matrix @ people).mean()
    is_small = each < 0.05 < everyone
    is_symmetric = _asymmetry(matrix) < _asymmetry(people[:, None] * matrix) / 10
    if is_small != is_symmetric:
        raise InputError(
            f"a person may have {each:.3g} contacts in all, or {everyone:.3g} if the entries are "
            "for each person of a column. Finer bands are combined in one way or the other.",
            f"Set `inputs.{name}.per_capita` to false for the first, or to true for the second.",
            key=("inputs", name),
        )
    return bool(is_small)

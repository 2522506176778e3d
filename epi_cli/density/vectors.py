"""Vector arithmetic for compiled code, which may not allocate as NumPy's operators do."""

from epi_cli.arrays import Matrix, Vector
from epi_cli.jit import helper


@helper
def copy_vector(source: Vector, target: Vector) -> None:
    for index in range(len(target)):
        target[index] = source[index]


@helper
def dot(left: Vector, right: Vector) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@helper
def add_product(matrix: Matrix, vector: Vector, scale: float, target: Vector) -> None:
    """target += scale * matrix.T @ vector, for the shapes (n, m), (n,) and (m,).

    It goes a row at a time, so that the inner loop vectorises.
    """
    for row in range(len(vector)):
        weight, entries = scale * vector[row], matrix[row]
        for column in range(len(target)):
            target[column] += weight * entries[column]

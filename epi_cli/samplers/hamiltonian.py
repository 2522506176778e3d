"""Hamiltonian dynamics under a dense metric.

The metric is a factor F of the posterior's covariance, F F'. Momenta are kept in the coordinates
that F whitens, where they are standard normal and are their own velocities.
"""

from epi_cli.arrays import Matrix, Vector
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.likelihoods.density import GRADIENT
from epi_cli.samplers.sampler import Bound

# The rows of a matrix that holds a point in phase space.
POSITION, MOMENTUM, SLOPE, FORCE = range(4)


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
    """Add scale * matrix' vector to the target, a row at a time so that it vectorises."""
    for row in range(len(vector)):
        weight, entries = scale * vector[row], matrix[row]
        for column in range(len(target)):
            target[column] += weight * entries[column]


@helper
def update_force(density: Bound, factor: Matrix, point: Matrix) -> float:
    """Evaluate the density at the point's position. Return its logarithm."""
    value = call(density.address, density.context, point[POSITION], point[SLOPE], GRADIENT)
    force = point[FORCE]
    for index in range(len(force)):
        force[index] = 0.0
    add_product(factor, point[SLOPE], 1.0, force)
    return value


@helper
def leapfrog(
    density: Bound, factor: Matrix, transposed: Matrix, point: Matrix, step: float
) -> float:
    """Move the point by one step. Return the log density there."""
    momentum, force = point[MOMENTUM], point[FORCE]
    for index in range(len(momentum)):
        momentum[index] += 0.5 * step * force[index]
    add_product(transposed, momentum, step, point[POSITION])
    value = update_force(density, factor, point)
    for index in range(len(momentum)):
        momentum[index] += 0.5 * step * force[index]
    return value

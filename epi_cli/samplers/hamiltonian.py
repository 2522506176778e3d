"""Hamiltonian dynamics under a dense metric.

The metric is held as a factor F (dimension, dimension) of the inverse mass matrix, F F', which warm-up
sets to the posterior's covariance. Momenta are kept in the coordinates that F whitens, where they are
standard normal and are their own velocities.
"""

from epi_cli.arrays import Matrix
from epi_cli.compiler.pointers import call
from epi_cli.density.density import GRADIENT, BoundDensity
from epi_cli.density.vectors import add_product
from epi_cli.jit import helper

# The rows of a point in phase space: (4, dimension). The force is F' times the gradient.
POSITION, MOMENTUM, LOG_DENSITY_GRADIENT, FORCE = range(4)


@helper
def update_force(density: BoundDensity, factor: Matrix, point: Matrix) -> float:
    """Set the point's gradient and force from its position. Return the log density there."""
    value = call(
        density.address, density.context, point[POSITION], point[LOG_DENSITY_GRADIENT], GRADIENT
    )
    force = point[FORCE]
    for index in range(len(force)):
        force[index] = 0.0
    add_product(factor, point[LOG_DENSITY_GRADIENT], 1.0, force)
    return value


@helper
def leapfrog(
    density: BoundDensity, factor: Matrix, transposed: Matrix, point: Matrix, step: float
) -> float:
    """Move the point by one leapfrog step of length e. Return the log density there.

    momentum += e/2 * force;  position += e * F @ momentum;  momentum += e/2 * force
    """
    momentum, force = point[MOMENTUM], point[FORCE]
    for index in range(len(momentum)):
        momentum[index] += 0.5 * step * force[index]
    add_product(transposed, momentum, step, point[POSITION])
    value = update_force(density, factor, point)
    for index in range(len(momentum)):
        momentum[index] += 0.5 * step * force[index]
    return value

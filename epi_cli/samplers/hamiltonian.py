"""Hamiltonian dynamics.

Momenta are kept in the coordinates that the metric's factor F whitens, where they are standard normal
and are their own velocities.
"""

import math

from epi_cli.arrays import Matrix, Vector
from epi_cli.compiler.pointers import call
from epi_cli.density.density import GRADIENT, BoundDensity
from epi_cli.density.vectors import dot
from epi_cli.jit import helper
from epi_cli.samplers.metric import Metric, add_velocity, set_force

# The rows of a point in phase space: (4, dimension). The force is F' times the gradient.
POSITION, MOMENTUM, LOG_DENSITY_GRADIENT, FORCE = range(4)
MAX_BOUNCES = 1000


@helper
def update_force(density: BoundDensity, metric: Metric, point: Matrix) -> float:
    """Set the point's gradient and force from its position. Return the log density there."""
    value = call(
        density.address, density.context, point[POSITION], point[LOG_DENSITY_GRADIENT], GRADIENT
    )
    set_force(metric, point[LOG_DENSITY_GRADIENT], point[FORCE])
    return value


@helper
def _drift_between_walls(metric: Metric, momentum: Vector, step: float, position: Vector) -> bool:
    """position += step * F @ momentum, bouncing off the walls. Return False if the bounces are endless.

    At the wall of coordinate i, the momentum is mirrored in the plane whose normal is row i of F.
    """
    velocity, left = metric.velocity, 1.0
    for _ in range(MAX_BOUNCES):
        for index in range(len(velocity)):
            velocity[index] = 0.0
        add_velocity(metric, momentum, step, velocity)
        time, hit = left, -1
        for column, index in enumerate(metric.walls.coordinates):
            gap = abs(metric.walls.places[int(velocity[index] > 0.0), column] - position[index])
            if gap < time * abs(velocity[index]):
                time, hit = gap / abs(velocity[index]), index
        for index in range(len(velocity)):
            position[index] += time * velocity[index]
        if hit < 0:
            return True
        left -= time
        normal = metric.factor[hit]
        mirrored = 2.0 * dot(normal, momentum) / dot(normal, normal)
        for index in range(len(momentum)):
            momentum[index] -= mirrored * normal[index]
    return False


@helper
def leapfrog(density: BoundDensity, metric: Metric, point: Matrix, step: float) -> float:
    """Move the point by one leapfrog step of length e. Return the log density there.

    momentum += e/2 * force;  position += e * F @ momentum;  momentum += e/2 * force
    """
    momentum, force = point[MOMENTUM], point[FORCE]
    for index in range(len(momentum)):
        momentum[index] += 0.5 * step * force[index]
    if not len(metric.walls.coordinates):
        add_velocity(metric, momentum, step, point[POSITION])
    elif not _drift_between_walls(metric, momentum, step, point[POSITION]):
        return -math.inf
    value = update_force(density, metric, point)
    for index in range(len(momentum)):
        momentum[index] += 0.5 * step * force[index]
    return value

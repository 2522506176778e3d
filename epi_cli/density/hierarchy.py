"""How some coordinates' priors depend on others, as far as a sampler needs to know."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntMatrix, IntVector, Matrix, Vector


class Hierarchy(NamedTuple):
    """The *children* are the coordinates whose prior has other coordinates as its *parents*.

    A region's rate under a shared mean and sd is one, and so is a knot of a random walk. At a position
    x, a child's prior has about the location and the scale

        location + sum(location_slopes * x[parents])
        exp(log_scale + sum(log_scale_slopes * x[parents]))

    Samplers use this only to choose their coordinates, so it need not be exact.
    """

    children: IntVector
    """(children,), each after any of its parents."""
    groups: IntVector
    """(children,): a number that the elements of one parameter share."""
    parents: IntMatrix
    """(children, most parents), padded with any coordinate, whose slopes are then 0."""
    location: Vector
    location_slopes: Matrix
    log_scale: Vector
    log_scale_slopes: Matrix


NO_HIERARCHY = Hierarchy(
    children=np.zeros(0, np.int64),
    groups=np.zeros(0, np.int64),
    parents=np.zeros((0, 0), np.int64),
    location=np.zeros(0),
    location_slopes=np.zeros((0, 0)),
    log_scale=np.zeros(0),
    log_scale_slopes=np.zeros((0, 0)),
)

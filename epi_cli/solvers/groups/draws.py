"""Working space for random draws of a whole group; and normal and gamma draws."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntPointer, IntVector, Vector
from epi_cli.compiler.groups import GROUP
from epi_cli.compiler.lane_bits import STREAM_WORDS, mask, uniforms
from epi_cli.compiler.lane_math import bounded_exp, half_wave, larger, positive_log
from epi_cli.compiler.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    greater,
    less,
    load,
    repeated,
    sqrt,
    store,
    where,
)
from epi_cli.compiler.pointers import unpack
from epi_cli.jit import helper


class Draws(NamedTuple):
    """The caller fills the first arrays that a distribution reads, and takes the result from `drawn`.

    Each array has an entry for each particle, and room for one more set of lanes.
    """

    mean: Vector
    """A Poisson's mean, or a gamma's. A gamma has the scale 1, so this is also its shape."""
    size: Vector
    odds: Vector
    """A binomial's p / (1 - p)."""
    hazard: Vector
    """Its -log(1 - p), which a caller that knows it may give."""
    drawn: Vector
    random: IntVector
    """The state of the lanes' random streams."""
    remainders: Vector
    margins: Vector
    heights: Vector
    pending: IntVector
    """The particles whose draws are not yet accepted."""
    scratch: Vector


def new_draws() -> Draws:
    integers = {
        "random": np.zeros(STREAM_WORDS, np.int64),
        "pending": np.zeros(GROUP + 2 * WIDTH, np.int64),
    }
    floats = {name: aligned_zeros(GROUP + WIDTH) for name in Draws._fields if name not in integers}
    return Draws(**floats, **integers)  # type: ignore[arg-type]


@helper
def normals(random: IntVector) -> Lanes:
    """Standard normal, by the Box-Muller transform."""
    return sqrt(-2.0 * positive_log(uniforms(random))) * half_wave(uniforms(random))


def draw_gammas(context: IntPointer, count: int) -> float:
    """Gamma draws with the shapes in `mean`, which are above 0 (Marsaglia and Tsang 2000).

    A shape a under 1 takes a draw of shape a + 1 times U^(1 / a). By how much the test of acceptance
    was passed is exponential, whatever was drawn, so it serves as -log U.
    """
    draws = unpack(context, Draws)
    for at in range(0, count, WIDTH):
        shape = load(draws.mean, at)
        is_raised = less(shape, 1.0)
        d = shape + is_raised - 1 / 3
        c = 1.0 / sqrt(9.0 * d)
        cube, excess = repeated(0.0), repeated(-1.0)
        while mask(less(excess, 0.0)):
            z = normals(draws.random)
            root = 1.0 + c * z
            own = larger(root * root * root, 1e-300)
            bound = 0.5 * z * z + d * (1.0 - own + positive_log(own))
            passed = where(greater(root, 0.0), bound - positive_log(uniforms(draws.random)), -1.0)
            cube, excess = (
                where(less(excess, 0.0), own, cube),
                where(less(excess, 0.0), passed, excess),
            )
        if mask(is_raised):
            cube = cube * bounded_exp(where(is_raised, larger(-excess / shape, -700.0), 0.0))
        store(draws.drawn, at, d * cube)
    return 0.0

"""Working space for random draws of a whole group; and normal and gamma draws."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntPointer, IntVector, Vector
from epi_cli.compiler.groups import GROUP
from epi_cli.compiler.lane_bits import STREAM_WORDS, gather, mask, uniforms
from epi_cli.compiler.lane_math import bounded_exp, larger, on_the_circle, positive_log
from epi_cli.compiler.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    greater,
    less,
    load,
    sqrt,
    store,
    where,
)
from epi_cli.compiler.pointers import unpack
from epi_cli.jit import helper
from epi_cli.solvers.groups.levels import normal_quantile


class Draws(NamedTuple):
    """The caller fills the first arrays that a distribution reads, and takes the result from `drawn`.

    Each array has an entry for each particle, and room for one more set of lanes.
    """

    mean: Vector
    """A Poisson's mean, or a gamma's. A gamma has the scale 1, so this is also its shape."""
    size: Vector
    chance: Vector
    hazard: Vector
    """A binomial's -log(1 - chance), which a caller that knows it may give."""
    levels: Vector
    """Uniform numbers: each draw is the quantile at its level. A gamma's first proposal is."""
    test_levels: Vector
    """Those with which that proposal is tested."""
    drawn: Vector
    lattice: IntVector
    """The state of `fill_levels`."""
    random: IntVector
    """The state of the lanes' random streams."""
    normals: Vector
    scratch: Vector
    more_scratch: Vector
    listed: IntVector
    """The particles that need more work, which they get side by side."""


def new_draws() -> Draws:
    integers = {
        # It is read straight after each write, which stalls if that crosses a cache line.
        "random": aligned_zeros(STREAM_WORDS).view(np.int64),
        "lattice": np.zeros(3, np.int64),
        "listed": np.zeros(GROUP + WIDTH, np.int64),
    }
    floats = {name: aligned_zeros(GROUP + WIDTH) for name in Draws._fields if name not in integers}
    return Draws(**floats, **integers)  # type: ignore[arg-type]


@helper
def list_lanes(draws: Draws, length: int, at: int, flags: Lanes) -> int:
    """Add the flagged particles of a set of lanes to `listed`, with no branch. Return its new length."""
    bits = mask(flags)
    for lane in range(WIDTH):
        draws.listed[np.uint64(length)] = at + lane
        length += (bits >> lane) & 1
    return length


@helper
def fill_normals(draws: Draws, count: int) -> None:
    """Fill `normals` with standard normal draws, two at a time by the Box-Muller transform."""
    for at in range(0, count + (-count) % (2 * WIDTH), WIDTH):
        store(draws.normals, at, uniforms(draws.random))
    for at in range(0, count, 2 * WIDTH):
        store(draws.normals, at, -2.0 * positive_log(load(draws.normals, at)))
    for at in range(0, count, 2 * WIDTH):
        radius = sqrt(load(draws.normals, at))
        x, y = on_the_circle(load(draws.normals, at + WIDTH))
        store(draws.normals, at, radius * x)
        store(draws.normals, at + WIDTH, radius * y)


@helper
def fill_normal_quantiles(draws: Draws, count: int) -> None:
    for at in range(0, count, WIDTH):
        store(draws.normals, at, normal_quantile(load(draws.levels, at)))


@helper
def _try_gamma(z: Lanes, shape: Lanes, uniform: Lanes) -> tuple[Lanes, Lanes]:
    """A proposal for a shape of at least 1, and by how much it passes the test: below 0 if it fails."""
    d = shape - 1 / 3
    root = 1.0 + z / sqrt(9.0 * d)
    cube = larger(root * root * root, 1e-300)
    bound = 0.5 * z * z + d * (1.0 - cube + positive_log(cube))
    return d * cube, where(greater(root, 0.0), bound - positive_log(uniform), -1.0)


def draw_gammas(context: IntPointer, count: int) -> float:
    """Gamma draws with the shapes in `mean`, which are above 0 (Marsaglia and Tsang 2000).

    A shape a under 1 takes a draw of shape a + 1 times U^(1 / a). By how much the test of acceptance
    was passed is exponential, whatever was drawn, so it serves as -log U.
    """
    draws = unpack(context, Draws)
    fill_normal_quantiles(draws, count)
    for at in range(0, count, WIDTH):
        shape, z = load(draws.mean, at), load(draws.normals, at)
        proposal, excess = _try_gamma(z, shape + less(shape, 1.0), load(draws.test_levels, at))
        store(draws.drawn, at, proposal)
        store(draws.scratch, at, excess)
    while _retry_gammas(draws, count):
        pass
    for at in range(0, count, WIDTH):
        shape = load(draws.mean, at)
        if mask(less(shape, 1.0)):
            power = where(less(shape, 1.0), larger(-load(draws.scratch, at) / shape, -700.0), 0.0)
            store(draws.drawn, at, load(draws.drawn, at) * bounded_exp(power))
    return 0.0


@helper
def _retry_gammas(draws: Draws, count: int) -> int:
    """Propose again for the particles that failed, side by side in lanes. Return how many fail again."""
    failed = 0
    for at in range(0, count, WIDTH):
        failed = list_lanes(draws, failed, at, less(load(draws.scratch, at), 0.0))
    fill_normals(draws, failed)
    for at in range(0, failed, WIDTH):
        shape = gather(draws.mean, draws.listed, at)
        proposal, excess = _try_gamma(
            load(draws.normals, at), shape + less(shape, 1.0), uniforms(draws.random)
        )
        store(draws.normals, at, proposal)
        store(draws.more_scratch, at, excess)
    left = 0
    for index in range(failed):
        draws.drawn[draws.listed[index]] = draws.normals[index]
        draws.scratch[draws.listed[index]] = draws.more_scratch[index]
        left += draws.more_scratch[index] < 0.0
    return left

"""The changes of variable that NUTS learns are exact, singly and together."""

from typing import NamedTuple

import numpy as np
import pytest

from epi_cli.arrays import IntPointer, Pointer, Vector
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import Packed, unpack
from epi_cli.density.density import BoundDensity, evaluate_at
from epi_cli.density.hierarchy import Hierarchy
from epi_cli.samplers.coordinates.shear import Shear
from epi_cli.samplers.coordinates.stack import Coordinates
from epi_cli.samplers.sampler import Target

SIZE = 6
# Coordinate 2 has 0 and 1 as its location and log scale, and 3 is a step on from 2.
HIERARCHY = Hierarchy(
    children=np.array([2, 3]),
    groups=np.zeros(2, np.int64),
    parents=np.array([[0, 1], [2, 1]]),
    location=np.array([0.1, 0.0]),
    location_slopes=np.array([[1.0, 0.0], [1.0, 0.0]]),
    log_scale=np.array([0.0, -0.2]),
    log_scale_slopes=np.array([[0.0, 1.0], [0.0, 1.0]]),
)
CHANGES = {
    "warp": np.array([np.full(SIZE, 0.4), np.full(SIZE, 0.5), np.linspace(-0.95, 0.95, SIZE)]),
    "shear": Shear(
        drivers=np.array([4, 0]),
        centres=np.array([0.5, 0.1]),
        curvatures=np.outer([0.3, -0.2, 0.1], [0, 1, 2, -1, 0, 0.1]),
    ),
    "contrasts": np.array([[1, 0, 1], [2, 1, -1], [0, 3, -1]]),
    "walled": np.array([4, 5]),
    "centring": np.array([[0.0, 2.0], [0.0, 0.7]]),
}


class Record(NamedTuple):
    means: Vector


def normal(context: IntPointer, x: Pointer, gradient: Pointer, flags: int) -> float:
    means, total = unpack(context, Record).means, 0.0
    for i in range(len(means)):
        gradient[i] = means[i] - x[i]
        total -= 0.5 * gradient[i] ** 2
    return total


@pytest.mark.parametrize("names", [*([name] for name in CHANGES), list(CHANGES)], ids="+".join)
def test_coordinates_lead_back_and_their_density_counts_the_jacobian(names):
    context = Packed(Record(np.linspace(-1, 1, SIZE)))
    target = Target(BoundDensity(address_of(normal), context.address), HIERARCHY, logits=(4, 5))
    plain = Coordinates.of({"position": np.zeros(SIZE)}, HIERARCHY)
    coordinates = plain._replace(**{name: CHANGES[name] for name in names})
    positions = 0.5 * np.random.default_rng(1).normal(size=(20, SIZE))
    values, gradients = evaluate_at(*target.density, positions)
    own, by_own = coordinates.into(HIERARCHY, positions, gradients)
    back, log_jacobians = coordinates.out_of(HIERARCHY, own)
    assert not np.allclose(own, positions)
    np.testing.assert_allclose(back, positions, atol=1e-9)

    density = coordinates.density(target)
    found, slopes = evaluate_at(*density, own)
    rises, jacobians = [], []
    for step in 1e-6 * np.eye(SIZE):
        above, below = own + step, own - step
        rises.append(evaluate_at(*density, above)[0] - evaluate_at(*density, below)[0])
        jacobians.append(
            coordinates.out_of(HIERARCHY, above)[0] - coordinates.out_of(HIERARCHY, below)[0]
        )
    np.testing.assert_allclose(slopes, np.transpose(rises) / 2e-6, rtol=1e-5, atol=1e-6)
    by_differences = np.linalg.slogdet(np.stack(jacobians, axis=1) / 2e-6)[1]
    np.testing.assert_allclose(log_jacobians, by_differences, atol=1e-6)
    np.testing.assert_allclose(found, values + by_differences, atol=1e-6)
    if "walled" not in names:  # There, the gradients for fitting also have a spring.
        np.testing.assert_allclose(by_own, slopes, rtol=1e-8, atol=1e-12)

"""The covariance of a least-squares estimate, whose errors may grow with the fitted values.

With the Jacobian J and the rows' variances V, it is (J'J)^-1 J'VJ (J'J)^-1. Counts have variances
that rise with their means, and the usual s^2 (J'J)^-1 is then too small. So in each series
V = phi (1 + |mean|)^k. Each phi maximises the restricted likelihood of the linearised model
(Carroll and Ruppert 1988, chapter 3), and V is averaged over the powers k by that likelihood.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask

POWERS = np.linspace(0.0, 3.0, 13)
"""They go past the 2 of overdispersed counts, or else that would be underestimated on average."""
LEAST_GAIN = 1.0
"""By how much a power must raise the residuals' log likelihood, to be taken over a constant variance."""


class Covariance(NamedTuple):
    factor: Floats
    """(parameters, directions). The covariance is this times its transpose."""
    is_flat: Mask
    """The parameters that the residuals cannot tell from others. `factor` leaves that out."""
    freedom: int
    is_growing: bool
    """Whether the errors grow with the fitted values."""


def _fitted_variances(
    shapes: Floats, series: Integers, basis: Floats, residuals: Floats
) -> tuple[float, Floats]:
    """The restricted log likelihood, and the variances, once each series has its best phi."""
    variances = shapes
    for _ in range(4):
        weighted, triangle = np.linalg.qr(basis / np.sqrt(variances)[:, None])
        scaled = residuals / np.sqrt(variances)
        squares = (scaled - weighted @ (weighted.T @ scaled)) ** 2
        height = -np.log(np.abs(np.diag(triangle))).sum() - np.sum(np.log(variances) + squares) / 2
        freedom = np.bincount(series, 1 - np.sum(weighted**2, axis=1))
        factors = np.bincount(series, squares) / np.maximum(freedom, 1e-9)
        variances = variances * np.maximum(factors, 1e-30)[series]
    return float(height), variances


def covariance(
    jacobian: Floats, residuals: Floats, means: Floats, scales: Floats, series: Integers
) -> Covariance:
    """The residuals and the Jacobian are divided by `scales`. `series` numbers each row's series."""
    count, size = jacobian.shape
    lengths = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    basis, sizes, axes = np.linalg.svd(
        np.vstack([jacobian / lengths, np.zeros((size, size))]), False
    )
    is_kept = sizes >= 1e-9
    is_flat = (np.abs(axes[~is_kept]) > 1e-4).any(axis=0) | (count <= size)
    basis, inverse = basis[:count, is_kept], axes[is_kept].T / sizes[is_kept] / lengths[:, None]
    if count <= size or not residuals.any():
        return Covariance(0 * inverse, is_flat, 1, False)
    fits = [
        _fitted_variances((1 + np.abs(means)) ** power / scales**2, series, basis, residuals)
        for power in POWERS
    ]
    heights, by_power = map(np.array, zip(*fits, strict=True))
    is_growing = bool(heights.max() >= heights[0] + LEAST_GAIN)
    variances = by_power[0]
    if is_growing:
        variances = np.average(by_power, axis=0, weights=np.exp(heights - heights.max()))
    _, triangle = np.linalg.qr(basis * np.sqrt(variances)[:, None])
    return Covariance(inverse @ triangle.T, is_flat, count - size, is_growing)

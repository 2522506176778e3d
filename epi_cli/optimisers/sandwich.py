"""The covariance of a least-squares estimate, whose errors may grow with the fitted values.

With the Jacobian J and the rows' variances V, it is (J'J)^-1 J'VJ (J'J)^-1. Counts have variances
that rise with their means, and the usual s^2 (J'J)^-1 is then too small. So in each series
V = phi (1 + |mean|)^k, with the power k and each phi chosen to suit the residuals, whose own variances
are the diagonal of (I - H) V (I - H) for the hat matrix H (Carroll and Ruppert 1988, chapter 3).
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask

POWERS = np.linspace(0.0, 2.0, 9)
LEAST_GAIN = 1.0
"""By how much a power must raise the residuals' log likelihood, to be taken over a constant variance."""


class Covariance(NamedTuple):
    factor: Floats
    """(parameters, directions). The covariance is this times its transpose."""
    is_flat: Mask
    """The parameters that the residuals cannot tell from others. `factor` leaves that out."""
    freedom: int
    power: float


def _fitted_variances(
    shapes: Floats, series: Integers, basis: Floats, residuals: Floats
) -> tuple[float, Floats]:
    """The log likelihood of the residuals, and the variances, once each series has its best phi."""
    variances, leverages = shapes, np.sum(basis**2, axis=1)
    for _ in range(4):
        mixed = np.einsum("ij,ij->i", basis @ (basis.T * variances @ basis), basis)
        expected = np.maximum(variances * (1 - 2 * leverages) + mixed, 1e-300)
        factors = (
            np.bincount(series, residuals**2 / expected) / np.maximum(np.bincount(series), 1)
        )[series]
        variances = variances * factors
    return float(-0.5 * np.sum(np.log(np.maximum(expected * factors, 1e-300)))), variances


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
        return Covariance(0 * inverse, is_flat, 1, 0.0)
    fits = [
        _fitted_variances((1 + np.abs(means)) ** power / scales**2, series, basis, residuals)
        for power in POWERS
    ]
    best = int(np.argmax([height for height, _ in fits]))
    if fits[best][0] < fits[0][0] + LEAST_GAIN:
        best = 0
    variances = fits[best][1]
    if best == 0 and np.ptp(series) == 0 and np.ptp(scales) == 0:
        variances = np.full(count, residuals @ residuals / (count - size))
    _, triangle = np.linalg.qr(basis * np.sqrt(variances)[:, None])
    return Covariance(inverse @ triangle.T, is_flat, count - size, float(POWERS[best]))

"""A posterior's modes, found by BFGS from many scattered points, and its curvature there."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epi_cli.arrays import Floats, Integers
from epi_cli.compiler.pointers import Packed
from epi_cli.density.density import VALUE, Density
from epi_cli.execution import Execution
from epi_cli.optimisers.bfgs import MAX_DENSE, Optimum, maximise
from epi_cli.parallel import map_in_order
from epi_cli.rng.streams import Purpose, generator

SEARCHES = 16
SEARCHES_IN_MANY_DIMENSIONS = 4
CANDIDATES = 50
MODE_MARGIN = 5.0
"""An optimum whose log density is within this of the best one's also gets chains."""


@dataclass(frozen=True, kw_only=True)
class Region:
    """Where to look for modes, on the unconstrained scale. Each array has the shape (dimension,)."""

    centre: Floats
    widths: Floats
    groups: Integers
    """Coordinates with one number here, such as one parameter's knots, are scattered together."""
    hint: Floats
    """The user's starting values, and NaN where there is none."""
    held: ArrayLike = False
    """Parameters of priors, which stay at their typical values.

    The density has no peak otherwise: it rises without end as a spread and what it spreads shrink.
    """


def find_optima(density: Density, region: Region, execution: Execution) -> list[Optimum]:
    """The end of each search that found any point of finite density, best first.

    A search climbs from the best of `CANDIDATES` random points, and looks further afield if none of
    them has a finite density. A quarter of the searches take the user's starting values.
    """

    count = SEARCHES if density.dimension <= MAX_DENSE else SEARCHES_IN_MANY_DIMENSIONS

    def search(index: int) -> Optimum | None:
        with density.borrowed_context() as context:
            return search_in(context, index)

    def search_in(context: Packed, index: int) -> Optimum | None:
        rng = generator(execution.seed, Purpose.STARTS, index)
        reaches = (1.0, 2.0, 4.0, 8.0) if index % 2 else (2.0, 4.0, 8.0)
        for reach in reaches:
            noise = rng.standard_normal((CANDIDATES, density.dimension))
            noise = noise[:, region.groups] + 0.1 * noise
            points = region.centre + np.minimum(region.widths * max(1, reach / 2), reach) * noise
            points = np.where(region.held, region.centre, points)
            if index < count / 4:
                points = np.where(np.isnan(region.hint), points, region.hint)
            values, _ = density.evaluate(points, context=context)
            if np.isfinite(values.max()):
                return maximise(density, points[values.argmax()], context, held=region.held)
        return None

    execution.progress.stage("Searching for a start", count)
    found = []
    for optimum in map_in_order(search, range(count), execution.jobs):
        if optimum is not None:
            found.append(optimum)
        execution.progress.advance(1)
    return sorted(found, key=lambda optimum: -optimum.value)


def local_covariance(
    density: Density,
    position: Floats,
    widths: Floats,
    held: ArrayLike = False,
    uncapped: ArrayLike = False,
) -> Floats:
    """The covariance of the Laplace approximation at a mode, kept no wider than about the priors.

    That is the inverse of the negative Hessian, which comes from central differences of the gradient.
    `position` and the priors' `widths` have the shape (dimension,). Coordinates that the mask `held`
    marks are taken as known, so the others' covariance is conditional on them. Those that `uncapped`
    marks may be wider than `widths`, as a hierarchy's are when its sd is large.
    """
    step = 1e-5 * np.minimum(widths, 1.0)
    for _ in range(4):  # Until each difference is taken well inside the posterior's own width.
        (above, rising), (below, falling) = (
            density.evaluate(position + sign * np.diag(step)) for sign in (1, -1)
        )
        hessian = (falling - rising) / (2 * step[:, None])
        is_coarse = ~np.isfinite(above + below) | (np.abs(np.diag(hessian)) * step**2 > 1e-2)
        if not is_coarse.any():
            break
        step = np.where(is_coarse, step / 100, step)
    is_pinned = ~np.isfinite(above + below) | np.asarray(held)
    hessian[is_pinned] = hessian[:, is_pinned] = 0.0
    hessian[is_pinned, is_pinned] = 1e4
    widest = np.where(uncapped, 1e6, np.minimum(widths, 3.0))
    scales = np.maximum(np.abs(np.diag(hessian)), widest**-2.0) ** -0.5
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scales, scales))
    floors = ((axes * (scales / widest)[:, None]) ** 2).sum(axis=0)
    curvatures = np.maximum(np.abs(curvatures), np.maximum(floors, 1e-10))
    return np.asarray((axes / curvatures) @ axes.T * np.outer(scales, scales))


def local_variances(density: Density, position: Floats, widths: Floats) -> Floats:
    """Rough variances at a mode, from a few gradients where `local_covariance` would take thousands.

    They are the scales s^2 that give every row of s H s a length of about 1, which random directions
    measure. None is wider than about its prior.
    """
    rng, widest = np.random.default_rng(0), np.minimum(widths, 3.0)
    scales, (_, (gradient,)) = 1e-2 * widest, density.evaluate(position)
    for _ in range(6):
        signs = rng.choice([-1.0, 1.0], (10, len(position)))
        values, gradients = density.evaluate(position + 1e-3 * scales * signs)
        if not np.isfinite(values).any():
            scales = scales / 100
            continue
        lengths = (
            np.sqrt(np.mean((gradients[np.isfinite(values)] - gradient) ** 2, axis=0))
            * scales
            / 1e-3
        )
        scales = np.minimum(scales / np.sqrt(lengths + 1e-12), widest)
    return np.asarray(scales**2)


def distinct_modes(
    density: Density, optima: list[Optimum], margin: float = MODE_MARGIN
) -> list[Optimum]:
    """The best optimum, and those within a margin that a valley separates from it and each other.

    Chains start at all of them, so that a posterior with several modes shows in R-hat.
    """
    kept = optima[:1]
    shares = np.linspace(0.1, 0.9, 9)[:, None]
    for optimum in optima[1:]:
        if optimum.value > optima[0].value - margin and optimum.has_converged:
            lines = (optimum.position + shares * (k.position - optimum.position) for k in kept)
            if all(density.evaluate(line, VALUE)[0].min() < optimum.value - 2 for line in lines):
                kept.append(optimum)
    return kept

"""Summaries of many paths in bounded memory."""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats

LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
MAX_QUANTILE_PATHS = 20_000
MAX_QUANTILE_VALUES = 10_000_000
WANTED_QUANTILE_PATHS = 400
"""So many are kept even of a large model, as long as they take at most ten times that memory."""


class Moments(NamedTuple):
    """The count, mean and spread of each cell, over the paths in which it is not missing."""

    number: Floats
    mean: Floats
    squares: Floats
    """The sum of squared deviations from the mean."""

    @classmethod
    def of(cls, paths: Floats) -> "Moments":
        present = np.isfinite(paths)
        if present.all():
            number = np.full(paths.shape[1:], float(len(paths)))
            # Measured from the first path, so that identical paths have a spread of exactly 0.
            deviations = paths - paths[0]
            shift = deviations.mean(axis=0)
            deviations -= shift
            return cls(
                number, paths[0] + shift, np.einsum("i...,i...->...", deviations, deviations)
            )
        number = present.sum(axis=0, dtype=np.float64)
        mean = np.where(present, paths, 0).sum(axis=0) / np.maximum(number, 1)
        return cls(number, mean, (np.where(present, paths - mean, 0) ** 2).sum(axis=0))

    def joined(self, other: "Moments") -> "Moments":
        """The moments of both sets of paths (Chan, Golub and LeVeque 1979)."""
        number, gap = self.number + other.number, other.mean - self.mean
        share = other.number / np.maximum(number, 1)
        squares = self.squares + other.squares + gap**2 * self.number * share
        return Moments(number, self.mean + gap * share, squares)


def quantile_capacity(count: int, cells: int) -> int:
    """How many of `count` paths, of so many values each, are kept for their quantiles."""
    wanted = min(WANTED_QUANTILE_PATHS, 10 * MAX_QUANTILE_VALUES // cells)
    return min(count, MAX_QUANTILE_PATHS, max(MAX_QUANTILE_VALUES // cells, wanted, 1))


class Bands:
    """Mean and sd over every path; quantiles over the first `capacity` of them."""

    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        self.capacity = quantile_capacity(count, int(np.prod(shape)))
        self.kept = np.empty((*shape, self.capacity))
        self._filled = 0
        self._moments = Moments(*np.zeros((3, *shape)))

    def add(self, paths: Floats, moments: Moments) -> None:
        room = paths[: self.capacity - self._filled]
        self.kept[..., self._filled : self._filled + len(room)] = np.moveaxis(room, 0, -1)
        self._filled += len(room)
        self._moments = self._moments.joined(moments)

    def statistics(self) -> dict[str, Floats]:
        """Each statistic by cell. This reorders `kept`."""
        number, mean, squares = self._moments
        sd = np.sqrt(squares / np.maximum(number - 1, 1))
        found = {"mean": np.where(number, mean, np.nan), "sd": np.where(number, sd, np.nan)}
        return found | dict(zip(LEVELS, quantiles(self.kept, list(LEVELS.values())), strict=True))


def statistics_of(paths: Floats) -> dict[str, Floats]:
    """The mean, sd and quantiles of each cell, over `paths` (paths, ...) that are all in memory."""
    bands = Bands(len(paths), paths.shape[1:])
    bands.add(paths, Moments.of(paths))
    return bands.statistics()


def statistics_of_one(path: Floats) -> dict[str, Floats]:
    """The mean, sd and quantiles of a single path, with no copy for each statistic."""
    values = np.where(np.isfinite(path), path, np.nan)
    return {"mean": values, "sd": 0.0 * np.abs(values)} | dict.fromkeys(LEVELS, values)


def quantiles(values: Floats, levels: list[float]) -> list[Floats]:
    """Quantiles along the last axis, which gets sorted in place, leaving out what is not finite.

    The same as `np.nanquantile`, which is a hundred times slower on many short rows.
    """
    values[np.isinf(values)] = np.nan
    values.sort(axis=-1)
    last = np.maximum(values.shape[-1] - np.isnan(values).sum(axis=-1, keepdims=True) - 1, 0)
    found = []
    for level in levels:
        below = np.floor(level * last).astype(int)
        low, high = (
            np.take_along_axis(values, i, -1) for i in (below, np.minimum(below + 1, last))
        )
        found.append((low + (high - low) * (level * last - below))[..., 0])
    return found

"""The coordinates in which a NUTS chain moves, and fitting them to a window of warm-up.

Five changes of variable lead from the chain's coordinates to the density's. Each is a bijection whose
Jacobian is counted, and each is left out unless it brings the posterior nearer to a normal, or the
density asks for it:

    warp (skew)  ->  shear (curved ridges)  ->  contrasts  ->  walls (bounds)  ->  centring (funnels)

They are fitted from right to left, since each needs the draws as the ones to its right leave them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.density.density import BoundDensity
from epi_cli.density.hierarchy import Hierarchy
from epi_cli.samplers.coordinates.centring import (
    centred,
    fit_centring,
    into_centring,
    out_of_centring,
    under_centring,
)
from epi_cli.samplers.coordinates.contrasts import (
    NO_CONTRASTS,
    into_contrasts,
    out_of_contrasts,
    under_contrasts,
)
from epi_cli.samplers.coordinates.shear import (
    Shear,
    fit_shear,
    into_shear,
    no_shear,
    out_of_shear,
    under_shear,
)
from epi_cli.samplers.coordinates.walls import (
    NO_WALLS,
    are_walls_better,
    into_walls,
    is_clear_of_walls,
    out_of_walls,
    under_walls,
)
from epi_cli.samplers.coordinates.warp import (
    DRAWS_PER_DIMENSION,
    fit_warp,
    into_warp,
    no_warp,
    under_warp,
    unwarp,
)
from epi_cli.samplers.metric import WORTH_MENDING, Walls, nearest_normal
from epi_cli.samplers.sampler import Target

FEWEST_MOVES = 40
"""A window with fewer moves fits neither walls nor a warp."""
MOVES_PER_DIMENSION = 3
"""A window with this many moves is *ample*: it can fit coordinates against a dense metric."""
ENOUGH_DRAWS = 800
NEARLY_NORMAL = 1.5
"""Under this divergence from a normal, fitting a warp takes longer than it saves."""


class Coordinates(NamedTuple):
    centring: Floats
    walled: Integers
    contrasts: Integers
    shear: Shear
    warp: Floats

    @classmethod
    def of(cls, arrays: Mapping[str, Any], hierarchy: Hierarchy) -> "Coordinates":
        """The coordinates in a chain's arrays. Any that are not there change nothing."""
        size = len(arrays["position"])
        defaults = cls(
            centred(hierarchy), NO_WALLS, NO_CONTRASTS, no_shear(size), no_warp(size)
        ).arrays()
        found = {name: arrays.get(name, default) for name, default in defaults.items()}
        shear = Shear(*(found[name] for name in Shear._fields))
        return cls(
            centring=found["centring"],
            walled=found["walled"],
            contrasts=found["contrasts"],
            shear=shear,
            warp=found["warp"],
        )

    def arrays(self) -> dict[str, Any]:
        """These coordinates as arrays of a chain's state."""
        arrays = {
            "centring": self.centring,
            "walled": self.walled,
            "contrasts": self.contrasts,
            "warp": self.warp,
        }
        return arrays | self.shear._asdict()

    def walls(self) -> Walls:
        """Where trajectories bounce. A coordinate that the shear shifts is far from its walls."""
        if not len(self.walled):
            return Walls(coordinates=self.walled, places=np.zeros((2, 0)))
        reflecting = np.setdiff1d(self.walled, np.nonzero(self.shear.curvatures)[1])
        ends = np.array([[0.0], [1.0]])
        places = into_warp(self.warp[:, reflecting], ends, np.zeros(1))[0]
        return Walls(coordinates=reflecting, places=np.ascontiguousarray(places))

    def into(
        self, hierarchy: Hierarchy, positions: Floats, gradients: Floats
    ) -> tuple[Floats, Floats]:
        """The density's positions and gradients (draws, dimension), as they are in these coordinates."""
        moved = into_centring(hierarchy, self.centring, positions, gradients)
        moved = into_contrasts(self.contrasts, *into_walls(self.walled, *moved))
        return into_warp(self.warp, *into_shear(self.shear, *moved))

    def out_of(self, hierarchy: Hierarchy, rows: Floats) -> tuple[Floats, Floats]:
        """The density's positions from the chain's (draws, dimension), and the log Jacobian at each."""
        positions, by_warp = unwarp(self.warp, rows)
        positions = out_of_contrasts(self.contrasts, out_of_shear(self.shear, positions))
        positions, by_walls = out_of_walls(self.walled, positions)
        positions, by_centring = out_of_centring(hierarchy, self.centring, positions)
        return positions, by_warp + by_walls + by_centring

    def density(self, target: Target) -> BoundDensity:
        """The target's density as it is in these coordinates."""
        size = self.warp.shape[1]
        density = under_centring(target.density, target.hierarchy, self.centring, size)
        density = under_contrasts(under_walls(density, self.walled, size), self.contrasts, size)
        return under_warp(under_shear(density, self.shear), self.warp)


class Window(NamedTuple):
    """Draws of warm-up, in the density's coordinates."""

    positions: Floats
    gradients: Floats
    relative_factor: Floats | None
    """The dense metric under which they were drawn, with each row divided by its coordinate's sd."""

    @property
    def moves(self) -> int:
        return int(np.diff(self.positions, axis=0).all(axis=1).sum())

    @property
    def is_ample(self) -> bool:
        enough = max(MOVES_PER_DIMENSION * self.positions.shape[1], FEWEST_MOVES)
        return self.relative_factor is not None and self.moves >= enough

    def guess_for(self, positions: Floats) -> Floats | None:
        """The window's metric as a guess for the same draws in other coordinates."""
        if self.relative_factor is None:
            return None
        return np.asarray(self.relative_factor * positions.std(axis=0)[:, None])

    def divergence(self, positions: Floats, gradients: Floats) -> float:
        """How far from a normal the same draws are in other coordinates."""
        return nearest_normal(positions, gradients, self.guess_for(positions)).divergence


def pooled_window(windows: list[tuple[Floats, Floats]]) -> Window:
    """Several chains' positions and gradients as one window, thinned to the draws that a fit can use."""
    positions, gradients = (np.vstack(each) for each in zip(*windows, strict=True))
    enough = max(ENOUGH_DRAWS, DRAWS_PER_DIMENSION * positions.shape[1])
    kept = np.linspace(0, len(positions) - 1, min(enough, len(positions))).astype(int)
    return Window(positions[kept], gradients[kept], relative_factor=None)


def fit_coordinates(target: Target, window: Window, current: Coordinates) -> Coordinates:
    """The coordinates in which the window is nearest to a normal. A short one keeps some as they are."""
    hierarchy, is_dense = target.hierarchy, window.relative_factor is not None
    centring, size = current.centring, window.positions.shape[1]
    if len(hierarchy.children) and (window.is_ample or not is_dense):
        # The metric in use would be a poor guess for another centring.
        plain = window._replace(relative_factor=np.eye(size) if is_dense else None)
        centring = fit_centring(hierarchy, window.positions, window.gradients, plain.divergence)
    # A dense metric is of no use in new coordinates unless the window spans them and can refit it.
    if window.moves < max(FEWEST_MOVES, 1.5 * size if is_dense else 0):
        return current._replace(centring=centring)
    moved = into_centring(hierarchy, centring, window.positions, window.gradients)

    logits = np.setdiff1d(np.array(target.logits, np.int64), hierarchy.children)
    has_walls = is_dense and are_walls_better(logits, *moved, window.divergence)
    walled = logits if has_walls else NO_WALLS
    moved = into_contrasts(current.contrasts, *into_walls(walled, *moved))
    unbent = Coordinates(centring, walled, current.contrasts, no_shear(size), no_warp(size))
    if not window.is_ample:
        return unbent._replace(warp=fit_warp(*moved, None))

    if window.divergence(*moved) < NEARLY_NORMAL:
        return unbent

    def with_warp(shear: Shear) -> tuple[float, Coordinates]:
        sheared = into_shear(shear, *moved)
        warp = fit_warp(*sheared, window.guess_for(sheared[0]))
        return window.divergence(*into_warp(warp, *sheared)), unbent._replace(
            shear=shear, warp=warp
        )

    # A warp can straighten some ridges by itself, so a shear must do better than that.
    least, best = with_warp(no_shear(size))
    if least > WORTH_MENDING:
        shear = fit_shear(*moved, is_clear_of_walls(walled, moved[0]), window.guess_for(moved[0]))
        if len(shear.drivers) and (sheared := with_warp(shear))[0] < least:
            best = sheared[1]
    return best

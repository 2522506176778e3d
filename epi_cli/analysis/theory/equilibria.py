"""Equilibria of the ODE, their stability, and how they move with a parameter."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epi_cli.analysis.theory.invasion import disease_free_state
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import Roles
from epi_cli.arrays import Floats
from epi_cli.spec.tree import names_in

STARTS = 12


@dataclass(frozen=True)
class Equilibrium:
    kind: str
    """`disease-free` or `endemic`."""
    state: Floats
    """NaN for a compartment, such as the dead of an open population, that only ever fills."""
    eigenvalues: NDArray[Any]
    """Within the totals that the model keeps, the largest real part first."""
    eigenvectors: NDArray[Any]
    """(eigenvalues, compartments): the eigenvector of each."""

    @property
    def stability(self) -> str:
        leading, size = self.eigenvalues[0].real, np.abs(self.eigenvalues).max()
        return "neutral" if abs(leading) <= 1e-9 * size else "stable" if leading < 0 else "unstable"


class _Search:
    """Newton's method on the drift, with the totals that the model keeps held as they start."""

    def __init__(self, linear: Linearisation, roles: Roles) -> None:
        self.linear, self.roles, model = linear, roles, linear.model
        is_read = np.isin(model.compartments, names_in(*model.rates))
        self.kept = is_read | model.is_closed
        self.scale = max(linear.initial.sum(), 1.0)
        # A total may be kept by the rates alone, as when births balance deaths.
        size = int(self.kept.sum())
        states = self.scale / size * np.random.default_rng(0).uniform(0.2, 1, (2 * size, size))
        _, sizes, axes = np.linalg.svd(np.nan_to_num([self.drift(state)[0] for state in states]))
        rank = max(int(np.sum(sizes > 1e-12 * sizes[0])), 1)
        self.free, self.conserved = axes[:rank], axes[rank:]

    def drift(self, counts: Floats) -> tuple[Floats, Floats]:
        drift, jacobian = self.linear.drift(self.whole(counts, 0.0))
        return drift[self.kept], jacobian[np.ix_(self.kept, self.kept)]

    def whole(self, counts: NDArray[Any], filler: float) -> NDArray[Any]:
        state = np.full(len(self.kept), filler, dtype=counts.dtype)
        state[self.kept] = counts
        return state

    def solve(self, counts: Floats, by_logs: bool) -> Floats | None:
        """On logs and per head, the search cannot fall into an equilibrium with an empty compartment."""
        for _ in range(60):
            drift, jacobian = self.drift(counts)
            if by_logs:
                drift = drift / counts
                jacobian = jacobian * counts / counts[:, None] - np.diag(drift)
            excess = self.conserved @ (counts - self.linear.initial[self.kept])
            totals = self.conserved * (counts / self.scale if by_logs else 1.0)
            matrix = np.vstack([jacobian, totals])
            residual = np.append(drift, excess / self.scale if by_logs else excess)
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None
            step = -np.linalg.lstsq(matrix, residual, rcond=1e-13)[0]
            if np.abs(step).max() < (1e-11 if by_logs else 1e-12 * self.scale):
                return counts
            counts = (
                counts * np.exp(np.clip(step, -2, 2)) if by_logs else np.maximum(counts + step, 0)
            )
        return counts

    def is_at_rest(self, counts: Floats) -> bool:
        state = self.whole(counts, 0.0)
        rates = self.linear.at(state)[0]
        turnover = (np.abs(self.linear.model.stoichiometry).T @ np.abs(rates))[self.kept]
        excess = self.conserved @ (counts - self.linear.initial[self.kept])
        is_balanced = np.all(np.abs(self.drift(counts)[0]) <= 1e-7 * turnover)
        return bool(
            is_balanced and np.allclose(excess, 0, atol=1e-8 * self.scale) and rates.min() >= 0
        )

    def describe(self, kind: str, counts: Floats) -> Equilibrium:
        values, vectors = np.linalg.eig(
            self.free @ np.nan_to_num(self.drift(counts)[1]) @ self.free.T
        )
        order = np.lexsort((-values.imag, -values.real))
        directions = np.array([self.whole(vector, 0.0) for vector in vectors.T[order] @ self.free])
        return Equilibrium(
            kind=kind,
            state=self.whole(counts, np.nan),
            eigenvalues=values[order],
            eigenvectors=directions,
        )


def find_equilibria(
    linear: Linearisation, roles: Roles, near: Iterable[Equilibrium] = (), starts: int = STARTS
) -> list[Equilibrium]:
    """The disease-free equilibrium, and the endemic ones that a search finds. For constant rates."""
    search, rng = _Search(linear, roles), np.random.default_rng(0)
    free = disease_free_state(linear, roles)[search.kept]
    found = [search.describe("disease-free", free)] if search.is_at_rest(free) else []
    guesses = [each.state[search.kept] for each in near if each.kind == "endemic"]
    guesses += list(search.scale * rng.dirichlet(np.ones(len(free)), starts))
    for index, guess in enumerate(guesses):
        with np.errstate(all="ignore"):
            counts = search.solve(guess, by_logs=index % 2 == 0 and guess.min() > 0)
        if counts is None or counts.max() > 1e9 * search.scale:
            continue
        counts = np.where(counts > 1e-11 * search.scale, counts, 0.0)
        is_endemic = search.whole(counts, 0.0)[roles.infected].sum() > 1e-9 * search.scale
        known = (
            np.allclose(each.state[search.kept], counts, 1e-5, 1e-9 * search.scale)
            for each in found
        )
        if is_endemic and search.is_at_rest(counts) and not any(known):
            found.append(search.describe("endemic", counts))
    return found


def follow_equilibria(
    linear: Linearisation, roles: Roles, values: Floats
) -> Iterator[list[Equilibrium]]:
    """The equilibria at each value of the model's one free parameter."""
    found: list[Equilibrium] = []
    for value in values:
        linear.set_estimated(np.array([value]))
        found = find_equilibria(linear, roles, found, STARTS // 3)
        yield found

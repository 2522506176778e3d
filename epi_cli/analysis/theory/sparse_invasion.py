"""`invasion.py` for a model with dimensions, whose matrices are large and mostly 0."""

from typing import Any

import numpy as np

from epi_cli.analysis.theory.invasion import Invasion, state_before_any_infection
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import Roles
from epi_cli.analysis.theory.work_limit import WorkLimitError
from epi_cli.arrays import Floats, Integers
from epi_cli.compiler.strata.program import Product

MAX_WORK = 2e9
"""The most values that finding one Jacobian may compute, which takes a few seconds."""
MAX_DENSE_BLOCK = 500


def _changes(linear: Linearisation) -> Any:
    """The stoichiometry, as a sparse array by transition and compartment."""
    from scipy import sparse

    sources, targets = linear.system.sources, linear.system.targets
    rows, signs = np.tile(np.arange(len(sources)), 2), np.repeat([-1.0, 1.0], len(sources))
    shape = len(sources), len(linear.initial) + 1
    return sparse.csr_array((signs, (rows, np.append(sources, targets))), shape=shape)[:, 1:]


def _slopes(linear: Linearisation, state: Floats, changes: Any) -> Any:
    """The slopes of the transitions that make some of these changes."""
    transitions, program = np.unique(changes.nonzero()[0]), linear.system.rates.program
    assert program is not None
    products = sum(own.size * own.shape[1] for own in program.steps if isinstance(own, Product))
    if len(transitions) * (program.frame_size + products / 16) > MAX_WORK:
        raise WorkLimitError
    return linear.sparse_slopes(state, transitions.tolist())


def _diagonal(size: int, chosen: list[int]) -> Any:
    from scipy import sparse

    return sparse.diags_array(np.isin(np.arange(size), chosen).astype(np.float64))


def settled_state(linear: Linearisation, roles: Roles) -> Floats:
    """The state before any infection, once births, ageing, vaccination and the like have settled.

    If they settle with nobody left to infect, or never, it is that state as it stands.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    start, changes = state_before_any_infection(linear, roles), _changes(linear)
    changes = changes - _diagonal(changes.shape[0], roles.infections) @ changes
    changes = changes - changes @ _diagonal(len(start), roles.infected)
    state, scale = start, max(start.sum(), 1.0)
    for number, dt in enumerate(
        np.geomspace(0.1, 1e9, 40)
    ):  # Implicit steps, growing into Newton's.
        drift = changes.T @ linear.rates(state)
        if not np.abs(drift).max() > 1e-15 * scale:
            break
        if number % 10 == 0:
            jacobian = changes.T @ _slopes(linear, state, changes)
        if not np.isfinite(jacobian.data).all():
            return start
        implicit = sparse.csc_array(sparse.eye_array(len(state)) / dt - jacobian)
        state = np.maximum(state + spsolve(implicit, drift), 0.0)
    sources = linear.system.sources[roles.infections]
    has_settled = np.abs(changes.T @ linear.rates(state)).max() <= 1e-10 * scale
    has_susceptible = state[sources[sources > 0] - 1].sum() > 1e-6 * scale
    return np.asarray(state if has_settled and has_susceptible else start)


def sparse_invasion(
    linear: Linearisation, roles: Roles, state: Floats, among: list[int] | None = None
) -> Invasion:
    """R0 and the growth rate. `among` picks one variant's compartments.

    With F the new infections and V the other flows, by the infected compartments, R0 is the spectral
    radius of the next-generation matrix F V^-1. Groups of strata that do not infect each other both
    ways are taken one by one, and the greatest counts.
    """
    from scipy.sparse.csgraph import connected_components

    infected = roles.infected if among is None else among
    changes, seeded = _changes(linear)[:, infected], state.copy()
    seeded[infected] += 1e-50  # A guard such as `ifelse(I > 0, ...)` has no slope at 0 itself.
    slopes = _within_totals(linear, roles, seeded, _slopes(linear, seeded, changes), infected)
    if not np.isfinite(slopes.data).all():
        return Invasion(np.nan, np.nan, np.nan)
    slopes.data[np.abs(slopes.data) < 1e-30] = 0.0
    slopes.eliminate_zeros()
    jacobian = (changes.T @ slopes).tocsr()
    new = (changes.T @ (_diagonal(changes.shape[0], roles.infections) @ slopes)).tocsr()
    _, blocks = connected_components(abs(jacobian) + abs(new), connection="strong")
    rows, columns = new.nonzero()
    spreading = np.unique(blocks[rows][blocks[rows] == blocks[columns]])
    sizes, order = np.bincount(blocks), np.argsort(blocks, kind="stable")
    chosen = spreading if len(spreading) else np.arange(len(sizes))
    found = []
    for size in np.unique(sizes[chosen]):
        alike = chosen[sizes[chosen] == size]
        members = order[np.isin(blocks[order], alike)].reshape(-1, size)
        if size <= MAX_DENSE_BLOCK:
            found.append(_of_small_blocks(_blocks(new, members), _blocks(jacobian, members)))
        else:
            found += [_of_large_block(new[own][:, own], jacobian[own][:, own]) for own in members]
    r0, growth = np.max(found, axis=0)
    return Invasion(float(r0), float(growth), np.nan)


def _within_totals(
    linear: Linearisation, roles: Roles, state: Floats, slopes: Any, infected: list[int]
) -> Any:
    """The slopes as a susceptible person becomes a case, so that `N - S - R` counts as `I` does.

    That a rate falls with its own source's size is no part of it.
    """
    from scipy import sparse

    sources = linear.system.sources - 1
    leaving = np.flatnonzero((sources >= 0) & (state[sources] > 1e-40))
    per_head = linear.rates(state)[leaving] / state[sources[leaving]]
    by_source = sparse.csr_array((per_head, (leaving, sources[leaving])), shape=slopes.shape)
    pairs = np.array(
        [(roles.origins[i], at) for at, i in enumerate(infected) if i in roles.origins]
    )
    shape = len(state), len(infected)
    origins = sparse.csr_array(
        (np.ones(len(pairs)), pairs.reshape(-1, 2).T.astype(int)), shape=shape
    )
    return (slopes[:, infected] - (slopes - by_source) @ origins).tocsr()


def _blocks(matrix: Any, members: Integers) -> Floats:
    """The dense blocks (blocks, size, size) on the diagonal that have these rows and columns."""
    count, size = members.shape
    entries, dense = (
        matrix[members.ravel()][:, members.ravel()].tocoo(),
        np.zeros((count, size, size)),
    )
    is_inside = entries.row // size == entries.col // size
    rows, columns = entries.row[is_inside], entries.col[is_inside]
    dense[rows // size, rows % size, columns % size] = entries.data[is_inside]
    return dense


def _of_small_blocks(new: Floats, jacobian: Floats) -> tuple[float, float]:
    growth = float(np.linalg.eigvals(jacobian).real.max())
    if np.linalg.eigvals(jacobian - new).real.max() >= -1e-14:  # Some cases never recover.
        return np.inf, growth
    return float(np.abs(np.linalg.eigvals(new @ np.linalg.inv(new - jacobian))).max()), growth


def _of_large_block(new: Any, jacobian: Any) -> tuple[float, float]:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

    def leading(matrix: Any, which: str) -> complex:
        start = np.ones(new.shape[0])
        found = eigs(
            matrix, 1, which=which, v0=start, tol=1e-9, maxiter=100, return_eigenvectors=False
        )
        return complex(found[0])

    try:
        exits = splu((new - jacobian).tocsc())
        generation = LinearOperator(new.shape, lambda cases: new @ exits.solve(cases), dtype=float)
        return abs(leading(generation, "LM")), leading(jacobian, "LR").real
    except (ArpackError, RuntimeError):
        raise WorkLimitError from None

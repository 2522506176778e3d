"""`invasion.py` for a model with dimensions, whose matrices are large and mostly 0."""

from collections.abc import Callable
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
MAX_WRITTEN_SLOPES = 500_000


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
    products = sum(step.size * step.shape[1] for step in program.steps if isinstance(step, Product))
    if len(transitions) * (program.frame_size + products / 16) > MAX_WORK:
        raise WorkLimitError
    return linear.sparse_slopes(state, transitions.tolist())


def _diagonal(size: int, chosen: list[int]) -> Any:
    from scipy import sparse

    return sparse.diags_array(np.isin(np.arange(size), chosen).astype(np.float64))


def settled_state(linear: Linearisation, roles: Roles) -> Floats:
    """The state before any infection, once births, ageing, vaccination and the like have settled.

    It is that state as it stands if they never settle, leave nobody to infect, or empty a stratum, as
    ageing does without births.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    start, changes = state_before_any_infection(linear, roles), _changes(linear)
    changes = changes - _diagonal(changes.shape[0], roles.infections) @ changes
    changes = changes - changes @ _diagonal(len(start), roles.infected)
    state, scale = start, max(start.sum(), 1.0)
    # Implicit steps, which grow into Newton's.
    for number, dt in enumerate(np.geomspace(0.1, 1e9, 40)):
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
    before, after = (np.bincount(linear.model.firsts, counts) for counts in (start, state))
    has_emptied = np.any(after < 1e-4 * before)
    return np.asarray(state if has_settled and has_susceptible and not has_emptied else start)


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
    per_infection = linear.sparse_slopes(seeded, roles.infections[:1]).nnz
    if per_infection * len(roles.infections) > MAX_WRITTEN_SLOPES:
        return Invasion(*_of_dense_mixing(linear, roles, seeded, infected), np.nan)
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
            exits = new - jacobian
            found += [
                _of_large_block(new[block][:, block], exits[block][:, block]) for block in members
            ]
    r0, growth = np.max(found, axis=0)
    return Invasion(float(r0), float(growth), np.nan)


def _within_totals(
    linear: Linearisation, roles: Roles, state: Floats, slopes: Any, infected: list[int]
) -> Any:
    """The slopes as a susceptible person becomes a case, so that `N - S - R` counts as `I` does.

    That a rate falls with its own source's size is no part of it.
    """
    by_source, origins = _sources_and_origins(linear, roles, state, infected)
    return (slopes[:, infected] - (slopes - by_source) @ origins).tocsr()


def _sources_and_origins(
    linear: Linearisation, roles: Roles, state: Floats, infected: list[int]
) -> tuple[Any, Any]:
    """Each rate per head of its source, by transition and compartment; and 1 where a case comes from."""
    from scipy import sparse

    sources = linear.system.sources - 1
    leaving = np.flatnonzero((sources >= 0) & (state[sources] > 1e-40))
    per_head = linear.rates(state)[leaving] / state[sources[leaving]]
    by_source = sparse.csr_array(
        (per_head, (leaving, sources[leaving])), shape=(len(sources), len(state))
    )
    pairs = np.array(
        [(roles.origins[i], at) for at, i in enumerate(infected) if i in roles.origins]
    )
    shape = len(state), len(infected)
    origins = sparse.csr_array(
        (np.ones(len(pairs)), pairs.reshape(-1, 2).T.astype(int)), shape=shape
    )
    return by_source, origins


def _blocks(matrix: Any, members: Integers) -> Floats:
    """The dense blocks (blocks, size, size) on the diagonal that have these rows and columns."""
    count, size = members.shape
    entries = matrix[members.ravel()][:, members.ravel()].tocoo()
    dense = np.zeros((count, size, size))
    is_inside = entries.row // size == entries.col // size
    rows, columns = entries.row[is_inside], entries.col[is_inside]
    dense[rows // size, rows % size, columns % size] = entries.data[is_inside]
    return dense


def _of_small_blocks(new: Floats, jacobian: Floats) -> tuple[float, float]:
    growth = float(np.linalg.eigvals(jacobian).real.max())
    if np.linalg.eigvals(jacobian - new).real.max() >= -1e-14:  # Some cases never recover.
        return np.inf, growth
    return float(np.abs(np.linalg.eigvals(new @ np.linalg.inv(new - jacobian))).max()), growth


def _of_large_block(new: Any, exits: Any) -> tuple[float, float]:
    """R0 and the growth rate by Arnoldi iteration, from F, which may be an operator, and V."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

    def leading(times: Callable[[Floats], Floats], which: str) -> complex:
        matrix, start = LinearOperator(new.shape, times, dtype=float), np.ones(new.shape[0])
        found = eigs(
            matrix, 1, which=which, v0=start, tol=1e-9, maxiter=100, return_eigenvectors=False
        )
        return complex(found[0])

    try:
        factors = splu(exits.tocsc())
        r0 = abs(leading(lambda cases: new @ factors.solve(cases), "LM"))
        return r0, leading(lambda cases: new @ cases - exits @ cases, "LR").real
    except (ArpackError, RuntimeError):
        raise WorkLimitError from None


def _of_dense_mixing(
    linear: Linearisation, roles: Roles, state: Floats, infected: list[int]
) -> tuple[float, float]:
    """R0 and the growth rate without writing F down. The adjoint multiplies by its transpose instead."""
    from scipy.sparse.linalg import LinearOperator

    changes = _changes(linear)[:, infected]
    infections = _diagonal(changes.shape[0], roles.infections) @ changes
    others = changes - infections
    by_source, origins = _sources_and_origins(linear, roles, state, infected)
    slopes = _within_totals(linear, roles, state, _slopes(linear, state, others), infected)

    def times_new(cases: Floats) -> Floats:
        weights = infections @ cases
        row = linear.weighted_slopes(state, weights)
        return np.asarray(row[infected] - (row - weights @ by_source) @ origins)

    new = LinearOperator((len(infected), len(infected)), times_new, dtype=float)
    return _of_large_block(new, -slopes.T @ others)

"""The sum over only those tables that have the same empty cells as the chain's own.

Where a weight a is far under 1, its cell is either empty or well above 0. No one saddlepoint fits both,
and over many steps its error grows too large to correct. So a move of the weights holds the tables'
*support*. An empty cell then has the factor 1. One that is not has x = 1 + y, and

    (a)_x / x!  =  a (a + 1)_y / y!  times the integral of u^y over u from 0 to 1

The move holds each such cell's u too, which given x is beta(x, 1). What is left is a sum over the tables
of y. It is like the whole sum, but with the *tilts* log u, and with weights of at least 1.
"""

from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Integers, IntVector, Matrix, Vector
from epi_cli.compiler.lanes import WIDTH
from epi_cli.jit import helper
from epi_cli.likelihoods.tables.importance import SAMPLES, Sample
from epi_cli.likelihoods.tables.margins import Freedom
from epi_cli.likelihoods.tables.proposal import Proposal, make_proposal
from epi_cli.likelihoods.tables.saddlepoint import Saddlepoint, make_saddlepoint
from epi_cli.rng.variates import exponential

ROOM = 1e-4
"""The approximation adds this to each y, since the margins may leave some no room above 0."""


class Sum(NamedTuple):
    """What it takes to approximate a sum over each step's tables, and to estimate it."""

    point: Saddlepoint
    proposal: Proposal
    sample: Sample
    tables: Matrix
    """(steps, cells): the chain's own. Given a support, its open cells hold y."""


def make_sum(freedoms: list[Freedom], row_ends: Integers, tables: Matrix, has_support: bool) -> Sum:
    proposal, (steps, cells) = make_proposal(freedoms), tables.shape
    return Sum(
        point=make_saddlepoint(freedoms, row_ends, has_support),
        proposal=proposal,
        sample=Sample(
            offsets=np.zeros((steps, SAMPLES, len(proposal.pivots))),
            chosen=tables.copy(),
            table=np.zeros(cells),
        ),
        tables=tables,
    )


@helper
def _cycles_within(basis: Matrix, size: int, table: Vector) -> int:
    """Turn `size` cycles into those that pass no empty cell, then rows of 0. Return how many are left."""
    for empty in range(len(table)):
        passing = -1
        for k in range(size):
            passing = k if basis[k, empty] and not table[empty] else passing
        if passing < 0:
            continue
        for k in range(passing):
            multiple = basis[k, empty] * basis[passing, empty]
            for cell in range(len(table)):
                basis[k, cell] -= multiple * basis[passing, cell]
        size -= 1
        for cell in range(len(table)):
            basis[passing, cell] = basis[size, cell]
            basis[size, cell] = 0.0
    return size


@helper
def hold_support(held: Sum, whole: Sum, step: int, random: IntVector) -> None:
    """Make one step of `held` the sum over the tables with the support of the chain's, and draw its u."""
    point, basis, table = held.point, held.proposal.bases[step], whole.tables[step]
    block, lane, cells = step // WIDTH, step % WIDTH, len(table)
    for k in range(len(basis)):
        for cell in range(cells):
            basis[k, cell] = whole.proposal.bases[step, k, cell]
    size = _cycles_within(basis, whole.proposal.freedoms[step], table)
    held.proposal.freedoms[step] = size
    for k in range(len(basis)):
        point.is_padding[block, k, lane] = k >= size
    for cell in range(cells):
        is_free = False
        for k in range(len(basis)):
            point.bases[block, k * cells + cell, lane] = basis[k, cell]
            is_free |= basis[k, cell] != 0.0
        point.is_free[block, cell, lane] = is_free
        point.tilts[block, cell, lane] = -exponential(random) / table[cell] if is_free else 0.0
        held.tables[step, cell] = table[cell] - is_free
        point.interiors[block, cell, lane] = held.tables[step, cell] + ROOM * is_free

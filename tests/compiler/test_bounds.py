"""Under NUMBA_BOUNDSCHECK=1, lanes that reach past an array fail a test."""

import numba
import numpy as np
import pytest

from epi_cli.arrays import IntPointer, IntVector, Vector
from epi_cli.compiler.lane_bits import STREAM_WORDS, gather, uniforms
from epi_cli.compiler.lanes import WIDTH, load, load_first, repeated, store, store_first, total
from epi_cli.compiler.native import address_of, kernel
from epi_cli.compiler.pointers import Packed, call, unpack
from epi_cli.solvers.groups.draws import Draws, new_draws

pytestmark = pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="run by `make test-bounds`")

LOAD, STORE, LOAD_FIRST, STORE_FIRST = range(4)


def ones(size, dtype=np.float64):
    """A view with memory on both sides, so that a check that is missing harms nothing."""
    return np.ones(size + 2 * WIDTH, dtype)[WIDTH:-WIDTH]


@kernel
def _access(kind: int, array: Vector, at: int, count: int) -> float:
    if kind == LOAD:
        return total(load(array, at))
    if kind == LOAD_FIRST:
        return total(load_first(array, at, count))
    if kind == STORE:
        store(array, at, 0.0)
    else:
        store_first(array, at, count, repeated(0.0))
    return 0.0


@kernel
def _gather(array: Vector, indices: IntVector, at: int) -> float:
    return total(gather(array, indices, at))


@kernel
def _uniforms(state: IntVector) -> float:
    return total(uniforms(state))


@pytest.mark.parametrize(
    ("kind", "count"),
    [(LOAD, WIDTH), (STORE, WIDTH), (LOAD_FIRST, 3), (STORE_FIRST, 3), (LOAD_FIRST, 100)],
)
def test_lanes_may_reach_the_ends_of_an_array_and_no_further(kind, count):
    last = 20 - min(count, WIDTH)
    for at in 0, last:
        _access(kind, ones(20), at, count)
    for at in -1, last + 1:
        with pytest.raises(IndexError):
            _access(kind, ones(20), at, count)


def test_no_lanes_reach_nothing():
    assert _access(LOAD_FIRST, ones(20), 20, 0) == 0


def test_gather_checks_its_indices_and_what_they_point_at():
    indices = 19 * ones(WIDTH, np.int64)
    assert _gather(ones(20), indices, 0) == WIDTH
    with pytest.raises(IndexError):
        _gather(ones(19), indices, 0)
    with pytest.raises(IndexError):
        _gather(ones(20), ones(WIDTH, np.int64), 1)


def test_a_random_state_must_have_all_its_words():
    _uniforms(ones(STREAM_WORDS, np.int64))
    with pytest.raises(IndexError):
        _uniforms(ones(STREAM_WORDS - 1, np.int64))


def _load_means(context: IntPointer) -> float:
    return total(load(unpack(context, Draws).mean, 0))


@kernel
def _call(address: int, context: int) -> float:
    return call(address, context)


@pytest.mark.xfail(
    raises=pytest.PytestUnraisableExceptionWarning, strict=True, reason="it overruns on purpose"
)
def test_an_overrun_in_a_callback_fails_a_test_that_asserts_nothing():
    packed = Packed(new_draws()._replace(mean=ones(WIDTH - 1)))
    _call(address_of(_load_means), packed.address)

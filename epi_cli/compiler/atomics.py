"""Integers that threads share in compiled code. They also order each thread's other writes."""

from typing import TYPE_CHECKING, Any

from numba import types
from numba.extending import intrinsic

from epi_cli.arrays import IntVector


def _place(context: Any, builder: Any, kind: Any, given: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, given[0]).data, [given[1]])


def _add(_typing: Any, array: Any, _index: Any, _amount: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.atomic_rmw(
            "add", _place(context, builder, array, given), given[2], "acq_rel"
        )

    return types.int64(array, types.int64, types.int64), generate


def _read(_typing: Any, array: Any, _index: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.load_atomic(_place(context, builder, array, given), "acquire", 8)

    return types.int64(array, types.int64), generate


if TYPE_CHECKING:

    def atomic_add(array: IntVector, index: int, amount: int) -> int:
        """In compiled code: add to an element, and return what it was before."""

    def atomic_read(array: IntVector, index: int) -> int:
        """In compiled code: an element as it is now."""

else:
    atomic_add = intrinsic(_add)
    atomic_read = intrinsic(_read)

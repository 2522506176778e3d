"""Calling a callback by its address, and handing it a record of arrays behind one pointer.

A sampler knows a log density as an address and an opaque context. The density's Python side packs
a NamedTuple into that context, and its compiled side unpacks it again, at no cost per call.
"""

import ctypes
import struct
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.datamodel import default_manager
from numba.extending import intrinsic

from epi_cli.arrays import IntPointer, Pointer
from epi_cli.compiler.signatures import numba_type

Record = TypeVar("Record")
Cells = TypeVar("Cells", Pointer, IntPointer)


class Packed:
    """A NamedTuple of numbers, arrays, Generators and such NamedTuples, laid out as in numba.

    `address` stays valid for as long as this object lives.
    """

    def __init__(self, record: Any) -> None:
        self.record = record
        record_class: Any = type(record)
        self._words = np.array(_packer(numba_type(record_class))(record), dtype=np.int64)
        self.address = int(self._words.ctypes.data)


class Context(int):
    """The address of a packed record of working space, for use as a field of another record.

    It keeps its record alive. A deep copy makes a fresh one, which gives each thread its own.
    """

    _make: Callable[[], Any]
    _packed: Packed

    def __new__(cls, make: Callable[[], Any]) -> Self:
        packed = Packed(make())
        context = super().__new__(cls, packed.address)
        context._make, context._packed = make, packed
        return context

    def __deepcopy__(self, _memo: object) -> "Context":
        return Context(self._make)


@cache
def _packer(kind: Any) -> Callable[[Any], list[int]]:
    """What gives the words of a value of this type. It is made once: numba's types are slow to ask."""
    if isinstance(kind, types.BaseTuple):
        members = [_packer(member) for member in kind]
        return lambda record: [
            word for pack, value in zip(members, record, strict=True) for word in pack(value)
        ]
    if isinstance(kind, types.Array):
        return partial(_array_words, _fields_of(kind), np.dtype(kind.dtype.name), kind.ndim)
    if kind == types.float64:
        return lambda value: list(struct.unpack("q", struct.pack("d", value)))
    if kind == types.int64:
        return lambda value: [int(value)]
    assert isinstance(kind, types.NumPyRandomGeneratorType), f"{kind} cannot be packed"
    return lambda rng: _struct(
        _fields_of(kind), bit_generator=_bit_generator(rng), meminfo=[0], parent=[0]
    )


def _array_words(fields: tuple[str, ...], dtype: np.dtype, ndim: int, value: Any) -> list[int]:
    if (value.dtype, value.ndim) != (dtype, ndim) or not value.flags.c_contiguous:
        raise TypeError(
            f"expected {ndim} axes of {dtype}, got {value.dtype} of shape {value.shape}"
        )
    return _struct(
        fields,
        meminfo=[0],
        parent=[0],
        nitems=[value.size],
        itemsize=[value.itemsize],
        data=[value.ctypes.data],
        shape=value.shape,
        strides=value.strides,
    )


def _bit_generator(rng: np.random.Generator) -> list[int]:
    interface = rng.bit_generator.ctypes
    functions = {
        f"fnptr_{name}": [ctypes.cast(getattr(interface, name), ctypes.c_void_p).value]
        for name in ("next_uint64", "next_uint32", "next_double")
    }
    return _struct(
        _fields_of(numba.typeof(rng.bit_generator)),
        parent=[0],
        state_address=[interface.state_address],
        state=[interface.state.value],
        bit_generator=[interface.bit_generator.value],
        **functions,
    )


def _fields_of(kind: Any) -> tuple[str, ...]:
    return tuple(default_manager[kind]._fields)


def _struct(fields: tuple[str, ...], **members: Any) -> list[int]:
    return [word for name in fields for word in members[name]]


def _unpack(_typing: Any, context_type: Any, record_class: Any) -> Any:
    kind = numba_type(record_class.instance_class)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        layout = context.get_value_type(kind)
        convert = builder.inttoptr if isinstance(context_type, types.Integer) else builder.bitcast
        return builder.load(convert(arguments[0], layout.as_pointer()))

    return kind(context_type, record_class), generate


def _call(_typing: Any, _address: Any, *given: Any) -> Any:
    kinds = [types.unliteral(kind) for kind in given]

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values = [builder.extract_value(arguments[1], i) for i in range(len(kinds))]
        for i, kind in enumerate(kinds):
            if isinstance(kind, types.Array):
                values[i] = context.make_array(kind)(context, builder, values[i]).data
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)

    return types.float64(types.int64, types.StarArgTuple.from_types(kinds)), generate


def _offset(_typing: Any, pointer: Any, _cells: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), generate


if TYPE_CHECKING:

    def offset(pointer: Cells, cells: int) -> Cells:
        """In compiled code: the pointer to so many cells further on."""

    def unpack(context: IntPointer | int, record_class: type[Record]) -> Record:
        """In compiled code: the record that was packed at `context`."""

    def call(address: int, *arguments: Any) -> float:
        """In compiled code: call a callback. Arrays go as pointers, as do packed addresses."""

else:
    unpack = intrinsic(_unpack)
    call = intrinsic(_call)
    offset = intrinsic(_offset)

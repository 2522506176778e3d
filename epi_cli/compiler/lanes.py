"""Several floats that compiled code works on at once, with the processor's vector instructions.

A value of `WIDTH` lanes takes + - * / with another, or with a float, and the functions below. Loops
written with them need no help from the optimiser, which gives up on arrays that might overlap. LLVM
splits the lanes as the processor needs, so the code runs on any.

An array's length must include the padding that its last set of lanes reaches. Under `NUMBA_BOUNDSCHECK=1`
that is checked, as numba checks an index. A pointer has no length, so what it reaches is not.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from epi_cli.arrays import Floats

WIDTH = 8

Lanes = Any
"""For annotations. The type exists only in compiled code."""

DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32 = ir.IntType(32)
_ALL_LANES = ir.IntType(64)(WIDTH)
_FUSED = ("contract",)


def padded(count: int) -> int:
    """The least multiple of `WIDTH` that holds so many floats."""
    return -(-count // WIDTH) * WIDTH


def aligned_zeros(*shape: int) -> Floats:
    """An array of zeros that begins on a cache line. That is for speed only: a copy need not."""
    size = int(np.prod(shape))
    memory = np.zeros(size + WIDTH)
    first = -memory.ctypes.data // 8 % WIDTH
    return memory[first : first + size].reshape(shape)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("lanes")


LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, DOUBLES)


def in_every_lane(builder: Any, value: Any) -> Any:
    """A single value in every lane. One that has lanes already stays as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, WIDTH), None))


def _operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)  # type: ignore[untyped-decorator]
    def typing(_context: Any) -> Any:
        return lambda a, b: LANES if LANES in (a, b) else None

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        a, b = (in_every_lane(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(a, b, flags=_FUSED)

    for kinds in (_LanesType, _LanesType), (_LanesType, types.Float), (types.Float, _LanesType):
        lower_builtin(function, *kinds)(generate)


_operator(operator.add, "fadd")
_operator(operator.iadd, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.isub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")
type_callable(operator.neg)(lambda _context: lambda a: LANES if a == LANES else None)
lower_builtin(operator.neg, _LanesType)(lambda _c, builder, _s, given: builder.fneg(given[0]))


def lanewise(arity: int, build: Callable[..., Any], result: Any = LANES) -> Any:
    """A function of lanes or floats, from what writes its instructions given a builder and lanes."""

    def typing(*kinds: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return build(builder, *(in_every_lane(builder, argument) for argument in arguments))

        return result(*(LANES if kind == LANES else types.float64 for kind in kinds)), generate

    # numba reads the number of arguments off the signature.
    by_arity: list[Callable[..., Any]] = [
        lambda context, a: typing(a),
        lambda context, a, b: typing(a, b),
        lambda context, a, b, c: typing(a, b, c),
    ]
    return intrinsic(by_arity[arity - 1])


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _of_llvm(name: str, arity: int = 1) -> Any:
    full_name = f"llvm.{name}.v{WIDTH}f64"
    return lanewise(arity, lambda builder, *given: _call(builder, full_name, DOUBLES, *given))


def _comparison(sign: str) -> Any:
    def build(builder: Any, a: Any, b: Any) -> Any:
        compare = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
        one, zero = (ir.Constant(DOUBLES, [value] * WIDTH) for value in (1.0, 0.0))
        return builder.select(compare(sign, a, b), one, zero)

    return lanewise(2, build)


def _where(builder: Any, test: Any, then: Any, otherwise: Any) -> Any:
    is_set = builder.fcmp_unordered("!=", test, ir.Constant(DOUBLES, None))
    return builder.select(is_set, then, otherwise)


def _each_lane(builder: Any, lanes: Any) -> list[Any]:
    return [builder.extract_element(lanes, _INT32(lane)) for lane in range(WIDTH)]


def _tanh(builder: Any, lanes: Any) -> Any:
    for lane, value in enumerate(_each_lane(builder, lanes)):
        result = _call(builder, "tanh", ir.DoubleType(), value)
        lanes = builder.insert_element(lanes, result, _INT32(lane))
    return lanes


def _total(builder: Any, lanes: Any) -> Any:
    terms = _each_lane(builder, lanes)
    while len(terms) > 1:
        terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0]


exp, log, sqrt, sin, cos, floor = map(_of_llvm, ("exp", "log", "sqrt", "sin", "cos", "floor"))
absolute, power, tanh = _of_llvm("fabs"), _of_llvm("pow", 2), lanewise(1, _tanh)
# Each gives 1 or 0 in each lane.
less, less_equal, greater, greater_equal = map(_comparison, ("<", "<=", ">", ">="))
equal, not_equal = map(_comparison, ("==", "!="))
where = lanewise(3, _where)
"""where(test, a, b) has a in the lanes where the test is not 0, and b in the others."""
repeated = lanewise(1, lambda _builder, lanes: lanes)
"""A float in every lane."""
total = lanewise(1, _total, types.float64)
"""The sum of the lanes."""


def address_in(
    context: Any, builder: Any, kind: Any, array: Any, at: Any, count: Any = _ALL_LANES
) -> Any:
    """The address of an array's element `at`, from which the first `count` lanes will be used."""
    if not isinstance(kind, types.Array):
        return builder.bitcast(builder.gep(array, [at]), DOUBLES.as_pointer())
    fields = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        used = builder.select(builder.icmp_signed("<", count, _ALL_LANES), count, _ALL_LANES)
        with builder.if_then(builder.icmp_signed(">", used, used.type(0))):
            for index in at, builder.add(at, builder.sub(used, used.type(1))):
                cgutils.do_boundscheck(context, builder, index, fields.nitems)
    return builder.bitcast(builder.gep(fields.data, [at]), DOUBLES.as_pointer())


def _first_lanes(builder: Any, count: Any) -> Any:
    numbers = ir.Constant(ir.VectorType(count.type, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", numbers, in_every_lane(builder, count))


def _only_first(_typing: Any, _lanes: Any, _count: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.select(_first_lanes(builder, given[1]), given[0], ir.Constant(DOUBLES, None))

    return LANES(LANES, types.int64), generate


def _keep_loops_rolled(_typing: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, _given: Any) -> None:
        builder.function.attributes.add("optsize")
        if "alwaysinline" not in builder.function.attributes:
            builder.function.attributes.add("noinline")

    return types.none(), generate


def _load(_typing: Any, array: Any, _at: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        return builder.load(address_in(context, builder, array, *given), align=8)

    return LANES(array, types.int64), generate


def _load_first(_typing: Any, array: Any, _at: Any, _count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        address, mask = address_in(context, builder, array, *given), _first_lanes(builder, given[2])
        zeros = ir.Constant(DOUBLES, None)
        return _call(
            builder, f"llvm.masked.load.v{WIDTH}f64.p0", DOUBLES, address, _INT32(8), mask, zeros
        )

    return LANES(array, types.int64, types.int64), generate


def _store(_typing: Any, array: Any, _at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> None:
        address = address_in(context, builder, array, *given[:2])
        builder.store(in_every_lane(builder, given[2]), address, align=8)

    return types.none(array, types.int64, value), generate


def _store_first(_typing: Any, array: Any, _at: Any, _count: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> None:
        address, (count, value) = address_in(context, builder, array, *given[:3]), given[2:]
        if "+avx512f" in context.codegen().magic_tuple()[2]:
            name, mask = f"llvm.masked.store.v{WIDTH}f64.p0", _first_lanes(builder, count)
            _call(builder, name, ir.VoidType(), value, address, _INT32(8), mask)
            return
        # Without AVX-512 a masked store is slower than these branches, on AMD's processors by far.
        is_whole = builder.icmp_signed(">=", count, count.type(WIDTH))
        with builder.if_else(is_whole) as (whole, part):
            with whole:
                builder.store(value, address, align=8)
            with part:
                first = builder.bitcast(address, ir.DoubleType().as_pointer())
                for lane, number in enumerate(_each_lane(builder, value)[:-1]):
                    with builder.if_then(builder.icmp_signed(">", count, count.type(lane))):
                        builder.store(number, builder.gep(first, [count.type(lane)]))

    return types.none(array, types.int64, types.int64, LANES), generate


only_first = intrinsic(_only_first)
"""only_first(lanes, count): the first `count` of them, and 0 in the others."""
keep_loops_rolled = intrinsic(_keep_loops_rolled)
"""Tells LLVM not to unroll the calling function's loops. Most take a few turns, and it plans for many."""
load = intrinsic(_load)
"""load(array, at): the `WIDTH` floats from that place on. The array may be a pointer."""
load_first = intrinsic(_load_first)
"""load_first(array, at, count): at most `count` of them, and 0 in the other lanes."""
store = intrinsic(_store)
"""store(array, at, lanes)."""
store_first = intrinsic(_store_first)
"""store_first(array, at, count, lanes): at most `count` of them."""

"""What needs the bits of lanes: masks, the parts of a float, and random numbers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epi_cli.compiler.lanes import DOUBLES, LANES, WIDTH, address_in, in_every_lane, lanewise

_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, WIDTH)
_ONE = 0x3FF0000000000000
_ROOT_OF_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_THE_52 = 0x4330000000000000

STREAM_WORDS = 4 * WIDTH
"""The length of the state of `uniforms`."""


def _words(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * WIDTH)


def _doubles(value: float) -> Any:
    return ir.Constant(DOUBLES, [value] * WIDTH)


def _mask(builder: Any, flags: Any) -> Any:
    is_set = builder.fcmp_unordered("!=", flags, _doubles(0.0))
    return builder.zext(builder.bitcast(is_set, ir.IntType(WIDTH)), _WORD)


def _two_to_the(builder: Any, whole: Any) -> Any:
    # Adding 2^52 leaves a small whole number in the lowest bits, from where it moves to the exponent's.
    biased = builder.bitcast(builder.fadd(whole, _doubles(2.0**52 + 1023)), _WORDS)
    return builder.bitcast(builder.shl(biased, _words(52)), DOUBLES)


def _nearest_exponent(builder: Any, x: Any) -> Any:
    shifted = builder.add(builder.bitcast(x, _WORDS), _words(_ONE - _ROOT_OF_HALF))
    biased = builder.or_(builder.lshr(shifted, _words(52)), _words(_TWO_TO_THE_52))
    return builder.fsub(builder.bitcast(biased, DOUBLES), _doubles(2.0**52 + 1023))


def _mantissa(builder: Any, x: Any) -> Any:
    shifted = builder.add(builder.bitcast(x, _WORDS), _words(_ONE - _ROOT_OF_HALF))
    fraction = builder.and_(shifted, _words(2**52 - 1))
    return builder.bitcast(builder.add(fraction, _words(_ROOT_OF_HALF)), DOUBLES)


def _fractions(builder: Any, words: Any) -> Any:
    """Each word's top 52 bits, as a number strictly between 0 and 1."""
    from_one_to_two = builder.or_(builder.lshr(words, _words(12)), _words(_ONE))
    return builder.fsub(builder.bitcast(from_one_to_two, DOUBLES), _doubles(1 - 2.0**-53))


def _uniforms(_typing: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        places = [
            builder.bitcast(
                address_in(context, builder, state, given[0], _WORD(at)), _WORDS.as_pointer()
            )
            for at in range(0, STREAM_WORDS, WIDTH)
        ]
        a, b, c, counter = (builder.load(place, align=8) for place in places)
        word = builder.add(builder.add(a, b), counter)
        turned = builder.or_(builder.shl(c, _words(24)), builder.lshr(c, _words(40)))
        following = (
            builder.xor(b, builder.lshr(b, _words(11))),
            builder.add(c, builder.shl(c, _words(3))),
            builder.add(turned, word),
            builder.add(counter, _words(1)),
        )
        for value, place in zip(following, places, strict=True):
            builder.store(value, place, align=8)
        return _fractions(builder, word)

    return LANES(state), generate


def _lattice(_typing: Any, _start: Any, _stride: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        start, stride = (in_every_lane(builder, word) for word in given)
        numbers = ir.Constant(_WORDS, list(range(WIDTH)))
        return _fractions(builder, builder.add(start, builder.mul(stride, numbers)))

    return LANES(types.uint64, types.uint64), generate


def _gather(_typing: Any, array: Any, indices: Any, _at: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        first = builder.bitcast(
            address_in(context, builder, indices, *given[1:]), _WORD.as_pointer()
        )
        found = ir.Constant(DOUBLES, ir.Undefined)
        for lane in range(WIDTH):
            index = builder.load(builder.gep(first, [_WORD(lane)]))
            place = address_in(context, builder, array, given[0], index, _WORD(1))
            value = builder.load(builder.bitcast(place, ir.DoubleType().as_pointer()))
            found = builder.insert_element(found, value, ir.IntType(32)(lane))
        return found

    return LANES(array, indices, types.int64), generate


mask = lanewise(1, _mask, types.int64)
"""An integer with bit i set if lane i is not 0."""
two_to_the = lanewise(1, _two_to_the)
"""2^k, for whole numbers k from -1022 to 1023."""
nearest_exponent = lanewise(1, _nearest_exponent)
mantissa = lanewise(1, _mantissa)
"""A positive normal float is mantissa * 2^nearest_exponent, with the mantissa from 0.707 to 1.414."""
uniforms = intrinsic(_uniforms)
"""uniforms(state): random numbers strictly between 0 and 1, from an SFC64 generator in each lane."""
lattice = intrinsic(_lattice)
"""lattice(start, stride): in lane i, the word start + i * stride as a share of 2^64."""
gather = intrinsic(_gather)
"""gather(array, indices, at): the floats at the `WIDTH` indices from that place on."""

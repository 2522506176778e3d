"""Random numbers for the innermost loops, from the state of a NumPy SFC64 generator.

A Generator's methods are calls through pointers, which would take half of Gillespie's time. These
inline, and advance the same four words of state.
"""

import math

import numpy as np

from epi_cli.arrays import IntPointer
from epi_cli.jit import helper

_LAYERS = 256
_TAIL = 7.69711747013104972


def _ziggurat() -> np.ndarray:
    """The widths of layers of equal area under exp(-x) (Marsaglia and Tsang 2000)."""
    area, widths = (_TAIL + 1) * math.exp(-_TAIL), [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-_WIDTHS)


@helper
def next_word(state: IntPointer) -> np.uint64:
    """The next 64 random bits, by NumPy's SFC64 recurrence. `state` is its four words."""
    a, b, c, counter = np.uint64(state[0]), np.uint64(state[1]), np.uint64(state[2]), state[3]
    word = a + b + np.uint64(counter)
    state[0] = b ^ (b >> np.uint64(11))
    state[1] = c + (c << np.uint64(3))
    state[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    state[3] = counter + 1
    return word


@helper
def scrambled(seed: int, number: int) -> np.uint64:
    """The `number`-th word of the SplitMix64 stream from `seed` (Steele, Lea and Flood 2014)."""
    word = np.uint64(seed) + np.uint64(number) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@helper
def _fraction(word: np.uint64) -> float:
    """The word's top 53 bits, as a number in [0, 1)."""
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@helper
def uniform(state: IntPointer) -> float:
    """Uniform on [0, 1)."""
    return _fraction(next_word(state))


@helper
def exponential(state: IntPointer) -> float:
    """Exponential with mean 1, by the ziggurat method.

    Its tail is memoryless, so there it starts again.
    """
    passed = 0.0
    while True:
        word = next_word(state)
        layer = np.int64(word & np.uint64(_LAYERS - 1))
        x = _fraction(word) * _WIDTHS[layer]
        if x < _WIDTHS[layer + 1]:
            return float(passed + x)
        if layer == 0:
            passed += _TAIL
        else:
            # exp(-x) by its series from the layer's inner edge: a call here, however rare, would
            # keep the caller's loop from holding its state in registers.
            curve, past = 1.0, x - _WIDTHS[layer + 1]
            for order in range(16, 0, -1):
                curve = 1.0 - curve * past * (1.0 / order)
            height = _HEIGHTS[layer] + uniform(state) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
            if height < curve * _HEIGHTS[layer + 1]:
                return float(passed + x)


@helper
def normal(state: IntPointer) -> float:
    """Standard normal, by the Box-Muller transform."""
    return math.sqrt(2.0 * exponential(state)) * math.cos(2.0 * math.pi * uniform(state))


@helper
def gamma(state: IntPointer, shape: float) -> float:
    """Gamma with the scale 1 (Marsaglia and Tsang 2000). A shape a under 1 is G(a + 1) U^(1 / a)."""
    d = (shape + 1.0 if shape < 1.0 else shape) - 1 / 3
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        z = normal(state)
        cube = (1.0 + c * z) ** 3
        if cube > 0.0 and -exponential(state) < 0.5 * z * z + d * (1.0 - cube + math.log(cube)):
            return float(d * cube * (math.exp(-exponential(state) / shape) if shape < 1.0 else 1.0))

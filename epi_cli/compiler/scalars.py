"""Operations on single numbers for generated code, which keep its branches out of numba's sight.

The time that numba takes over a function grows with its branches times its variables.
"""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from epi_cli.jit import helper


def _where(_typing: Any, _test: Any, _then: Any, _otherwise: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        test, then, otherwise = given
        return builder.select(builder.fcmp_unordered("!=", test, test.type(0)), then, otherwise)

    return types.float64(*[types.float64] * 3), generate


where = intrinsic(_where)
"""where(test, a, b) is a if the test is not 0, and else b."""


@helper
def power(base: float, exponent: float) -> float:
    return base * base if exponent == 2.0 else base if exponent == 1.0 else math.pow(base, exponent)

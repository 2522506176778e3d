"""The operators and functions of the expression language, on NumPy arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    arities: tuple[int, ...]
    compute: Callable[..., Any]


def _comparison(compare: Callable[..., Any]) -> Function:
    """1 or 0, and missing where either side is."""
    return Function((2,), lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b)))


def _ifelse(condition: Any, then: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


OPERATORS = {
    "+": Function((2,), np.add),
    "-": Function((2,), np.subtract),
    "*": Function((2,), np.multiply),
    "/": Function((2,), np.divide),
    "^": Function((2,), np.power),
    "neg": Function((1,), np.negative),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
}

FUNCTIONS = {
    "exp": Function((1,), np.exp),
    "log": Function((1,), np.log),
    "sqrt": Function((1,), np.sqrt),
    "sin": Function((1,), np.sin),
    "cos": Function((1,), np.cos),
    "tanh": Function((1,), np.tanh),
    "logistic": Function((1,), lambda x: 1 / (1 + np.exp(-x))),
    "abs": Function((1,), np.abs),
    "floor": Function((1,), np.floor),
    "mod": Function((2,), np.mod),
    "min": Function((2,), np.minimum),
    "max": Function((2,), np.maximum),
    "ifelse": Function((3,), _ifelse),
}

"""Expressions of a config, evaluated directly on NumPy arrays.

Every value has the axes (variant, first dimension, second dimension), and has length 1 along
those by which it does not differ. A `scope` gives names their values with `scope.read(name)`,
and the functions that need more than their arguments with `scope.call(name, nodes)`.
"""

import ast
import operator
import re
from functools import cache

import numpy as np

DATE = re.compile(r"\d{4}-\d\d-\d\d")
OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Lt: operator.lt,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
}


def long_axis(labels):
    """The axis of the dimension whose labels these are."""
    return int(np.argmax(labels.shape))


def total(value, labels=None):
    return value.sum(axis=(1, 2) if labels is None else long_axis(labels), keepdims=True)


def mix(matrix, value):
    """For each label a, the sum over b of matrix[a, b] value[b]."""
    axis, entries = matrix
    return np.einsum("ab,vbr->var" if axis == 1 else "ab,vrb->vra", entries, value)


FUNCTIONS = {
    "exp": np.exp,
    "cos": np.cos,
    "min": np.minimum,
    "max": np.maximum,
    "ifelse": np.where,
    "sum": total,
    "mix": mix,
}


def as_value(number):
    return np.full((1, 1, 1), float(number))


@cache
def parse(text):
    python = DATE.sub(r'date("\g<0>")', str(text)).replace("^", "**")
    return ast.parse(python, mode="eval").body


@cache
def names_in(node):
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def evaluate(node, scope):
    """The value of an expression, in which compartments and counts are totals over variants."""
    match node:
        case ast.Name(name):
            return scope.read(name)
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            return 1.0 * OPERATORS[type(op)](evaluate(left, scope), evaluate(right, scope))
        case ast.Constant(constant):
            return constant if isinstance(constant, str) else as_value(constant)
        case ast.UnaryOp(ast.USub(), operand):
            return -evaluate(operand, scope)
        case ast.Call(ast.Name(name), arguments) if name in FUNCTIONS:
            return FUNCTIONS[name](*(evaluate(argument, scope) for argument in arguments))
        case ast.Call(ast.Name(name), arguments):
            return scope.call(name, arguments).sum(axis=0, keepdims=True)
    raise NotImplementedError(ast.unparse(node))


def split_by_variant(node, scope):
    """An expression as (each variant's part, the part that is no variant's).

    A variant's part is the expression with its own copy in the factor that is proportional to
    what variants have copies of, and with totals elsewhere. None if there is no such factor.
    """

    def split(part):
        return split_by_variant(part, scope)

    def whole(part):
        return evaluate(part, scope)

    match node:
        case ast.Name(name) if (copies := scope.copies(name)) is not None:
            return copies, 0 * copies[:1]
        case ast.Call(ast.Name("delayed" | "cumsum" as name), arguments):
            copies = scope.call(name, arguments)
            return copies, 0 * copies[:1]
        case ast.Call(ast.Name("mix"), [matrix, value]) if parts := split(value):
            return tuple(mix(whole(matrix), part) for part in parts)
        case ast.Call(ast.Name("sum"), [value, *dimension]) if parts := split(value):
            return tuple(total(part, *map(whole, dimension)) for part in parts)
        case ast.BinOp(left, ast.Div(), right) if parts := split(left):
            return tuple(part / whole(right) for part in parts)
        case ast.BinOp(left, ast.Mult(), right):
            for factor, rest in (left, right), (right, left):
                if parts := split(factor):
                    return tuple(part * whole(rest) for part in parts)
        case ast.BinOp(left, ast.Add(), right):
            first, second = split(left), split(right)
            if first or second:
                first, second = first or (0, whole(left)), second or (0, whole(right))
                return first[0] + second[0], first[1] + second[1]
    return None

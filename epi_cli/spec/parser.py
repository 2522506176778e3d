"""The expression parser. Users' text becomes a tree here and is never run."""

import math
import re
import unicodedata

from epi_cli.errors import InputError, quoted
from epi_cli.spec.tree import Call, Label, Name, Node, Number, apply

MAX_LENGTH = 5000
MAX_DEPTH = 100

DATE = re.compile(r"[12][0-9]{3}-[01]?[0-9]-[0-3]?[0-9]")
"""A date is parsed as a name, which a model resolves to days since its start."""

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<date>{DATE.pattern}(?![\w.]))
    | (?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)
    | (?P<name>[^\W\d]\w*|`[^`]+`)
    | (?P<label>"[^"]*"|'[^']*')
    | (?P<symbol>\*\*|[<>=!]=|[-+*/^(),<>\[\]=])
    | (?P<other>\S))""",
    re.VERBOSE,
)
SELECTION = "[]"
"""The function that `I["60+"]` is a call of. Its arguments are the array and then the labels."""

LIST = "[,]"
"""The function that `[0.2, 0.8]` is a call of."""

NAMED = "="
"""An argument given by name, as in `trend=0.8`, is a call of the function `trend=`."""

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
PRECEDENCE = {**dict.fromkeys(COMPARISONS, 1), "+": 2, "-": 2, "*": 3, "/": 3, "neg": 4, "^": 5}
_GRAMMAR = "Write numbers, names, + - * / ^, comparisons, brackets and functions such as exp(x)."


def parse(text: str) -> Node:
    """The tree of an expression. Which names and functions exist is for the caller to check."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression is longer than {MAX_LENGTH} characters.",
            "Split it into named parts under `parameters`.",
        )
    parser = _Parser(unicodedata.normalize("NFC", text))
    tree, _ = parser.expression(0, 0)
    parser.expect("")
    return tree


class _Parser:
    """Precedence climbing. Each method returns a tree and its height."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            (str(match.lastgroup), match.group().strip())
            for match in _TOKEN.finditer(text.rstrip())
        ]
        self.tokens = [(kind, "^" if token == "**" else token) for kind, token in self.tokens]
        self.tokens.append(("end", ""))
        self.position = 0

    def accept(self, symbol: str) -> bool:
        found = self.tokens[self.position][1] == symbol
        self.position += found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected()

    def unexpected(self) -> InputError:
        kind, token = self.tokens[self.position]
        if kind == "end":
            return InputError(
                f"{quoted(self.text)} ends too soon.", "Finish it; close any bracket."
            )
        remedy = _GRAMMAR
        if token in ("and", "or", "&", "|"):
            remedy = (
                "For both conditions write (a > 1) * (b > 2), and for either (a > 1) + (b > 2)."
            )
        elif kind in ("name", "number") or token == "(":
            remedy = "Put an operator before it: a product is written `a * b`."
        elif token == "%":
            remedy = "A remainder is written mod(a, b), and 5% as 0.05."
        elif token == ",":
            remedy = "Write numbers with a decimal point and no commas: 0.5, 4_356_000."
        return InputError(f"{quoted(self.text)} has an unexpected {quoted(token)}.", remedy)

    def expression(self, floor: int, depth: int) -> tuple[Node, int]:
        _check_depth(depth)
        left, height = self.operand(depth)
        compared = False
        while True:
            kind, operator = self.tokens[self.position]
            if kind != "symbol" or PRECEDENCE.get(operator, 0) <= floor:
                return left, height
            if operator in COMPARISONS and compared:
                raise InputError(
                    f"{quoted(self.text)} chains two comparisons.",
                    "Multiply them: (a < t) * (t < b).",
                )
            compared = operator in COMPARISONS
            self.position += 1
            # Powers bind to the right.
            right, other = self.expression(PRECEDENCE[operator] - (operator == "^"), depth + 1)
            left, height = apply(operator, left, right), max(height, other) + 1
            _check_depth(height)

    def operand(self, depth: int) -> tuple[Node, int]:
        if self.accept("-"):
            inner, height = self.expression(PRECEDENCE["neg"], depth + 1)
            return apply("neg", inner), height + 1
        if self.accept("+"):
            return self.expression(PRECEDENCE["neg"], depth + 1)
        tree, height = self.primary(depth)
        while self.accept("["):
            labels = [self.label()]
            while self.accept(","):
                labels.append(self.label())
            self.expect("]")
            tree, height = apply(SELECTION, tree, *labels), height + 1
            _check_depth(height)
        return tree, height

    def label(self) -> Label:
        """`"60+"` or `age="60+"`, between square brackets."""
        dimension = None
        if self.tokens[self.position][0] == "name" and self.tokens[self.position + 1][1] == "=":
            dimension = self.tokens[self.position][1]
            self.position += 2
        kind, token = self.tokens[self.position]
        if kind != "label":
            raise InputError(
                f"{quoted(self.text)} needs a label in quotes between its square brackets.",
                'For example I["60+"], or I[age="60+"]. To group terms, use round brackets.',
            )
        self.position += 1
        return Label(token[1:-1], dimension)

    def primary(self, depth: int) -> tuple[Node, int]:
        if self.accept("("):
            bracketed = self.expression(0, depth + 1)
            self.expect(")")
            return bracketed
        if self.accept("["):
            return self.call(LIST, "]", depth)
        kind, token = self.tokens[self.position]
        if kind not in ("number", "name", "date", "label"):
            raise self.unexpected()
        self.position += 1
        if kind == "label":
            return Label(token[1:-1]), 1
        if kind == "number":
            return Number(float(token)), 1
        if kind == "date" or not self.accept("("):
            return (Number(math.pi) if token == "pi" else Name(token.strip("`"))), 1
        return self.call(token.strip("`"), ")", depth)

    def call(self, function: str, closing: str, depth: int) -> tuple[Node, int]:
        arguments = [self.argument(depth + 1)]
        while self.accept(","):
            arguments.append(self.argument(depth + 1))
        self.expect(closing)
        trees, heights = zip(*arguments, strict=True)
        return Call(function, trees), max(heights) + 1

    def argument(self, depth: int) -> tuple[Node, int]:
        kind, name = self.tokens[self.position]
        if kind != "name" or self.tokens[self.position + 1][1] != NAMED:
            return self.expression(0, depth)
        self.position += 2
        value, height = self.expression(0, depth)
        return apply(name + NAMED, value), height + 1


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(
            f"the expression is nested more than {MAX_DEPTH} deep.",
            "Split it into named parts under `parameters`.",
        )


OF_SHARES = ("multinomial", "dirichlet_multinomial")
"""The distributions whose second argument is a dimension."""


def across_dimension(text: str) -> str | None:
    """The dimension across which a distribution scores a series, if it is one of shares."""
    tree = parse(text)
    is_of_shares = isinstance(tree, Call) and tree.function in OF_SHARES
    second = tree.arguments[1:2] if isinstance(tree, Call) and is_of_shares else ()
    return second[0].name if second and isinstance(second[0], Name) else None

"""Writing a tree back as an expression that the parser reads."""

from epi_cli.spec.parser import COMPARISONS, DATE, LIST, NAMED, PRECEDENCE, SELECTION
from epi_cli.spec.tree import Call, Label, Name, Node, Number


def unparse(tree: Node, floor: int = 0) -> str:
    """The tree's text, in brackets if its operator binds less tightly than `floor`."""
    if isinstance(tree, Number):
        return repr(tree.value).removesuffix(".0").replace("inf", "1e999")
    if isinstance(tree, Name):
        is_plain = tree.name.isidentifier() or DATE.fullmatch(tree.name)
        return tree.name if is_plain else f"`{tree.name}`"
    if isinstance(tree, Label):
        text = f"'{tree.text}'" if '"' in tree.text else f'"{tree.text}"'
        return f"{tree.dimension}={text}" if tree.dimension else text
    assert isinstance(tree, Call)
    if tree.function == SELECTION:
        array, *labels = tree.arguments
        return f"{unparse(array, max(PRECEDENCE.values()) + 1)}[{', '.join(map(unparse, labels))}]"
    if tree.function == LIST:
        return f"[{', '.join(map(unparse, tree.arguments))}]"
    operator, level = tree.function, PRECEDENCE.get(tree.function)
    if level is None and operator.endswith(NAMED):
        return operator + unparse(tree.arguments[0])
    if level is None:
        return f"{operator}({', '.join(map(unparse, tree.arguments))})"
    if operator == "neg":
        text = f"-{unparse(tree.arguments[0], level)}"
    else:
        left = unparse(tree.arguments[0], level + (operator in ("^", *COMPARISONS)))
        right = unparse(tree.arguments[1], level + (operator != "^"))
        text = f"{left}^{right}" if operator == "^" else f"{left} {operator} {right}"
    return f"({text})" if level < floor else text

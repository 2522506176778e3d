"""Outcomes: expressions that give a number for each path, such as `total(death)` or `peak(U)`."""

import math
from dataclasses import replace
from typing import Literal

from epi_cli.errors import InputError, listing
from epi_cli.model.decisions.totals import Totals
from epi_cli.model.reach import Reach
from epi_cli.model.resolving.scope import Scope
from epi_cli.model.row_time import RowTime
from epi_cli.model.strata.indexing import refuse_leftover
from epi_cli.model.structure import Outcome, Reduction
from epi_cli.spec.broadcasting import named_array
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.dimensions import base_name, element_names
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import NAMED, parse
from epi_cli.spec.tree import Call, Name, Node, is_number, names_in, rewriter, walk
from epi_cli.spec.unparse import unparse

TOTAL, PEAK, PEAK_TIME, FINAL = FUNCTIONS = ("total", "peak", "peak_time", "final")
_KEY_COLUMNS = ("scenario", "path", "task")


def with_some_outcomes(config: Config) -> Config:
    """The config; or if it has no outcomes, with each transition's total, first those that data see."""
    spec = config.spec
    if spec.outcomes:
        return config
    seen = names_in(*map(parse, spec.observe.values()))
    names = sorted(spec.model.transitions, key=lambda name: name not in seen)
    return config.with_values({f"outcomes.total_{name}": f"total({name})" for name in names})


def read_outcomes(
    scope: Scope, row_time: RowTime
) -> tuple[tuple[Outcome, ...], tuple[Reduction, ...]]:
    """The config's outcomes, and the reductions that they are made of."""
    if not scope.spec.outcomes:
        return (), ()
    reader = _Reader(scope, row_time)
    outcomes = tuple(map(reader.outcome, scope.spec.outcomes))
    return outcomes, tuple(reader.reductions.values())


class _Reader:
    def __init__(self, scope: Scope, row_time: RowTime) -> None:
        self.scope, self.row_time, self.totals = scope, row_time, Totals(scope)
        self.reductions: dict[str, Reduction] = {}
        self._open: list[str] = []

    def outcome(self, name: str) -> Outcome:
        spec = self.scope.spec
        with at_key("outcomes", name):
            if name in (*_KEY_COLUMNS, *spec.dimensions):
                raise InputError("outcomes.csv needs this name for a column.", "Choose another.")
            parsed = self._with_stand_ins(name)
            tree = self.scope.resolve(parsed, Reach.CONSTANT)
            refuse_leftover(tree, self.scope.dimensions, "an outcome")
        read = tuple(self.reductions[each] for each in names_in(parsed) if each in self.reductions)
        return Outcome(
            name=name,
            tree=tree,
            total=self.totals.of(tree),
            kind=self._kind(parsed),
            reductions=read,
        )

    def _kind(self, parsed: Node) -> Literal["count", "time", "value"]:
        reduction = self.reductions.get(parsed.name) if isinstance(parsed, Name) else None
        if reduction is None or reduction.function in (PEAK, FINAL):
            return "value"
        if reduction.function == PEAK_TIME:
            return "time"
        read = set(map(base_name, names_in(reduction.tree))) - {*self.scope.estimated, "t"}
        counts = {
            *self.scope.families.transitions,
            *(base_name(x.name) for x in self.scope.delayed),
        }
        return "count" if read and read <= counts else "value"

    def _with_stand_ins(self, name: str) -> Node:
        """An outcome's parsed tree, with a name for each reduction and other outcomes written out."""
        spec, model = self.scope.spec, self.scope.spec.model
        if name in self._open:
            loop = " -> ".join([*self._open[self._open.index(name) :], name])
            raise InputError(f"the outcomes go in a circle: {loop}.", "Break the circle.")

        def replacement(node: Node) -> Node | None:
            if isinstance(node, Call) and node.function in FUNCTIONS:
                return self._reduction(node, name)
            if not isinstance(node, Name):
                return None
            if node.name in spec.outcomes and node.name != name:
                return self._with_stand_ins(node.name)
            if node.name in (
                "t",
                *model.compartments,
                *model.transitions,
                *model.parts,
                *spec.policies,
            ):
                raise InputError(
                    f"{node.name} changes along a path, and an outcome is one number.",
                    f"Write {listing(f'{function}({node.name})' for function in FUNCTIONS)}.",
                )
            return None

        self._open.append(name)
        with at_key("outcomes", name):
            tree = rewriter(replacement)(parse(spec.outcomes[name]))
        self._open.pop()
        return tree

    def _reduction(self, call: Call, outcome: str) -> Name:
        """Read a call such as `peak(U)`, and the same for all strata together. Return its stand-in."""
        argument, options = _arguments(call)
        resolved = self.scope.resolve(argument, Reach.COUNTS)
        refuse_leftover(resolved, self.scope.dimensions, "an outcome")
        at_rows, timeline = self.row_time.rewriter_for(unparse(argument)), self.scope.timeline
        numbers = {option: self._number(option, tree) for option, tree in options.items()}
        reduction = Reduction(
            name=f"reduction {len(self.reductions)}",
            function=call.function,
            tree=at_rows(resolved),
            start=timeline.days_at(numbers.get("from", timeline.origin)),
            end=timeline.days_at(numbers.get("to", math.inf)),
            discount=numbers.get("discount", 0.0),
            key=("outcomes", outcome),
        )
        _check_options(reduction)
        self.reductions[reduction.name] = reduction
        array = named_array(resolved.dims, element_names(reduction.name, resolved.dims))
        total = None
        if resolved.dims and (whole := self.totals.of(resolved)):
            total = Name(f"{reduction.name} in all")
            self.reductions[total.name] = replace(reduction, name=total.name, tree=at_rows(whole))
        adds_up = call.function in (TOTAL, FINAL) and self.totals.counts_people(resolved)
        self.totals.add_reduction(array, total, adds_up)
        return self.scope.stand_in(reduction.name, array)

    def _number(self, option: str, tree: Node) -> float:
        resolved = self.scope.resolve(tree, Reach.CONSTANT)
        if not is_number(resolved) or resolved.dims:
            raise InputError(
                f"`{option}=` must be one number or date, which is not estimated.",
                "For a span that differs by draw or stratum, multiply by a condition such as (t > day).",
            )
        return float(evaluate(resolved))


def _arguments(call: Call) -> tuple[Node, dict[str, Node]]:
    """What a reduction looks at, and its options by name."""
    allowed = ["from", "to", *["discount"] * (call.function == TOTAL)]
    argument, *rest = call.arguments
    options = {
        each.function.removesuffix(NAMED): each.arguments[0]
        for each in rest
        if isinstance(each, Call) and each.function.removesuffix(NAMED) in allowed
    }
    if len(options) < len(rest):
        raise InputError(
            f"{call.function} takes one expression, and then any of "
            f"{listing(name + NAMED for name in allowed)} once each.",
            f"For example {call.function}(I, from=30, to=60).",
        )
    if any(isinstance(node, Call) and node.function in FUNCTIONS for node in walk(argument)):
        raise InputError(
            f"{call.function} looks along a path, so it cannot hold another such function.",
            "Combine them outside, as in total(death) / total(infection). For a running total, write "
            "cumsum(death).",
        )
    return argument, options


def _check_options(reduction: Reduction) -> None:
    if not 0 <= reduction.start <= reduction.end or reduction.end == 0:
        raise InputError(
            "`from=` must come before `to=`, and neither before `time.start`.", "Move them."
        )
    if not 0 <= reduction.discount < 1:
        raise InputError("`discount=` is a yearly rate from 0 to 1.", "Write 3% as 0.03.")

"""What each name in a config stands for."""

from collections.abc import Callable, Collection, Mapping
from functools import cache, cached_property, partial

import numpy as np

from epi_cli.data.inputs.records import Inputs
from epi_cli.data.strata.grouping import label_columns
from epi_cli.errors import InputError, Key
from epi_cli.model.changes import Change, changed, phase_starts, refuse_late_step
from epi_cli.model.clock import Clock
from epi_cli.model.copies import Copies
from epi_cli.model.delays import (
    MOMENTS,
    DelayedCount,
    as_rates,
    is_delay,
    read_delayed,
    read_moment,
)
from epi_cli.model.names import undefined
from epi_cli.model.reach import Reach, check_reach, check_size, days_against_t, refuse_other_clocks
from epi_cli.model.resolving.parameters import ParameterTrees
from epi_cli.model.shapes import (
    Window,
)
from epi_cli.model.strata.families import Families
from epi_cli.model.strata.indexing import ARRAY_FUNCTIONS, across_strata
from epi_cli.model.strata.inputs import at_start, input_tree
from epi_cli.model.strata.residents import residents
from epi_cli.model.strata.values import dims_named
from epi_cli.model.structure import total_name
from epi_cli.spec.broadcasting import named_array, summed
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dims, common, element_names, union
from epi_cli.spec.evaluate import check_functions, evaluate
from epi_cli.spec.fields import RESERVED, Nested, read_date
from epi_cli.spec.functions import Function
from epi_cli.spec.parser import COMPARISONS, DATE, parse
from epi_cli.spec.schema.parameters import ShapeSpec, StratifiedSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import (
    Call,
    Name,
    Node,
    Number,
    apply,
    is_number,
    rewriter,
    substituted,
    total,
)
from epi_cli.spec.unparse import unparse

MAX_CHAIN = 40
_FUNCTIONS = ARRAY_FUNCTIONS | {
    "cumsum": Function((1,), lambda count: count),
    "delayed": Function((2,), lambda count, _: count),
}
"""For checking calls. They are replaced before anything is evaluated."""


class Scope:
    """Resolves expressions by putting each parameter's definition in its place.

    `estimated` parameters stay as names, and `pinned` ones take the values given there.
    """

    def __init__(
        self,
        copies: Copies,
        inputs: Inputs,
        estimated: Collection[str],
        pinned: dict[str, Nested],
        window: Window,
        policy_dims: Mapping[str, Dims] | None = None,
    ) -> None:
        self.copies = copies
        self.spec = spec = copies.spec
        self.timeline = timeline = Timeline.of(spec.time)
        self.window = window
        self.phases = phase_starts(spec, timeline)
        self.end = max(timeline.duration, window.forecast_end or 0.0)
        self.clock = Clock(timeline, self.end)
        self.dimensions = inputs.dimensions
        self.inputs = {
            name: given.as_known_on(window.known_on) for name, given in inputs.by_name.items()
        }
        self.families = Families(spec.model, inputs)
        self.estimated = estimated
        self.pinned = pinned
        self.policy_dims = policy_dims or {}
        self.derived = spec.model.derived | spec.derived
        self.resolved: dict[str, Node] = {}
        self.covariates: dict[str, Node] = {}
        """The series of the data that `observe` has been found to read."""
        self.delayed: list[DelayedCount] = []
        self.delayed_dims: dict[str, Dims] = {}
        self.named_days: set[float] = set()
        self.parameters = ParameterTrees(
            read=self.read,
            dimensions=self.dimensions,
            priors=spec.priors,
            estimated=estimated,
            pinned=pinned,
            clock=self.clock,
            window=window,
            end=self.end,
            phases=self.phases,
            named_days=self.named_days,
        )
        self._parts: dict[str, Node] = {}
        """The trees of calls that are read apart, such as `delayed`, by names that stand for them."""
        self._open: list[str] = []
        self._so_far: dict[str, Node | None] = {}
        self._sizes: dict[Node, tuple[int, int]] = {}

    def read(self, text: str, reach: Reach) -> Node:
        return self.resolve(parse(text), reach)

    def resolve(
        self, tree: Node, reach: Reach, replace: Callable[[Node], Node | None] | None = None
    ) -> Node:
        def replacement(node: Node) -> Node | None:
            return (
                across_strata(node, rewrite, self.dimensions)
                or self._compared_in_days(node, rewrite)
                or (replace or self._replace)(node)
            )

        tree = rewriter(self._delayed)(self.copies.together(tree))
        check_functions(tree, _FUNCTIONS)
        rewrite = rewriter(replacement)
        resolved = rewrite(tree)
        if reach is Reach.DELAYED_RATES and self.delayed:
            resolved = as_rates(resolved, self.clock)
        if reach.value < Reach.STATE.value and "N" in self.resolved and self._residents:
            resolved = rewriter(
                lambda node: self.given_population if node is self._residents else None
            )(resolved)
        refuse_other_clocks(resolved, self.clock)
        self.named_days.update(days_against_t(resolved, COMPARISONS, self.clock))
        check_size(resolved, self._sizes)
        check_reach(resolved, reach, self.spec)
        if is_number(resolved) and not np.isfinite(evaluate(resolved)).all():
            raise InputError("this does not come to a finite number.", "Check the values it uses.")
        return resolved

    def _compared_in_days(self, node: Node, resolve: Callable[[Node], Node]) -> Node | None:
        """A parsed comparison of `t` with a time, resolved so that both count days."""
        if self.clock.is_in_days or not (isinstance(node, Call) and node.function in COMPARISONS):
            return None
        is_t = [isinstance(side, Name) and side.name == "t" for side in node.arguments]
        if sum(is_t) != 1:
            return None
        day = self.clock.day_of_t(resolve(node.arguments[is_t.index(False)]))
        return apply(node.function, *(Name("t") if side else day for side in is_t))

    def stand_in(self, name: str, tree: Node) -> Name:
        """A name for a resolved tree, to put in a parsed expression. No user's name may equal it."""
        self._parts[name] = tree
        return Name(name)

    def _delayed(self, node: Node) -> Node | None:
        """For a call that takes a delay, a name whose definition is its tree."""
        if not (isinstance(node, Call) and node.function in ("delayed", *MOMENTS)):
            return None
        text, constant = unparse(node), partial(self.resolve, reach=Reach.CONSTANT)
        if text in self._parts:
            return Name(text)
        if weekly_mean := self._mean_of_weekdays(node):
            return self.stand_in(text, weekly_mean)
        call = apply(node.function, *map(rewriter(self._named_delay), node.arguments))
        if node.function in MOMENTS:
            return self.stand_in(text, read_moment(call, constant))
        tree, counts = read_delayed(
            call,
            text,
            len(self.delayed),
            partial(self.resolve, reach=Reach.COUNTS),
            constant,
            self.timeline,
            {name for family in self.families.transitions.values() for name in family.names},
        )
        self.delayed += counts
        self.delayed_dims |= {count.name: tree.dims for count in counts}
        return self.stand_in(text, tree)

    def _mean_of_weekdays(self, call: Call) -> Node | None:
        """For `mean(NAME)` of a `weekdays` shape, the mean of its seven values."""
        name = call.arguments[0].name if isinstance(call.arguments[0], Name) else ""
        written = self.spec.parameters.get(name)
        is_weekly = isinstance(written, ShapeSpec) and written.shape == "weekdays"
        if not (is_weekly and call.function == "mean" and len(call.arguments) == 1):
            return None
        days = [substituted(self.definition(name), {"t": Number(day + 0.5)}) for day in range(7)]
        return apply("/", total(days), Number(7.0))

    def _named_delay(self, node: Node) -> Node | None:
        """For the name of a parameter that is a distribution or a list of shares, that as parsed."""
        if not isinstance(node, Name):
            return None
        changes = self.copies.changes.get(node.name, [])
        definitions = [self.spec.parameters.get(node.name), *(each.definition for each in changes)]
        if not any(isinstance(each, str) and is_delay(parse(each)) for each in definitions):
            return None
        is_replaced_whole = all(
            each.key[0] == "changes" and not each.is_relative for each in changes
        )
        is_estimated = node.name in (*self.spec.priors, *self.pinned)
        if is_estimated or not (is_replaced_whole and isinstance(definitions[-1], str)):
            raise InputError(
                "this is a delay, so it cannot be estimated or scaled as a whole.",
                "Write it with parameters, as in gamma(mean=days, sd=spread), and give those the "
                "priors or the changes.",
                key=changes[-1].key if changes else ("parameters", node.name),
            )
        return parse(definitions[-1])

    @cached_property
    def _behind_rates(self) -> set[str]:
        """The names that the transitions' rates and the policies' conditions depend on."""
        texts = [transition.rate for transition in self.spec.model.transitions.values()]
        texts += [
            text for each in self.spec.policies.values() for text in (each.when, each.until) if text
        ]
        return self.copies.names_behind(texts, through_priors=False)

    def _reach_of(self, parameter: str) -> Reach:
        return Reach.DELAYED_RATES if parameter in self._behind_rates else Reach.STATE

    def read_at_start(self, text: str) -> Node:
        """An initial count. In it, N and any input in time stand for their values at the start."""

        def replace(node: Node) -> Node | None:
            if isinstance(node, Name) and node.name in ("N", *self.inputs):
                return at_start(
                    self.given_population if node.name == "N" else self.definition(node.name)
                )
            return self._replace(node)

        return self.resolve(parse(text), Reach.CONSTANT, replace)

    def resolve_observed(self, tree: Node) -> Node:
        """An argument under `observe`, which may also read a series that is not scored there."""

        def replace(node: Node) -> Node | None:
            if isinstance(node, Name) and (found := self._covariate(node.name)):
                return self.covariates.setdefault(node.name, found)
            return self._replace(node)

        return self.resolve(tree, Reach.COUNTS, replace)

    def _covariate(self, name: str) -> Node | None:
        spec, model = self.spec, self.spec.model
        defined = [
            *model.compartments,
            *model.transitions,
            *model.parts,
            *self.derived,
            *spec.policies,
            *spec.observe,
        ]
        given = [*self.copies.parameters, *spec.inputs, *spec.dimensions, *self._parts]
        if name in (*RESERVED, *defined, *given) or DATE.fullmatch(name):
            return None
        # Without `series`, any column of a file may be meant. Reading the file will tell.
        tables = [table for table in spec.tables.values() if table.simulate is False]
        having = [table for table in tables if name in table.series] or [
            table for table in tables if not (table.series or table.line_list)
        ]
        if not having:
            return None
        dims = tuple(label_columns(having[0].by, self.dimensions))
        return named_array(dims, element_names(name, dims))

    def definition(self, name: str) -> Node:
        """The tree that a name stands for."""
        if name in self._parts:
            return self._parts[name]
        if self._open[-1:] == [name] and (so_far := self._so_far.get(name)):
            return so_far
        if name not in self.resolved:
            if name in self._open:
                loop = " -> ".join([*self._open[self._open.index(name) :], name])
                raise InputError(f"the definitions go in a circle: {loop}.", "Break the circle.")
            if len(self._open) > MAX_CHAIN:
                raise InputError(
                    f"more than {MAX_CHAIN} definitions rest on each other.", "Merge some."
                )
            self._open.append(name)
            try:
                self.resolved[name] = self._define(name)
            finally:
                self._open.pop()
        return self.resolved[name]

    def written_values(self, name: str) -> list[Node]:
        """A parameter's array as `parameters` gives it: at each knot, just the one, or none."""
        written = self.spec.parameters.get(name)
        if isinstance(written, ShapeSpec):
            listed = dims_named(written.by, self.dimensions)
            return self.parameters.knot_values(
                written, listed, len(self.parameters.knot_times(written))
            )
        return [] if written is None else [self._parameter(name)]

    def derived_key(self, name: str) -> Key:
        return ("derived", name) if name in self.spec.derived else ("model", "derived", name)

    def _replace(self, node: Node) -> Node | None:
        if isinstance(node, Name):
            return self.definition(node.name)
        if isinstance(node, Call) and node.function == "cumsum":
            counted, model = node.arguments[0], self.spec.model
            parts = model.parts_of(counted.name) if isinstance(counted, Name) else [""]
            if parts[0] not in model.transitions:
                raise InputError(
                    "here cumsum takes the name of a transition.",
                    f"For example cumsum({next(iter(model.transitions))}). For a total that comes "
                    "after a delay, such as people with antibodies, let a transition at the same rate "
                    "lead through a waiting compartment to one of its own, and read that.",
                )
            families = [self.families.transitions[part] for part in parts]
            return _sum_of(
                [family.counts(list(map(total_name, family.names))) for family in families]
            )
        return None

    def _define(self, name: str) -> Node:
        spec, families = self.spec, self.families
        if name == "t":
            return Name(name) if self.clock.is_in_days else self.clock.t
        if name in families.compartments:
            dims = families.compartments[name].dims
            return named_array(dims, element_names(name, dims))
        if name in families.transitions:
            return families.transitions[name].counts(families.transitions[name].names)
        if name in spec.policies:
            dims = self.policy_dims.get(name, ())
            return named_array(dims, element_names(name, dims))
        if name in spec.absent_policies:
            return Number(0.0)
        if name in spec.model.parts:
            return _sum_of(list(map(self.definition, spec.model.parts_of(name))))
        if DATE.fullmatch(name):
            return Number(self.timeline.in_units(self.timeline.day(read_date(name))))
        if name == "N":
            return self._residents or self.given_population
        if name in self.inputs:
            return input_tree(self.inputs[name], self.timeline, self.end)
        if name in self.derived:
            with at_key(*self.derived_key(name)):
                return self.read(self.derived[name], Reach.COUNTS)
        original = cache(partial(self._parameter, name))
        if name in self.estimated:
            original()  # Its prior needs its knots and dimensions, whatever replaces it.
        changes = self.copies.changes.get(name, [])
        if name in self.estimated or name in self.pinned:  # That value is the variant's already.
            changes = [change for change in changes if change.key[0] != "variants"]
        return changed(changes, original, self._read_change)

    @cached_property
    def _residents(self) -> Node | None:
        """Where people move between strata and `population` is constant, those who are in each."""
        model = self.spec.model
        if not (self.spec.population and any(each.is_move for each in model.transitions.values())):
            return None
        if any(
            self.inputs[name].schedule
            for name in self.copies.names_behind([str(self.spec.population)]) & self.inputs.keys()
        ):
            return None
        return residents(self.given_population, model, self.families, self.definition)

    @cached_property
    def given_population(self) -> Node:
        given = self.spec.population
        if given is None:
            raise InputError("this uses N, which is not set.", "Add `population: ...`.")
        with at_key("population"):
            return self.read(given, Reach.STATE) if isinstance(given, str) else Number(given)

    def _parameter(self, name: str) -> Node:
        """A parameter's tree before any change."""
        spec, shared = self.spec, self.copies.inherited.get(name)
        if shared is not None and (shared in self.estimated or shared in self.pinned):
            return self.definition(shared)
        written = spec.parameters.get(name)
        if isinstance(written, ShapeSpec):
            with at_key("parameters", name):
                return self.parameters.shape(name, written)
        tree: Node | None = None
        dims: Dims = ()
        with at_key("parameters", name):
            if isinstance(written, StratifiedSpec):
                dims = union(dims_named(written.by, self.dimensions))
                tree = None if written.values is None else self.parameters.stratified(written)
            elif written is not None and (self.dimensions or name not in self.pinned):
                _refuse_delay(name, written)
                tree = self.read(
                    written, Reach.CONSTANT if name in spec.priors else self._reach_of(name)
                )
                dims = tree.dims
        self.parameters.declared_dims[name] = dims
        if name in self.pinned:
            return self.parameters.pinned_values(name, None)[0]
        if name in self.estimated:
            return named_array(dims, element_names(name, dims))
        if tree is None:
            raise undefined(name, spec)
        return tree

    def _read_change(self, change: Change, so_far: Node | None) -> Node:
        """The tree of a change's definition, in which its own name stands for the value `so_far`."""
        name, written = change.name, change.definition
        self._so_far[name] = so_far
        try:
            if isinstance(written, ShapeSpec):
                tree = self.parameters.shape(name, written, is_original=False)
                first = self.parameters.knot_times(written)[0]
                if is_number(first):
                    refuse_late_step(change, float(evaluate(first)), self.spec, self.timeline)
                return tree
            if isinstance(written, str):
                return self.read(written, self._reach_of(name))
            if written.values is None:
                raise InputError("the parameter has no values.", "Give `values`.")
            return self.parameters.stratified(written)
        finally:
            del self._so_far[name]


def _refuse_delay(name: str, written: str) -> None:
    if is_delay(parse(written)):
        raise InputError(
            f"a distribution or a list is a delay, as in delayed(infection, {name}), but a number is "
            "needed.",
            "A prior belongs under `priors`. Values in time need a `shape`, and values by stratum `by`.",
        )


def _sum_of(parts: list[Node]) -> Node:
    """The sum of some compartments or counts, by the dimensions that all of them have."""
    shared = common(*(part.dims for part in parts))
    return total([summed(part, shared) for part in parts])

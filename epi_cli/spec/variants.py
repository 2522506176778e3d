"""Writing a model out once for each of its competing variants.

With variants `a` and `b`, the compartment `I` becomes `I_a` and `I_b`. So do the transitions that
touch it and the parameters that the variants set. Within a variant's copy such a name means that
variant's; anywhere else a compartment or a transition means the sum over variants. So it does in
a population, such as `S + I + R` or `N - D`.
"""

from functools import partial, reduce
from typing import TypeVar

from epi_cli.errors import InputError, Key, suggest
from epi_cli.spec.fields import map_leaves
from epi_cli.spec.linear import LinearForms
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.model import IntroductionSpec, TransitionSpec, VariantSpec
from epi_cli.spec.schema.parameters import Definition, texts_of
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Call, Name, Node, Number, apply, names_in, rewriter
from epi_cli.spec.unparse import unparse

Written = TypeVar("Written", bound=Definition)


def variant_name(name: str, variant: str) -> str:
    return f"{name}_{variant}"


def expand_variants(spec: Spec) -> Spec:
    if spec.variants:
        return _Expansion(spec).result()
    if spec.model.by_variant:
        raise InputError(
            "this model needs its variants listed.",
            "For example `variants: {first: {beta: 0.2, gamma: 0.1, initial: 10}, second: ...}`.",
            key=("variants",),
        )
    return spec


class _Expansion:
    def __init__(self, spec: Spec) -> None:
        self.spec, model = spec, spec.model
        self.given = spec.parameters | model.derived | spec.derived
        self.forms = LinearForms(model.compartments, self.given)
        self.compartments = model.by_variant or self.downstream_of_infection()
        for name in self.compartments:
            self.require(name, model.compartments[1:], ("model", "by_variant"))
        self.forms.susceptible |= {
            each.source
            for each in model.transitions.values()
            if each.source
            and each.source not in self.compartments
            and each.target in self.compartments
        }
        self.transitions = [
            name
            for name, each in model.transitions.items()
            if {each.source, each.target} & {*self.compartments}
        ]
        self.own = {name for each in spec.variants.values() for name in each.parameters}
        # What a variant's transitions use, such as a force of infection, is that variant's too.
        used = self.mentioned([model.transitions[name].rate for name in self.transitions])
        self.own |= {
            name
            for name, written in self.given.items()
            if (found := self.mentioned(texts_of(written))) & self.own
            or (name in used and found & {*self.compartments})
        }
        self.own |= {
            n for n, written in self.given.items() if self.mentioned(texts_of(written)) & self.own
        }

    def mentioned(self, texts: list[str]) -> set[str]:
        """The names that the texts depend on, however indirectly, apart from through a population."""
        blank = rewriter(lambda node: Number(0.0) if self.forms.is_population(node) else None)
        pending, found = list(texts), set[str]()
        while pending:
            for name in set(names_in(blank(parse(pending.pop())))) - found:
                found.add(name)
                pending += texts_of(self.given.get(name))
        return found

    def downstream_of_infection(self) -> list[str]:
        model = self.spec.model
        contacts = [
            each
            for each in model.transitions.values()
            if each.source and (self.mentioned([each.rate]) & {*model.compartments}) - {each.source}
        ]
        shared = {model.compartments[0], None, *(each.source for each in contacts)}
        # Someone who is vaccinated in response to cases can still be infected, and carries no variant.
        carriers = {
            name for each in contacts for name in self.mentioned([each.rate]) - {each.source}
        }
        for _ in model.compartments:
            carriers |= {
                each.source
                for each in model.transitions.values()
                if each.target in carriers and each.source and each not in contacts
            }
        reached = {each.target for each in contacts} - (shared - carriers) - {model.compartments[0]}
        for _ in model.compartments:
            for each in model.transitions.values():
                causes = {each.source} if each.source else self.mentioned([each.rate])
                reached |= {each.target} - shared if causes & reached else set()
        if not (found := [name for name in model.compartments if name in reached]):
            raise InputError(
                "this model has no infection for variants to differ in.",
                "List the compartments that each variant has under `model.by_variant`.",
                key=("variants",),
            )
        return found

    @staticmethod
    def require(name: str, allowed: list[str], key: Key) -> None:
        if name not in allowed:
            raise InputError(
                f"{name} is not a compartment that each variant has.",
                suggest(name, allowed, "Those are"),
                key=key,
            )

    def rename(self, text: str, variant: str | None) -> str:
        """An expression as one variant's copy has it, or with None as the shared parts do."""
        tree = parse(text)
        renamed = self.rename_tree(tree, variant)
        return text if names_in(renamed) == names_in(tree) else unparse(renamed)

    def rename_tree(self, tree: Node, variant: str | None, is_total: bool = False) -> Node:
        """The tree with a variant's own names. With `is_total`, compartments mean their sums."""
        is_total = is_total or variant is None or self.forms.is_population(tree)
        is_cumsum = isinstance(tree, Call) and tree.function == "cumsum"
        leaf = tree.arguments[0] if isinstance(tree, Call) and is_cumsum else tree
        if not isinstance(leaf, Name):
            if not isinstance(tree, Call):
                return tree
            arguments = (self.rename_tree(each, variant, is_total) for each in tree.arguments)
            return apply(tree.function, *arguments)

        def copy_for(owner: str) -> Node:
            own = Name(variant_name(leaf.name, owner))
            return apply("cumsum", own) if is_cumsum else own

        is_state = leaf.name in self.compartments or leaf.name in self.transitions
        if is_state and is_total:
            return reduce(partial(apply, "+"), map(copy_for, self.spec.variants))
        if variant is None or not (is_state or leaf.name in self.own):
            return tree
        definition = self.given.get(leaf.name)
        if is_total and isinstance(definition, str) and any(self.forms.signs(leaf) or ()):
            return self.rename_tree(parse(definition), variant, is_total)
        return copy_for(variant)

    def definitions(self, given: dict[str, Written]) -> dict[str, Written]:
        return {
            variant_name(name, variant) if variant else name: self.renamed(written, variant)
            for name, written in given.items()
            for variant in (self.spec.variants if name in self.own else [None])
        }

    def renamed(self, written: Written, variant: str | None) -> Written:
        if isinstance(written, str):
            return self.rename(written, variant)  # type: ignore[return-value]
        values = map_leaves(partial(self.rename, variant=variant), written.values)
        return written.model_copy(update={"values": values})  # type: ignore[return-value]

    def transition(self, written: TransitionSpec, variant: str | None) -> TransitionSpec:
        ends = {
            end: variant_name(name, str(variant))
            for end, name in (("sources", written.source), ("target", written.target))
            if name in self.compartments
        }
        noise = written.noise and self.rename(written.noise, variant)
        return written.model_copy(
            update={"rate": self.rename(written.rate, variant), "noise": noise, **ends}
        )

    def seeds(self, name: str, variant: VariantSpec) -> dict[str, str]:
        """The variant's first cases. A plain count goes where its infection leads."""
        given = variant.initial
        if isinstance(given, str):
            entered = [
                str(each.target)
                for each in self.spec.model.transitions.values()
                if each.target in self.compartments and each.source not in self.compartments
            ]
            given = {(entered or self.compartments)[0]: given}
        for compartment in given:
            self.require(compartment, self.compartments, ("variants", name, "initial"))
        return {variant_name(c, name): self.rename(text, name) for c, text in given.items()}

    def copies(self, name: str) -> list[str]:
        """The names that a compartment or a transition has once it is written out."""
        if name in self.compartments or name in self.transitions:
            return [variant_name(name, variant) for variant in self.spec.variants]
        return [name]

    def result(self) -> Spec:
        spec, model = self.spec, self.spec.model
        parameters = self.definitions(spec.parameters)
        initial, introductions = dict(spec.initial), list(spec.introductions)
        for name, variant in spec.variants.items():
            for parameter, written in variant.parameters.items():
                parameters[variant_name(parameter, name)] = self.renamed(written, name)
            for compartment, count in self.seeds(name, variant).items():
                if variant.introduced is None:
                    initial[compartment] = count
                else:
                    event = {"at": variant.introduced, "to": compartment, "count": count}
                    introductions.append(IntroductionSpec.model_construct(None, **event))
        shared = [name for name in model.compartments if name not in self.compartments]
        expanded = {
            "compartments": shared
            + [variant_name(c, variant) for variant in spec.variants for c in self.compartments],
            "transitions": {
                variant_name(name, variant) if variant else name: self.transition(written, variant)
                for name, written in model.transitions.items()
                for variant in (spec.variants if name in self.transitions else [None])
            },
            "derived": self.definitions(model.derived),
            "by_variant": self.compartments,
            "infected": [copy for name in model.infected for copy in self.copies(name)],
            "by": {copy: own for name, own in model.by.items() for copy in self.copies(name)},
            "stages": {
                copy: own for name, own in model.stages.items() for copy in self.copies(name)
            },
        }
        parts = {
            name: [copy for part in own for copy in self.copies(part)]
            for name, own in model.parts.items()
        }
        return spec.model_copy(
            update={
                "model": model.with_parts(parts, **expanded),
                "initial": initial,
                "introductions": introductions,
                "parameters": parameters,
                "priors": self.definitions(spec.priors),
                "derived": self.definitions(spec.derived),
                "observe": {name: self.rename(text, None) for name, text in spec.observe.items()},
            }
        )

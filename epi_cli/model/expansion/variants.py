"""Writing a model out once for each of its competing variants.

With variants `a` and `b`, the compartment `I` becomes `I_a` and `I_b`. So do the transitions that touch
it, and the parameters that differ between them. `readings.py` says what each expression then means.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from epi_cli.errors import InputError, Key, suggest
from epi_cli.model.changes import Change, mentions
from epi_cli.model.expansion.contagion import Contagion
from epi_cli.model.expansion.estimates import Estimates
from epi_cli.model.expansion.readings import Readings
from epi_cli.spec.config import at_key
from epi_cli.spec.fields import map_leaves
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.model import IntroductionSpec, ModelSpec, TransitionSpec, variant_name
from epi_cli.spec.schema.parameters import Definition, ShapeSpec, texts_of
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Name, Node, substituted
from epi_cli.spec.unparse import unparse


def _rewritten(text: str, read: Callable[[Node], Node]) -> str:
    """An expression under some reading. If that changes nothing, it stays as the user wrote it."""
    tree = parse(text)
    new = unparse(read(tree))
    return text if new == unparse(tree) else new


def _rewritten_definition(definition: Any, read: Callable[[Node], Node]) -> Any:
    if isinstance(definition, str):
        return _rewritten(definition, read)
    update: dict[str, Any] = {
        "values": map_leaves(lambda text: _rewritten(text, read), definition.values)
    }
    if isinstance(definition, ShapeSpec) and definition.at:
        update["at"] = [_rewritten(at, read) if isinstance(at, str) else at for at in definition.at]
    return definition.model_copy(update=update)


def _require(name: str, allowed: list[str], key: Key) -> None:
    if name not in allowed:
        raise InputError(
            f"{name} is not a compartment that each variant has.",
            suggest(name, allowed, "Those are"),
            key=key,
        )


class Variants:
    """The variants of a config whose transitions each have one source, and its later changes."""

    def __init__(self, spec: Spec, contagion: Contagion, changes: Sequence[Change]) -> None:
        self.spec, model = spec, spec.model
        self.compartments = model.by_variant or contagion.downstream_of_infection()
        if not self.compartments:
            raise InputError(
                "this model has no infection for variants to differ in.",
                "List the compartments that each variant has under `model.by_variant`.",
                key=("variants",),
            )
        for name in self.compartments:
            _require(name, model.compartments[1:], ("model", "by_variant"))
        self.transitions = [
            name
            for name, each in model.transitions.items()
            if {each.source, each.target} & {*self.compartments}
        ]
        contagion.forms.susceptible |= {
            str(model.transitions[name].source) for name in self.transitions
        }.intersection(model.compartments) - {*self.compartments}
        self.lists = [
            name for name, parts in model.parts.items() if {*parts} <= {*self.transitions}
        ]
        self.arrivals = self._arrivals()
        """The day on which each variant is introduced."""
        self.given = {name for variant in spec.variants.values() for name in variant.parameters}
        self._declared = {*spec.parameters, *spec.priors, *self.given, *(c.name for c in changes)}
        self._changes = [(change, *self._written_name(change.name)) for change in changes]
        self.readings = self._readings(contagion)
        self.copied = self.readings.forces | self.readings.differing
        """The parameters and derived values that have copies."""
        self.estimates = Estimates(spec, self.copied)

    def _arrivals(self) -> dict[str, float]:
        timeline, arrivals = Timeline.of(self.spec.time), {}
        for name, variant in self.spec.variants.items():
            with at_key("variants", name, "introduced"):
                arrivals[name] = (
                    0.0 if variant.introduced is None else timeline.day(variant.introduced)
                )
        return arrivals

    def present_on(self, day: float) -> list[str]:
        """The variants that have been introduced by a day; or else the earliest."""
        day = max(day, min(self.arrivals.values()))
        return [name for name, arrival in self.arrivals.items() if arrival <= day]

    def _written_name(self, name: str) -> tuple[str, str | None]:
        """For a copy such as `beta_b`, `beta` and `b`. For any other name, itself and None."""
        for variant in self.spec.variants:
            written = name.removesuffix(variant_name("", variant))
            is_apart = name in self.spec.parameters and written not in self.given
            if written != name and written in self._declared and not is_apart:
                return written, variant
        return name, None

    def _readings(self, contagion: Contagion) -> Readings:
        texts = {name: texts_of(definition) for name, definition in contagion.definitions.items()}
        later: list[tuple[str, Definition]] = [
            *(
                item
                for variant in self.spec.variants.values()
                for item in variant.parameters.items()
            ),
            *((name, change.definition) for change, name, _ in self._changes),
        ]
        for name, definition in later:
            texts[name] = texts.get(name, []) + texts_of(definition)
        at_start = self.present_on(0.0)
        return Readings(
            contagion,
            states=[*self.compartments, *self.transitions, *self.lists],
            set_by={name: variant.parameters for name, variant in self.spec.variants.items()},
            given=self.given | {name for _, name, variant in self._changes if variant},
            shares={name: (name in at_start) / len(at_start) for name in self.spec.variants},
            texts=texts,
        )

    def copies(self, name: str) -> list[str]:
        """The names that a compartment or a transition has once it is written out."""
        if name in self.readings.states:
            return [variant_name(name, variant) for variant in self.spec.variants]
        return [name]

    def _copy_of(self, name: str, definition: Definition, variant: str) -> Definition:
        copy: Definition = _rewritten_definition(
            definition, lambda tree: self.readings.definition(name, tree, variant)
        )
        return copy

    def changes(self) -> Iterator[Change]:
        """The variants' values that build on the config's; then each later change, for each copy."""
        for variant, written in self.spec.variants.items():
            for name, definition in written.parameters.items():
                if mentions(definition, name):
                    copy = self._copy_of(name, definition, variant)
                    yield Change(variant_name(name, variant), copy, ("variants", variant, name))
        # Where one mapping changes both `beta` and `beta_b`, the second is for `b`.
        apart = {(change.key[:-1], change.name) for change, _, variant in self._changes if variant}
        for change, name, only in self._changes:
            if name not in self.copied:
                yield change
                continue
            for variant in [only] if only else self.spec.variants:
                copy = variant_name(name, variant)
                if only or (change.key[:-1], copy) not in apart:
                    definition = _rewritten_definition(
                        change.definition,
                        lambda tree: substituted(tree, {copy: Name(name)}),  # noqa: B023
                    )
                    yield replace(
                        change, name=copy, definition=self._copy_of(name, definition, variant)
                    )

    def _definitions(self, given: Mapping[str, Definition]) -> dict[str, Definition]:
        """Each definition's copies, and any sum of them. A copy that the config names itself stays."""
        found: dict[str, Definition] = {}
        for name, definition in given.items():
            if name not in self.copied or name in self.estimates.shared:
                found[name] = definition
            for variant in self.spec.variants if name in self.copied else ():
                found.setdefault(
                    variant_name(name, variant), self._copy_of(name, definition, variant)
                )
            if name in self.readings.summed:
                found[name] = " + ".join(
                    variant_name(name, variant) for variant in self.spec.variants
                )
        return found

    def _parameters(self) -> dict[str, Definition]:
        parameters = self._definitions(self.spec.parameters)
        for variant, written in self.spec.variants.items():
            for name, definition in written.parameters.items():
                if not mentions(definition, name):
                    parameters[variant_name(name, variant)] = self._copy_of(
                        name, definition, variant
                    )
        return parameters

    def _priors(self) -> dict[str, str]:
        priors = self.estimates.for_each(self.spec.priors)
        for variant in self.spec.variants:
            for copy in priors.keys() & {variant_name(name, variant) for name in self.copied}:
                priors[copy] = self._in_totals(priors[copy], variant)
        return priors

    def _in_totals(self, text: str, variant: str) -> str:
        return text and _rewritten(text, lambda tree: self.readings.in_totals(tree, variant))

    def _transition(self, written: TransitionSpec, variant: str) -> TransitionSpec:
        ends = {
            end: variant_name(name, variant)
            for end, name in (("sources", written.source), ("target", written.target))
            if name in self.compartments
        }
        rate = _rewritten(written.rate, lambda _: self.readings.rate(written, variant))
        noise = self._in_totals(written.noise, variant)
        return written.model_copy(update={"rate": rate, "noise": noise, **ends})

    def _seeds(self, variant: str) -> dict[str, str]:
        """A variant's first cases. A plain count goes where its infection leads."""
        given = self.spec.variants[variant].initial
        if isinstance(given, str):
            entered = [
                str(each.target)
                for each in self.spec.model.transitions.values()
                if each.target in self.compartments and each.source not in self.compartments
            ]
            infected = [name for name in entered if name in self.readings.contagion.infected]
            given = {(infected or entered or self.compartments)[0]: given}
        for name in given:
            _require(name, self.compartments, ("variants", variant, "initial"))
        return {
            variant_name(c, variant): self._in_totals(text, variant) for c, text in given.items()
        }

    def _initial(self) -> dict[str, list[str]]:
        """The terms of each initial count."""
        terms: dict[str, list[str]] = {}
        present = self.present_on(0.0)
        for name, text in self.spec.initial.items():
            if name not in self.compartments:
                terms.setdefault(name, []).append(text)
                continue
            for variant in present:
                part = _rewritten(text, lambda tree: self.readings.flow(tree, variant))  # noqa: B023
                terms.setdefault(variant_name(name, variant), []).append(part)
        for variant, written in self.spec.variants.items():
            if written.introduced is None:
                for name, text in self._seeds(variant).items():
                    terms.setdefault(name, []).append(text)
        return terms

    def _model(self) -> ModelSpec:
        model, variants = self.spec.model, self.spec.variants
        transitions: dict[str, TransitionSpec] = {}
        for name, written in model.transitions.items():
            if name in self.transitions:
                transitions |= {
                    variant_name(name, v): self._transition(written, v) for v in variants
                }
            else:
                transitions[name] = written
        parts = model.parts | {
            name: self.copies(name) for name in (*self.compartments, *self.transitions)
        }
        for name in self.lists:
            parts |= {
                variant_name(name, v): [variant_name(p, v) for p in model.parts[name]]
                for v in variants
            }
        shared = [name for name in model.compartments if name not in self.compartments]
        return model.with_parts(
            parts,
            compartments=shared + [variant_name(c, v) for v in variants for c in self.compartments],
            transitions=transitions,
            derived=self._definitions(model.derived),
            by_variant=self.compartments,
            infected=[copy for name in model.infected for copy in self.copies(name)],
            by={copy: dims for name, dims in model.by.items() for copy in self.copies(name)},
            stages={
                copy: count for name, count in model.stages.items() for copy in self.copies(name)
            },
        )

    def written_out(self) -> Spec:
        """The config with each variant's copies. Expressions outside any variant stay as they are."""
        spec = self.spec
        arrivals = [
            IntroductionSpec.model_construct(None, at=written.introduced, to=name, count=count)
            for variant, written in spec.variants.items()
            if written.introduced is not None
            for name, count in self._seeds(variant).items()
        ]
        periods: dict[str, str] = {}
        for name, text in (spec.solver.periods or {}).items():
            if name in self.compartments:
                periods |= {variant_name(name, v): self._in_totals(text, v) for v in spec.variants}
            else:
                periods[name] = text
        return spec.model_copy(
            update={
                "model": self._model(),
                "initial": {name: sum_of(terms) for name, terms in self._initial().items()},
                "introductions": [*spec.introductions, *arrivals],
                "parameters": self._parameters(),
                "priors": self._priors(),
                "derived": self._definitions(spec.derived),
                "solver": spec.solver.model_copy(update={"periods": periods or None}),
                "fit": self.estimates.settings(),
            }
        )


def sum_of(terms: list[str]) -> str:
    return terms[0] if len(terms) == 1 else " + ".join(f"({term})" for term in terms)

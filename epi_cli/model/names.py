"""Checks on a config's names: none means two things, and none goes unused."""

from collections.abc import Mapping

from epi_cli.errors import InputError, Key, nearest
from epi_cli.spec.parser import parse
from epi_cli.spec.schema import ShapeSpec, Spec, texts_of
from epi_cli.spec.tree import names_in
from epi_cli.spec.variants import variant_name


def refuse_clashes(spec: Spec) -> None:
    model = spec.model
    claims: list[tuple[str, str, Key]] = [
        *((name, "compartment", ("model", "compartments")) for name in model.compartments),
        *((name, "transition", ("model", "transitions", name)) for name in model.transitions),
        *((name, "derived value", ("derived", name)) for name in model.derived | spec.derived),
        *((name, "parameter", _key(spec, name)) for name in spec.parameters | spec.priors),
    ]
    kinds: dict[str, str] = {}
    for name, kind, key in claims:
        if name in kinds:
            raise InputError(
                f"{name} is already the name of a {kinds[name]}.", "Rename one of them.", key=key
            )
        kinds[name] = kind


def refuse_unused(spec: Spec, changes: Mapping[str, str | ShapeSpec]) -> None:
    """Refuse a parameter or prior that nothing depends on, which is usually a misspelling."""
    pending = [
        *(transition.rate for transition in spec.model.transitions.values()),
        *spec.initial.values(),
        *(spec.model.derived | spec.derived).values(),
        *spec.observe.values(),
        *(introduction.count for introduction in spec.introductions),
        *(spec.solver.periods or {}).values(),
        *filter(None, [spec.solver.noise_precision]),
    ]
    used: set[str] = set()
    while pending:
        for name in set(names_in(parse(pending.pop()))) - used:
            used.add(name)
            pending += _texts_defining(spec, name) + texts_of(changes.get(name))
    declared = spec.parameters | spec.priors
    others = {"t", "N", "inf", *spec.model.compartments, *spec.model.transitions}
    wanted = sorted(filter(str.isidentifier, used - others - {*spec.model.derived, *spec.derived}))
    for name in declared:
        if name not in used:
            missing = [other for other in wanted if other not in declared]
            guesses = nearest(name, missing, cutoff=0.3) or nearest(name, wanted)
            guess = "".join(f"Did you mean {other}? " for other in guesses)
            raise InputError(
                "nothing uses this parameter.",
                f"{guess}The parameters in use are {', '.join(wanted) or 'none'}. "
                "Rename it or remove it.",
                key=_key(spec, name),
            )


def _texts_defining(spec: Spec, name: str) -> list[str]:
    written = spec.parameters.get(name)
    pinned = spec.fit.fixed.get(name, []) if isinstance(spec.fit.fixed, dict) else []
    return [
        *texts_of(written),
        *filter(None, [spec.priors.get(name)]),
        *([pinned] if isinstance(pinned, str) else pinned),
    ]


def _key(spec: Spec, name: str) -> Key:
    for variant, written in spec.variants.items():
        if (
            own := name.removesuffix(variant_name("", variant))
        ) != name and own in written.parameters:
            return ("variants", variant, own)
    return ("parameters" if name in spec.parameters else "priors", name)

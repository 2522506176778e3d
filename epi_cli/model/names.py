"""Checks on a config's names: none means two things, and none goes unused."""

from collections.abc import Mapping

from epi_cli.errors import InputError, Key, nearest, quoted
from epi_cli.spec.fields import leaves
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.parameters import Definition, StratifiedSpec, texts_of
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import names_in
from epi_cli.spec.variants import variant_name


def parameter_names(spec: Spec) -> list[str]:
    in_phases = {
        name: text for phase in spec.phases.values() for name, text in phase.parameters.items()
    }
    return list(spec.parameters | spec.priors | in_phases)


def refuse_clashes(spec: Spec) -> None:
    model = spec.model
    claims: list[tuple[str, str, Key]] = [
        *((name, "compartment", ("model", "compartments")) for name in model.compartments),
        *((name, "transition", ("model", "transitions", name)) for name in model.transitions),
        *((name, "sum of stages or parts", ("model",)) for name in model.parts),
        *((name, "dimension", ("dimensions", name)) for name in spec.dimensions),
        *((name, "input", ("inputs", name)) for name in spec.inputs),
        *((name, "derived value", ("derived", name)) for name in model.derived | spec.derived),
        *((name, "parameter", _key(spec, name)) for name in parameter_names(spec)),
        *((name, "clock", ("phases",)) for name in _clocks(spec)),
    ]
    series = [*spec.observe, *(name for table in spec.tables.values() for name in table.series)]
    claims += [(name, "series", ("dimensions", name)) for name in spec.dimensions if name in series]
    kinds: dict[str, str] = {}
    for name, kind, key in claims:
        if name in kinds:
            raise InputError(
                f"{name} is already the name of a{'n' * (kinds[name] == 'input')} {kinds[name]}.",
                "Rename one of them.",
                key=key,
            )
        kinds[name] = kind


def refuse_unused(spec: Spec, changes: Mapping[str, Definition]) -> None:
    """Refuse a parameter or prior that nothing depends on, which is usually a misspelling."""
    pending = [
        *(transition.rate for transition in spec.model.transitions.values()),
        *spec.initial.values(),
        *(spec.model.derived | spec.derived).values(),
        *spec.observe.values(),
        *(
            (spec.optimize.running_cost, spec.optimize.terminal_cost, *spec.optimize.limits)
            if spec.optimize
            else ()
        ),
        *(transition.noise for transition in spec.model.transitions.values() if transition.noise),
        *(introduction.share or introduction.count for introduction in spec.introductions),
        *(spec.solver.periods or {}).values(),
        *filter(None, [spec.solver.noise_precision]),
        *([spec.population] if isinstance(spec.population, str) else []),
    ]
    used = names_behind(spec, pending, changes)
    declared = parameter_names(spec)
    others = {*_clocks(spec), "t", "N", "inf", *spec.model.compartments, *spec.model.transitions}
    others |= {*spec.model.parts, *spec.dimensions, *spec.inputs}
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


def undefined(name: str, spec: Spec) -> InputError:
    """The error for a name that stands for nothing where it is used."""
    if name in spec.priors:
        return InputError(
            f"{name} has a prior but no value, and only `epi fit` can do without one.",
            f"Add it under `parameters`, or pass --set parameters.{name}"
            f"{'.values' * (name in spec.parameters)}=VALUE.",
            key=("priors", name),
        )
    if name in spec.dimensions:
        return InputError(
            f"{name} is a dimension, which has no value.",
            f'Test its label, as in {name} == "LABEL"; or give a parameter `by: {name}`.',
        )
    if isinstance(spec.parameters.get(name), StratifiedSpec):
        return InputError(
            "the parameter has no values.",
            "Give `values`; or give it a prior, and estimate it with `epi fit`.",
            key=("parameters", name),
        )
    if name in spec.observe or any(name in table.series for table in spec.tables.values()):
        return InputError(
            f"{name} is a series of the data, which cannot be used here.",
            "A series can be used only directly under `observe`, and only if it comes from a file and "
            "has no distribution there itself. To drive a rate by measured values, take it out of "
            f"`data` and write `inputs: {{{name}: {{path: FILE, time: COLUMN, value: COLUMN, shape: "
            "steps}}`.",
        )
    known = [
        *spec.model.compartments,
        *spec.parameters,
        *spec.priors,
        *spec.inputs,
        *spec.model.derived,
    ]
    guess = "".join(f"Did you mean {other}? " for other in nearest(name, [*known, *spec.derived]))
    return InputError(
        f"{quoted(name)} is not defined.",
        f"{guess}Give it a value under `parameters` or a distribution under `priors`.",
    )


def names_behind(spec: Spec, texts: list[str], changes: Mapping[str, Definition]) -> set[str]:
    """The names that the texts depend on, however indirectly."""
    pending, used = list(texts), set[str]()
    while pending:
        for name in set(names_in(parse(pending.pop()))) - used:
            used.add(name)
            pending += _texts_defining(spec, name) + texts_of(changes.get(name))
    return used


def _texts_defining(spec: Spec, name: str) -> list[str]:
    written = spec.parameters.get(name)
    pinned = spec.fit.fixed.get(name, []) if isinstance(spec.fit.fixed, dict) else []
    return [
        *texts_of(written),
        *(phase.parameters[name] for phase in spec.phases.values() if name in phase.parameters),
        *filter(None, [spec.priors.get(name)]),
        *leaves(pinned),
    ]


def _clocks(spec: Spec) -> set[str]:
    return {phase.clock for phase in spec.phases.values() if phase.clock}


def _key(spec: Spec, name: str) -> Key:
    for label, phase in spec.phases.items():
        if name in phase.parameters:
            return ("phases", label, "parameters", name)
    for variant, written in spec.variants.items():
        if (
            own := name.removesuffix(variant_name("", variant))
        ) != name and own in written.parameters:
            return ("variants", variant, own)
    return ("parameters" if name in spec.parameters else "priors", name)

"""Checks on a config's names: none means two things, and none goes unused."""

import re

from epi_cli.errors import InputError, Key, nearest, quoted
from epi_cli.model.copies import Copies, write_out
from epi_cli.spec.fields import leaves
from epi_cli.spec.schema.decisions import PolicySpec
from epi_cli.spec.schema.model import variant_name
from epi_cli.spec.schema.parameters import StratifiedSpec
from epi_cli.spec.schema.root import Spec


def refuse_clashes(copies: Copies) -> None:
    spec, model = copies.spec, copies.spec.model
    claims: list[tuple[str, str, Key]] = [
        *((name, "compartment", ("model", "compartments")) for name in model.compartments),
        *((name, "transition", ("model", "transitions", name)) for name in model.transitions),
        *((name, "sum of stages, variants or parts", ("model",)) for name in model.parts),
        *((name, "dimension", ("dimensions", name)) for name in spec.dimension_names),
        *((name, "input", ("inputs", name)) for name in spec.inputs),
        *((name, "policy", ("policies", name)) for name in spec.policies),
        *((name, "derived value", ("derived", name)) for name in model.derived | spec.derived),
        *((name, "parameter", _key(copies, name)) for name in copies.parameters),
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
    for variant, written in spec.variants.items():
        for name in written.parameters:
            if (copy := variant_name(name, variant)) in copies.written.parameters:
                raise InputError(
                    f"variants.{variant}.{name} gives this a value too.",
                    "Keep one of them.",
                    key=("parameters", copy),
                )


def texts_in_use(spec: Spec) -> list[str]:
    """The expressions that paths and observed series depend on once they have started."""
    transitions = spec.model.transitions.values()
    return [
        *(
            text
            for transition in transitions
            for text in (transition.rate, transition.noise)
            if text
        ),
        *(spec.model.derived | spec.derived).values(),
        *spec.observe.values(),
        *(introduction.share or introduction.count for introduction in spec.introductions),
        *filter(None, [spec.solver.noise_precision]),
        *(text for policy in spec.policies.values() for text in _texts_of(policy)),
        *spec.outcomes.values(),
    ]


def _texts_of(policy: PolicySpec) -> list[str]:
    return list(filter(None, [policy.when, policy.until, policy.lasts, policy.delay]))


def names_in_use(copies: Copies) -> set[str]:
    """Every name that the paths or the results depend on."""
    spec = copies.spec
    pending = [
        *texts_in_use(spec),
        *spec.initial.values(),
        *(
            (spec.optimize.running_cost, spec.optimize.terminal_cost, *spec.optimize.limits)
            if spec.optimize
            else ()
        ),
        *(spec.solver.periods or {}).values(),
        *([spec.population] if isinstance(spec.population, str) else []),
    ]
    used = copies.names_behind(pending)
    if copies.variants:  # A sum of copies is only reported.
        used |= {name for name in copies.variants.readings.summed if name in copies.parameters}
    return used


def _used_by_other_scenarios(copies: Copies) -> set[str]:
    """The names that a scenario mentions; and in one, those that the config uses and it leaves alone."""
    spec, origin = copies.written, copies.written.varied_from
    texts = [text for text in leaves(spec.scenarios) if isinstance(text, str)]
    words = {word for text in texts for word in re.findall(r"\w+", text)}
    names = copies.names_behind(words & {*copies.parameters, *spec.policies, *spec.derived})
    if origin is None:
        return names
    changed = {
        name for name, value in spec.parameters.items() if value != origin.parameters.get(name)
    }
    changed |= {name for change in spec.changes[len(origin.changes) :] for name in change}
    return (names | names_in_use(write_out(origin))) - changed


def refuse_unused(copies: Copies) -> None:
    """Refuse a parameter, a prior or a policy that nothing depends on, which is usually a misspelling."""
    spec, used, declared = copies.spec, names_in_use(copies), copies.parameters
    if not used >= {*declared, *spec.policies}:
        used |= _used_by_other_scenarios(copies) & {*declared, *spec.policies}
    others = {*_clocks(spec), "t", "N", "inf", *spec.model.compartments, *spec.model.transitions}
    others |= {
        *spec.model.parts,
        *spec.dimension_names,
        *spec.inputs,
        *spec.policies,
        *spec.outcomes,
    }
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
                key=_key(copies, name),
            )
    for name in spec.policies:
        if name not in used:
            raise InputError(
                "nothing uses this policy.",
                f"Its name is 1 while it is on. Put it in a rate, as in beta * (1 - 0.7 * {name}); "
                f"or in an outcome, as in total({name}).",
                key=("policies", name),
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
        *spec.policies,
        *spec.model.derived,
    ]
    guess = "".join(f"Did you mean {other}? " for other in nearest(name, [*known, *spec.derived]))
    return InputError(
        f"{quoted(name)} is not defined.",
        f"{guess}Give it a value under `parameters` or a distribution under `priors`.",
    )


def _clocks(spec: Spec) -> set[str]:
    return {phase.clock for phase in spec.phases.values() if phase.clock}


def _key(copies: Copies, name: str) -> Key:
    """Where the config gives a parameter."""
    spec = copies.spec
    if name in copies.changes:
        return copies.changes[name][-1].key
    for variant, written in spec.variants.items():
        if (
            original := name.removesuffix(variant_name("", variant))
        ) != name and original in written.parameters:
            return ("variants", variant, original)
    return ("parameters" if name in spec.parameters else "priors", name)

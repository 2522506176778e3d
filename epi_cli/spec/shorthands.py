"""Writing out a model's shorthands, so that each transition has one source and a `rate`.

A transition `death` from several compartments becomes `death_S`, `death_I` and so on. A compartment
`E` with stages becomes `E_1`, `E_2` and so on. The names as written then stand for the sums of those
*parts*.
"""

from itertools import pairwise

from epi_cli.errors import InputError, Key, suggest
from epi_cli.spec.fields import as_list
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.model import MAX_COMPARTMENTS, ModelSpec, TransitionSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Call, Name, Node, Number, apply, total
from epi_cli.spec.unparse import unparse
from epi_cli.spec.variants import expand_variants

Transitions = dict[str, TransitionSpec]


def expand(spec: Spec) -> Spec:
    """The config with its lists of sources, its variants and its stages written out, in that order."""
    plain = spec.model_copy(update={"model": _with_single_sources(spec.model)})
    return _with_stages(expand_variants(plain))


def _add(transitions: Transitions, name: str, transition: TransitionSpec) -> None:
    if name in transitions:
        raise InputError(
            f"written out, two transitions would be called {name}.",
            "Rename one of them.",
            key=transition.key[:-1],
        )
    transitions[name] = transition


def _with_single_sources(model: ModelSpec) -> ModelSpec:
    transitions: Transitions = {}
    parts = {}
    for name, written in model.transitions.items():
        key: Key = ("model", "transitions", name, "rate" if written.rate else "per_person")
        names = {name: None if isinstance(written.sources, list) else written.sources}
        if isinstance(written.sources, list):
            names = {f"{name}_{source}": source for source in written.sources}
            parts[name] = list(names)
        for part, source in names.items():
            rate = written.rate or unparse(apply("*", parse(written.per_person), Name(str(source))))
            target = written.target or (source if written.is_move else None)
            changes = {"sources": source, "target": target, "rate": rate, "per_person": ""}
            _add(transitions, part, written.model_copy(update=changes).written_at(key))
    return model.with_parts(parts, transitions=transitions)


def _without_factor(tree: Node, name: str) -> Node | None:
    """A product less one factor that is this name, if it has one."""
    if isinstance(tree, Name) and tree.name == name:
        return Number(1.0)
    if not isinstance(tree, Call) or tree.function not in ("*", "/"):
        return None
    left, right = tree.arguments
    if (rest := _without_factor(left, name)) is not None:
        return apply(tree.function, rest, right)
    if tree.function == "*" and (rest := _without_factor(right, name)) is not None:
        return left if isinstance(right, Name) else apply("*", left, rest)
    return None


def _per_person(transition: TransitionSpec) -> Node:
    """The rate for each member of the source, in a form that is defined when there are none."""
    rate, source = parse(transition.rate), Name(str(transition.source))
    rest = _without_factor(rate, source.name)
    return rest or apply("ifelse", source, apply("/", rate, source), Number(0.0))


def _with_stages(spec: Spec) -> Spec:
    model = spec.model
    for name in model.stages:
        if name not in model.compartments:
            raise InputError(
                "the model has no such compartment.",
                suggest(name, model.compartments, "Its compartments are"),
                key=("model", "stages", name),
            )
    stages = {
        name: [f"{name}_{stage}" for stage in range(1, count + 1)]
        for name, count in model.stages.items()
        if count > 1
    }
    if not stages:
        return spec

    def each_stage(names: list[str]) -> list[str]:
        return [stage for name in names for stage in stages.get(name, [name])]

    def first(name: str) -> str:
        return each_stage([name])[0]

    if len(compartments := each_stage(model.compartments)) > MAX_COMPARTMENTS:
        raise InputError(
            f"that makes more than {MAX_COMPARTMENTS} compartments.",
            "Use fewer stages.",
            key=("model", "stages"),
        )
    transitions, parts = _staged_transitions(model, stages)
    by = {stage: as_list(dims) for name, dims in model.by.items() for stage in each_stage([name])}
    staged = model.with_parts(
        model.parts | stages | parts,
        compartments=compartments,
        transitions=transitions,
        infected=each_stage(model.infected),
        by=by,
    )
    return spec.model_copy(
        update={
            "model": staged,
            "initial": {first(name): count for name, count in spec.initial.items()},
            "introductions": [
                each.model_copy(
                    update={"to": first(each.to), "source": each.source and first(each.source)}
                )
                for each in spec.introductions
            ],
        }
    )


def _staged_transitions(
    model: ModelSpec, stages: dict[str, list[str]]
) -> tuple[Transitions, dict[str, list[str]]]:
    """The transitions between stages, and the parts of those that act on each stage.

    With k stages and exits at h1, h2, ... per person, people go on to the next stage at
    k (h1 + h2 + ...), and leave the last at k h1, k h2, .... That keeps the mean stay and each exit's
    share. A move between strata, or a transition from a list of compartments, is no end of the stay,
    and takes people from every stage alike.
    """
    from_lists = {part for parts in model.parts.values() for part in parts}
    transitions: Transitions = {}
    parts: dict[str, list[str]] = {}
    exits: dict[str, list[TransitionSpec]] = {name: [] for name in stages}

    def leaving(
        written: TransitionSpec, stage: str, per_person: Node, to: str | None
    ) -> TransitionSpec:
        rate = unparse(apply("*", per_person, Name(stage)))
        return written.model_copy(update={"sources": stage, "target": to, "rate": rate})

    for name, written in model.transitions.items():
        target = written.target and stages.get(written.target, [written.target])[0]
        own = stages.get(written.source or "")
        if own is None:
            _add(transitions, name, written.model_copy(update={"target": target}))
        elif written.is_move or name in from_lists:
            parts[name] = [f"{name}_{number}" for number in range(1, len(own) + 1)]
            for part, stage in zip(parts[name], own, strict=True):
                to = stage if written.target == written.source else target
                _add(transitions, part, leaving(written, stage, _per_person(written), to))
        elif written.noise:
            raise InputError(
                f"{written.source} has stages, so this would act on the last of them alone.",
                "Write the stages out as compartments, and give noise to the transitions that have it.",
                key=(*written.key[:-1], "noise"),
            )
        else:
            exits[str(written.source)].append(written)
            faster = apply("*", Number(len(own)), _per_person(written))
            _add(transitions, name, leaving(written, own[-1], faster, target))
    for name, own in stages.items():
        if not exits[name]:
            raise InputError(
                f"no transition ends a stay in {name}.",
                f"Remove this, or give {name} an exit of its own, with a single `from`.",
                key=("model", "stages", name),
            )
        faster = apply("*", Number(len(own)), total(list(map(_per_person, exits[name]))))
        for stage, following in pairwise(own):
            _add(transitions, f"{stage}_ends", leaving(exits[name][0], stage, faster, following))
    return transitions, parts

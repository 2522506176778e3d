"""Writing out a model's transitions from several compartments, and its stages.

Each transition then has one source and a `rate`. A compartment `E` with stages becomes `E_1`, `E_2` and
so on, and the name as written stands for the sum of those *parts*.
"""

from collections.abc import Collection
from itertools import pairwise

from epi_cli.errors import InputError, Key, suggest
from epi_cli.model.expansion.contagion import Contagion
from epi_cli.model.expansion.variants import sum_of
from epi_cli.spec.fields import as_list
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.model import MAX_COMPARTMENTS, ModelSpec, TransitionSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Call, Name, Node, Number, apply, names_in, total
from epi_cli.spec.unparse import unparse

Transitions = dict[str, TransitionSpec]


def _add(transitions: Transitions, name: str, transition: TransitionSpec) -> None:
    if name in transitions:
        raise InputError(
            f"written out, two transitions would be called {name}.",
            "Rename one of them.",
            key=transition.key[:-1],
        )
    transitions[name] = transition


def with_single_sources(model: ModelSpec) -> ModelSpec:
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
        is_alone = isinstance(left, Name) and tree.function == "*"
        return right if is_alone else apply(tree.function, rest, right)
    if tree.function == "*" and (rest := _without_factor(right, name)) is not None:
        return left if isinstance(right, Name) else apply("*", left, rest)
    return None


def _per_person(transition: TransitionSpec) -> Node:
    """The rate for each member of the source, in a form that is defined when there are none."""
    rate, source = parse(transition.rate), Name(str(transition.source))
    rest = _without_factor(rate, source.name)
    return rest or apply("ifelse", source, apply("/", rate, source), Number(0.0))


def _beside_waning(
    model: ModelSpec, contagion: Contagion, name: str
) -> tuple[list[str], list[str]]:
    """A compartment's exits back to the first one, and its others, if the rates show no infection at all.

    The first kind may then be the waning of protection and the second a breakthrough, or they may be
    recovery and death.
    """
    exits = {
        key: each
        for key, each in model.transitions.items()
        if each.sources == name and not each.is_move
    }
    back = [key for key, each in exits.items() if each.target == model.compartments[0]]
    others = [key for key, each in exits.items() if each.target and key not in back]
    return (back, others) if back and others and not contagion.infected else ([], [])


def _is_breakthrough(model: ModelSpec, back: list[str], others: list[str]) -> bool:
    """Whether only the way back is given per person. The others' rates are then taken as written."""
    return all(model.transitions[name].per_person for name in back) and all(
        model.transitions[name].rate for name in others
    )


def _is_supplied(transition: TransitionSpec, contagion: Contagion) -> bool:
    """Whether a supply such as doses sets a flow: its rate per person reads a series, or its source."""
    rate = unparse(contagion.written_out(parse(transition.rate)))
    read = names_in(_per_person(transition.model_copy(update={"rate": rate})))
    first = contagion.model.compartments[0]
    return transition.target != first and bool(
        {transition.source, *contagion.inputs_in_time} & {*read}
    )


def _is_background(transition: TransitionSpec, model: ModelSpec) -> bool:
    """Whether the first compartment has this exit too, at the same rate per person."""
    return any(
        other.source == model.compartments[0] != transition.source
        and other.target == transition.target
        and unparse(_per_person(other)) == unparse(_per_person(transition))
        for other in model.transitions.values()
    )


def on_every_stage(model: ModelSpec, contagion: Contagion) -> set[str]:
    """The written transitions that do not end a sojourn, and so take people from every stage alike."""
    found = {
        name
        for name, each in model.transitions.items()
        if isinstance(each.sources, list)
        or each.is_move
        or (each.sources in model.stages and contagion.infects(contagion.model.transitions[name]))
    }
    for name in model.stages:
        back, others = _beside_waning(model, contagion, name)
        if _is_breakthrough(model, back, others):
            found.update(others)
        exits = {
            key: contagion.model.transitions[key]
            for key, each in model.transitions.items()
            if each.sources == name and key not in found
        }
        further = {
            key
            for key, each in exits.items()
            if _is_background(each, contagion.model)
            or (name not in contagion.infected and _is_supplied(each, contagion))
        }
        if further < exits.keys():  # Some exit must be left to end the sojourn.
            found |= further
    return found


def _on_a_cycle_with(model: ModelSpec, name: str) -> list[str]:
    """A compartment, and those that people leave it for and come back from, other than by the first."""
    links = [
        (each.source, each.target)
        for each in model.transitions.values()
        if model.compartments[0] not in (each.source, each.target)
    ]
    later: set[str | None] = {name}
    earlier = set(later)
    for _ in model.compartments:
        later |= {target for source, target in links if source in later - {None}}
        earlier |= {source for source, target in links if target in earlier - {None}}
    return [each for each in model.compartments if each in later & earlier]


def refuse_unclear_exits(model: ModelSpec, contagion: Contagion) -> None:
    """Refuse an exit from stages that may end the sojourn, and may as well be an infection."""
    for name in [name for name, count in model.stages.items() if count > 1]:
        back, others = _beside_waning(model, contagion, name)
        if others and not _is_breakthrough(model, back, others):
            ill = ", ".join(_on_a_cycle_with(model, name))
            raise InputError(
                f"{others[0]} may end the time in {name} as {back[0]} does, from the last stage, or "
                "it may infect people in every stage.",
                f"For the first, write `model.infected: [{ill}]`. For the second, write "
                f"`model.infected: [{model.transitions[others[0]].target}]`.",
                key=("model", "stages", name),
            )


def with_stages(spec: Spec, every_stage: Collection[str]) -> Spec:
    """The config with its stages written out. `every_stage` is from `on_every_stage`."""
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

    if len(compartments := each_stage(model.compartments)) > MAX_COMPARTMENTS:
        raise InputError(
            f"that makes more than {MAX_COMPARTMENTS} compartments.",
            "Use fewer stages.",
            key=("model", "stages"),
        )
    transitions, parts = _staged_transitions(model, stages, every_stage)
    by = {stage: as_list(dims) for name, dims in model.by.items() for stage in each_stage([name])}
    staged = model.with_parts(
        model.parts | stages | parts,
        compartments=compartments,
        transitions=transitions,
        infected=each_stage(model.infected),
        by=by,
    )
    initial: dict[str, list[str]] = {}
    for name, count in spec.initial.items():
        initial.setdefault(each_stage([name])[0], []).append(count)
    counts = {name: sum_of(terms) for name, terms in initial.items()}
    return spec.model_copy(update={"model": staged, "initial": counts})


def _staged_transitions(
    model: ModelSpec, stages: dict[str, list[str]], every_stage: Collection[str]
) -> tuple[Transitions, dict[str, list[str]]]:
    """The transitions between stages, and the parts of those that act on each stage.

    With k stages and exits at h1, h2, ... per person, people go on to the next stage at
    k (h1 + h2 + ...), and leave the last at k h1, k h2, .... That keeps the mean sojourn time and each
    exit's share.
    """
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
        chain = stages.get(written.source or "")
        if chain is None:
            _add(transitions, name, written.model_copy(update={"target": target}))
        elif written.key[2] in every_stage:
            parts[name] = [f"{name}_{number}" for number in range(1, len(chain) + 1)]
            for part, stage in zip(parts[name], chain, strict=True):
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
            faster = apply("*", Number(len(chain)), _per_person(written))
            _add(transitions, name, leaving(written, chain[-1], faster, target))
    for name, chain in stages.items():
        if not exits[name]:
            raise InputError(
                f"no transition ends the sojourn time in {name}.",
                f"Remove this, or give {name} an exit of its own, with a single `from`.",
                key=("model", "stages", name),
            )
        faster = apply("*", Number(len(chain)), total(list(map(_per_person, exits[name]))))
        for stage, following in pairwise(chain):
            _add(transitions, f"{stage}_ends", leaving(exits[name][0], stage, faster, following))
    return transitions, parts

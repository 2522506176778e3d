"""Telling the overrides that edit a parameter's definition from those that come after it.

`--set parameters.gamma=0.2` edits the config. But `parameters.beta: 0.5 * beta` needs the old definition,
and a value of `beta` that every variant replaces would reach nothing. Such an override joins the config's
`changes`, which apply after its variants and phases.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from epi_cli.errors import InputError
from epi_cli.spec.document import Entry
from epi_cli.spec.fields import leaves
from epi_cli.spec.merge import override
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.model import variant_name
from epi_cli.spec.tree import names_in

Definitions = dict[str, Entry]


def _mapping(entry: Entry | None) -> dict[str, Entry]:
    """The entries of a mapping, less those set to null. Validation will refuse anything else."""
    if entry is None or not isinstance(entry.value, dict):
        return {}
    return {key: item for key, item in entry.value.items() if item.value is not None}


def _mentions(definition: Entry, *names: str) -> bool:
    values = _mapping(definition).get("values", definition)
    with suppress(InputError):
        return not {*names}.isdisjoint(names_in(*map(parse, leaves(values.plain()))))
    return False


class ParameterSections:
    """The sections of a config's document that define parameters, before any validation."""

    def __init__(self, document: Entry) -> None:
        sections = _mapping(document)
        self.parameters = _mapping(sections.get("parameters"))
        self.priors = _mapping(sections.get("priors"))
        self.variants = {
            name: _mapping(variant) for name, variant in _mapping(sections.get("variants")).items()
        }
        self.phases = [
            _mapping(_mapping(phase).get("parameters"))
            for phase in _mapping(sections.get("phases")).values()
        ]
        listed = sections["changes"].value if "changes" in sections else []
        self.changes = listed if isinstance(listed, list) else []
        later = [*self.variants.values(), *self.phases, *map(_mapping, self.changes)]
        self.redefined = {name for definitions in later for name in definitions}
        self.declared = {*self.parameters, *self.priors, *self.redefined}

    def written_name(self, name: str) -> tuple[str, str | None]:
        """For a variant's copy such as `beta_b`, `beta` and `b`. For any other name, itself and None."""
        for variant in self.variants:
            written = name.removesuffix(variant_name("", variant))
            if written != name and written in self.declared and name not in self.parameters:
                return written, variant
        return name, None

    def is_declared(self, name: str) -> bool:
        return self.written_name(name)[0] in self.declared

    def needs_earlier_value(self, name: str, definition: Entry) -> bool:
        return _mentions(definition, name, self.written_name(name)[0])

    def keeps_estimated_values(self, name: str, definition: Entry) -> bool:
        """Whether the parameter is a shape with a prior, to which this gives no new values."""
        new, old = _mapping(definition), _mapping(self.parameters.get(name))
        is_estimated_shape = name in self.priors and "shape" in old and "shape" in new
        return is_estimated_shape and new.get("values") is old.get("values")

    def is_redefined(self, name: str) -> bool:
        """Whether a variant, a phase or a change has a say in the parameter."""
        written, variant = self.written_name(name)
        return variant is not None or any(
            self.written_name(other)[0] == written for other in self.redefined
        )

    def is_shadowed(self, name: str) -> bool:
        """Whether an edit of the parameter's definition might reach nothing, or too much."""
        written, variant = self.written_name(name)

        def all_replace_it(each: list[Definitions]) -> bool:
            return bool(each) and all(
                any(
                    key in given and not _mentions(given[key], name, written)
                    for key in {name, written}
                )
                for given in each
            )

        # If no variant sets it, a variant's value would turn a shared flow into one for each.
        is_new_to_variants = not any(written in given for given in self.variants.values())
        return (
            (is_new_to_variants if variant else all_replace_it(list(self.variants.values())))
            or all_replace_it(self.phases)
            or any({name, written} & _mapping(change).keys() for change in self.changes)
        )


IsChange = Callable[[ParameterSections, str, Entry], bool]
"""Whether a new definition of a name joins the `changes` of the config with these sections."""


def cannot_be_an_edit(sections: ParameterSections, name: str, definition: Entry) -> bool:
    """The rule for `--set` and sweeps, which edit the config wherever that has an effect."""
    return sections.needs_earlier_value(name, definition) or sections.is_shadowed(name)


def with_changes_apart(before: Entry, after: Entry, is_change: IsChange) -> Entry:
    """An overridden document, with each new definition moved to `changes` or `variants` if need be."""
    sections, edited = ParameterSections(before), ParameterSections(after)
    # The overrides may have added or removed variants and phases too.
    earlier = ParameterSections(
        override(after, "parameters", replace(before, value=sections.parameters))
    )
    parameters, changes = dict(edited.parameters), {}
    for name, definition in edited.parameters.items():
        if definition is sections.parameters.get(name):
            continue
        written, variant = earlier.written_name(name)
        if is_change(earlier, name, definition):
            changes[name] = definition
        elif variant:
            after = override(after, f"variants.{variant}.{written}", definition)
        else:
            continue
        if name in sections.parameters:
            parameters[name] = sections.parameters[name]
        else:
            del parameters[name]
        after = override(after, "parameters", replace(definition, value=parameters))
    if not changes:
        return after
    change = replace(next(iter(changes.values())), value=changes)
    return override(after, "changes", replace(change, value=[*edited.changes, change]))

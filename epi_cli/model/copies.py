"""The copies of each written name: one for each source in a list, each variant and each stage.

A transition `death` from several compartments becomes `death_S`, `death_I` and so on. With variants, `I`
becomes `I_a` and `I_b`; with stages, `I_a` becomes `I_a_1` and `I_a_2`. A written name works everywhere
all the same. Reading it gives the sum of its copies, and a change or a pulse reaches them all.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from epi_cli.errors import InputError
from epi_cli.model.changes import Change, changes_in
from epi_cli.model.expansion.contagion import Contagion
from epi_cli.model.expansion.stages import on_every_stage, with_single_sources, with_stages
from epi_cli.model.expansion.variants import Variants
from epi_cli.model.shapes import Window
from epi_cli.spec.fields import ENDEMIC, leaves
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.model import variant_name
from epi_cli.spec.schema.parameters import Definition, texts_of
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Node, names_in


@dataclass(frozen=True)
class Copies:
    """A config written out, and the way from its written names to their copies."""

    written: Spec
    spec: Spec
    """The config with a compartment, a transition or a parameter for each copy."""
    changes: Mapping[str, list[Change]]
    """Each parameter's changes, in order."""
    contagion: Contagion
    variants: Variants | None

    def of(self, name: str) -> list[str]:
        """The compartments or transitions that a name stands for."""
        return self.spec.model.parts_of(name)

    def entries(self, name: str, day: float, source: str = "") -> list[str]:
        """Where people go who enter a compartment on a day: to its first stage.

        They keep any variant that their `source` has. Otherwise there is an entry for each variant that
        has been introduced by then.
        """
        if not self.variants or name not in self.variants.compartments:
            return self.of(name)[:1]
        kept = [variant for variant in self.spec.variants if source in self.of_variant(variant)]
        return [self.of(variant_name(name, v))[0] for v in kept or self.variants.present_on(day)]

    def of_variant(self, variant: str) -> list[str]:
        """One variant's compartments."""
        written = self.spec.model.by_variant
        return [copy for name in written for copy in self.of(variant_name(name, variant))]

    def together(self, tree: Node) -> Node:
        """A parsed expression in which no name is left that differs by variant, unless as a sum."""
        return self.variants.readings.together(tree) if self.variants else tree

    @property
    def inherited(self) -> Mapping[str, str]:
        """For a copy that is estimated as one with those of other variants, its written name."""
        return self.variants.estimates.inherited if self.variants else {}

    @cached_property
    def parameters(self) -> list[str]:
        return list(dict.fromkeys([*self.spec.parameters, *self.spec.priors, *self.changes]))

    @cached_property
    def _definitions(self) -> dict[str, Definition]:
        return self.spec.parameters | self.spec.model.derived | self.spec.derived

    def names_behind(self, texts: Iterable[str], through_priors: bool = True) -> set[str]:
        """The names that the texts depend on, however indirectly."""
        pending, found = names_in(*map(parse, texts)), set[str]()
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += names_in(*map(parse, self._texts_defining(name, through_priors)))
                pending += [self.inherited[name]] if name in self.inherited else []
                if self.variants and name in self.variants.copied - self.variants.estimates.shared:
                    pending += [variant_name(name, variant) for variant in self.spec.variants]
        return found

    def _texts_defining(self, name: str, through_priors: bool) -> list[str]:
        spec = self.spec
        pinned = spec.fit.fixed.get(name, []) if isinstance(spec.fit.fixed, dict) else []
        prior = [spec.priors[name]] if through_priors and name in spec.priors else []
        changed = [
            text for change in self.changes.get(name, ()) for text in texts_of(change.definition)
        ]
        return [*texts_of(self._definitions.get(name)), *changed, *prior, *leaves(pinned)]


def write_out(spec: Spec, window: Window | None = None) -> Copies:
    """Write out a config's lists of sources, its variants and its stages, in that order."""
    counts = {
        name: text for name, text in spec.initial.items() if (name, text) != (ENDEMIC, "true")
    }
    plain = spec.model_copy(update={"model": with_single_sources(spec.model), "initial": counts})
    contagion = Contagion(plain)
    changes = list(changes_in(spec, window or Window()))
    variants = None
    if spec.variants:
        variants = Variants(plain, contagion, changes)
        plain, changes = variants.written_out(), list(variants.changes())
    elif spec.model.by_variant:
        raise InputError(
            "this model needs its variants listed.",
            "For example `variants: {first: {beta: 0.2, gamma: 0.1, initial: 10}, second: ...}`.",
            key=("variants",),
        )
    by_name: dict[str, list[Change]] = {}
    for change in changes:
        by_name.setdefault(change.name, []).append(change)
    staged = with_stages(plain, on_every_stage(spec.model, contagion))
    return Copies(
        written=spec, spec=staged, changes=by_name, contagion=contagion, variants=variants
    )

"""What a prior on a parameter that differs by variant estimates: each copy, or one value for them."""

from collections.abc import Mapping
from typing import Any

from epi_cli.model.changes import mentions
from epi_cli.spec.schema.fit import FitSpec
from epi_cli.spec.schema.model import variant_name
from epi_cli.spec.schema.root import Spec


class Estimates:
    """`copied` are the written names of the parameters that have a copy for each variant."""

    def __init__(self, spec: Spec, copied: set[str]) -> None:
        self.spec, self.copied = spec, copied
        self.inherited = {
            copy: name for name in spec.priors if name in copied for copy in self._sharing(name)
        }
        """For a copy that is estimated as one with those of other variants, its written name."""
        self.shared = set(self.inherited.values())
        with_priors = {
            *spec.priors,
            *(variant_name(n, v) for n in spec.priors for v in spec.variants),
        }
        self._by_formula = {
            variant_name(name, variant)
            for variant, written in spec.variants.items()
            for name, definition in written.parameters.items()
            if any(mentions(definition, other) for other in with_priors - {name})
            and not mentions(definition, name)
        }
        """The copies that follow from other estimates, as by `beta: advantage * beta_a`."""

    def _sharing(self, name: str) -> list[str]:
        """The copies that build on one estimate of the name. Usually each has its own, and none does."""
        spec = self.spec
        values = {
            v: each.parameters[name] for v, each in spec.variants.items() if name in each.parameters
        }
        is_built_on = any(mentions(definition, name) for definition in values.values())
        is_only_changed = not values and not any(
            mentions(spec.parameters.get(name, "0"), other) for other in self.copied
        )
        if not (is_built_on or is_only_changed):
            return []
        copies = [
            variant_name(name, variant)
            for variant in spec.variants
            if variant not in values or mentions(values[variant], name)
        ]
        return [copy for copy in copies if copy not in spec.priors and copy not in spec.fit.fixed]

    def for_each(self, section: Mapping[str, Any]) -> dict[str, Any]:
        """A mapping by estimated parameter, such as `priors`, with an entry for each estimate."""
        found = {}
        for name, value in section.items():
            if name not in self.copied or name in self.shared:
                found[name] = value
            for variant in self.spec.variants if name in self.copied else ():
                copy = variant_name(name, variant)
                if copy not in self.inherited and copy not in self._by_formula:
                    found.setdefault(copy, value)
        return found

    def settings(self) -> FitSpec:
        """The config's `fit`, with each estimate named wherever its parameter was."""
        fit = self.spec.fit
        update: dict[str, Any] = {
            "fixed": self.for_each(fit.fixed)
            if isinstance(fit.fixed, dict)
            else list(self.for_each(dict.fromkeys(fit.fixed))),
            "start": fit.start if isinstance(fit.start, str) else self.for_each(fit.start),
        }
        if fit.priors_from:
            carried = list(self.for_each(dict.fromkeys(fit.priors_from.parameters)))
            update["priors_from"] = fit.priors_from.model_copy(update={"parameters": carried})
        return fit.model_copy(update=update)

"""The fitting methods, by name."""

from epi_cli.errors import InputError, quoted, suggest
from epi_cli.samplers.metropolis import METROPOLIS
from epi_cli.samplers.nuts import NUTS
from epi_cli.samplers.sampler import Settings
from epi_cli.spec.schema import FitSpec

SAMPLERS = {sampler.name: sampler for sampler in (NUTS, METROPOLIS)}
MAP = "map"


def choose_method(name: str) -> str:
    methods = ["auto", *SAMPLERS, MAP]
    if name not in methods:
        raise InputError(
            f"there is no method {quoted(name)}.",
            suggest(name, methods, "The methods are"),
            key=("fit", "method"),
        )
    return NUTS.name if name == "auto" else name


def settings_for(method: str, spec: FitSpec) -> Settings:
    """The sampler's defaults, overlaid with what the config gives."""
    given = spec.model_dump(include=set(Settings._fields), exclude_none=True)
    return SAMPLERS[method].defaults._replace(**given)

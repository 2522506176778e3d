"""The fitting methods, by name."""

from epi_cli.samplers.block_metropolis import BLOCK_METROPOLIS, PMMH
from epi_cli.samplers.metropolis import GIBBS, METROPOLIS
from epi_cli.samplers.nuts import NUTS
from epi_cli.samplers.sampler import Settings
from epi_cli.samplers.tempering.ladder import TEMPERING
from epi_cli.spec.schema.fit import FitSpec

SAMPLERS = {
    sampler.name: sampler
    for sampler in (NUTS, TEMPERING, METROPOLIS, GIBBS, BLOCK_METROPOLIS, PMMH)
}


def settings_for(method: str, spec: FitSpec) -> Settings:
    """The sampler's defaults, overlaid with what the config gives."""
    given = spec.model_dump(include=set(Settings._fields), exclude_none=True)
    return SAMPLERS[method].defaults._replace(may_end_early=spec.warmup is None, **given)

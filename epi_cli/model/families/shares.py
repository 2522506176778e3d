"""Counts across a dimension, given their total. `likelihoods/parts/wholes.py` scores them together.

Each label's arguments are its weight and any size. The dimension, which users write second, is not one.
"""

from typing import Any, NoReturn

from epi_cli.model.families.family import POSITIVE, Family


def _not_alone(*_arguments: Any) -> NoReturn:
    raise TypeError("one label's count has no distribution without the total")


MULTINOMIAL = Family(
    name="multinomial",
    arguments=("weight",),
    requirement="weight >= 0",
    is_valid=lambda weight: weight >= 0,
    log_density=None,
    in_scipy=_not_alone,
    support=POSITIVE,
    is_discrete=True,
)
DIRICHLET_MULTINOMIAL = Family(
    name="dirichlet_multinomial",
    arguments=("weight", "size"),
    requirement="weight >= 0 and size > 0",
    is_valid=lambda weight, size: (weight >= 0) & (size > 0),
    log_density=None,
    in_scipy=_not_alone,
    support=POSITIVE,
    is_discrete=True,
)
SHARE_FAMILIES = {family.name: family for family in (MULTINOMIAL, DIRICHLET_MULTINOMIAL)}

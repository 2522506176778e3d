"""pandas, loaded when it is first used.

It takes a fifth of a second to import, and `epi check` on a config without data never needs it. A module
that `check` imports takes `pd` from here, and postpones its annotations.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["pd"]


class _Pandas:
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module("pandas"), name)


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _Pandas()

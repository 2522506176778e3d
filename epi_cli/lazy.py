"""pandas, loaded when it is first used.

That saves 0.25 s in `epi check` on a config without data. A module that `check` imports takes `pd` from
here, and postpones its annotations. importlib's `LazyLoader` is not thread-safe before Python 3.12.3.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["pd"]


class _Pandas:
    def __getattr__(self, name: str) -> Any:
        setattr(self, name, found := getattr(import_module("pandas"), name))
        return found


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _Pandas()

"""Where epi keeps files between runs."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    """The home of compiled code and downloaded data. It may not exist or be writable."""
    return Path(os.environ.get("EPI_CACHE_DIR") or user_cache_path("epi")).absolute()

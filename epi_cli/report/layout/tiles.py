"""Where a figure's header and panels lie. A page for a narrow screen shows them one under another."""

import json
import re
from typing import NamedTuple

_IN_FILE = re.compile(rb"Panels in inches: (\[\[[][\d., ]+?\]\])")


class Tile(NamedTuple):
    """A rectangle, in inches from the figure's top left corner."""

    left: float
    top: float
    width: float
    height: float


class Tiling(NamedTuple):
    width: float
    height: float
    tiles: list[Tile]

    def as_text(self) -> str:
        """The description that the figure's file carries."""
        rectangles = [(0, 0, self.width, self.height), *self.tiles]
        rounded = [[round(float(length), 3) for length in each] for each in rectangles]
        return f"Panels in inches: {json.dumps(rounded)}"

    @classmethod
    def in_file(cls, content: bytes) -> "Tiling | None":
        """That of a PNG or an SVG file, in both of which a description is plain text."""
        if not (found := _IN_FILE.search(content)):
            return None
        whole, *tiles = (Tile(*each) for each in json.loads(found[1]))
        return cls(whole.width, whole.height, tiles)

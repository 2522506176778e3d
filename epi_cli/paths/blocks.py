"""Taking a block of paths' share of what all the paths have."""

from epi_cli.arrays import Floats


def rows_for(block: range, rows: Floats) -> Floats:
    """A block's own rows, of an array that has one for each path or one for all."""
    return rows[block.start : block.stop : block.step] if len(rows) > 1 else rows


def split(count: int, size: int) -> list[range]:
    """The numbers of `count` paths, in blocks of this size."""
    return [range(first, min(first + size, count)) for first in range(0, count, size)]

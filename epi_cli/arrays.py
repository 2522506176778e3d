"""Array types. The annotations also give compiled functions their signatures."""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

# C-contiguous arrays, marked with their element type and number of dimensions.
Vector = Annotated[Floats, "float64", 1]
Matrix = Annotated[Floats, "float64", 2]
Cube = Annotated[Floats, "float64", 3]
IntVector = Annotated[Integers, "int64", 1]
IntMatrix = Annotated[Integers, "int64", 2]

# What a callback sees of an array: its first element's address, with no length.
Pointer = Annotated[Floats, "float64", 0]
IntPointer = Annotated[Integers, "int64", 0]

# Half the memory of IntVector, for the edges of large graphs.
Indices = Annotated[NDArray[np.int32], "int32", 1]
IndexMatrix = Annotated[NDArray[np.int32], "int32", 2]


def first_flagged(flags: ArrayLike) -> int | None:
    """The position of the first true flag, or None if there is none."""
    positions = np.flatnonzero(flags)
    return int(positions[0]) if positions.size else None

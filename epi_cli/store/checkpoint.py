"""Checkpoints, as plain arrays. `checkpoint.npz` has each chain's state and draws."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from epi_cli.errors import InputError
from epi_cli.samplers.chains import Chain, joined
from epi_cli.samplers.sampler import ChainState, Draws
from epi_cli.store.writer import replacing

FILE = "checkpoint.npz"
SEARCHES_FILE = "if2.npz"
"""The searches of an unfinished `if2`."""


def write_checkpoint(folder: Path, chains: list[Chain]) -> None:
    arrays: dict[str, Any] = {}
    plain = []
    for index, chain in enumerate(chains):
        state, count = chain.saved
        plain.append({"rng": state["rng"], "iteration": state["iteration"]})
        arrays |= {f"{index}.state.{name}": array for name, array in state["arrays"].items()}
        if count:
            draws = joined(chain.blocks[:count])
            arrays[f"{index}.positions"] = draws.positions
            arrays |= {
                f"{index}.statistics.{name}": array for name, array in draws.statistics.items()
            }
    write_arrays(folder / FILE, {"chains": json.dumps(plain), **arrays})


def write_arrays(file: Path, arrays: dict[str, Any]) -> None:
    with replacing(file) as path, path.open("wb") as opened:
        np.savez(opened, **arrays)


def read_arrays(file: Path) -> dict[str, Any]:
    """A checkpoint's arrays; none if it is not there."""
    if not file.is_file():
        return {}
    try:
        with np.load(file) as opened:
            return dict(opened)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        raise InputError(
            "the checkpoint is damaged.", "Delete it, and the fit will start over.", place=str(file)
        ) from None


def read_checkpoint(folder: Path) -> list[tuple[ChainState, list[Draws]]]:
    """Each chain's state and blocks of draws; none if there is no checkpoint."""
    arrays = read_arrays(folder / FILE)
    if not arrays:
        return []

    def under(prefix: str) -> dict[str, Any]:
        return {
            name.removeprefix(prefix): array
            for name, array in arrays.items()
            if name.startswith(prefix)
        }

    chains = []
    for index, plain in enumerate(json.loads(arrays["chains"].item())):
        state = ChainState.restore(plain | {"arrays": under(f"{index}.state.")})
        positions = arrays.get(f"{index}.positions")
        blocks = [] if positions is None else [Draws(positions, under(f"{index}.statistics."))]
        chains.append((state, blocks))
    return chains

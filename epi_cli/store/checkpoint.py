"""`checkpoint.npz`: each chain's state and draws, as plain arrays."""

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
    with replacing(folder / FILE) as path, path.open("wb") as file:
        np.savez(file, chains=json.dumps(plain), **arrays)


def read_checkpoint(folder: Path) -> list[tuple[ChainState, list[Draws]]]:
    """Each chain's state and blocks of draws; none if there is no checkpoint."""
    if not (folder / FILE).is_file():
        return []
    try:
        with np.load(folder / FILE) as file:
            arrays = dict(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        raise InputError(
            "the checkpoint is damaged.",
            "Delete it, and the fit will start over.",
            place=str(folder / FILE),
        ) from None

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

"""Taking up a fit again from its run folder."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, listing
from epi_cli.model.structure import Model
from epi_cli.spec.merge import parse_override
from epi_cli.store.run import Run, open_run

_LATER_SECTIONS = ("predict", "scenarios", "output", "name", "seed")


def fit_in(folder: Path, overrides: Sequence[str]) -> Run:
    """The finished fit in a folder, if the overrides leave it as it was."""
    run = open_run(folder)
    if (run.manifest["command"], run.manifest["status"]) != ("fit", "complete"):
        raise InputError(
            f"{folder} holds a run of {run.manifest['command']} that is {run.manifest['status']}.",
            "Give the folder of a complete fit, or a config.",
        )
    for text in overrides:
        path, entry = parse_override(text)
        if path.partition(".")[0] not in _LATER_SECTIONS:
            raise InputError(
                "this would change a fit that is already made.",
                f"Only {listing(_LATER_SECTIONS)} can be set. To fit again, give "
                f"{folder / 'config.yaml'}.",
                place=entry.place,
            )
    return run


def saved_draws(run: Run, model: Model) -> Floats:
    """The unknowns by chain and draw."""
    draws = run.draws
    if not set(model.unknown_names) <= set(draws):
        raise InputError(
            f"the draws in {run.folder} are not those of its config.",
            "Fit again.",
            place=str(run.folder),
        )
    return np.stack([draws[name] for name in model.unknown_names], axis=-1)

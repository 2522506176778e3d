"""Taking up a fit again from its run folder."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, listing
from epi_cli.model.copies import write_out
from epi_cli.model.names import names_in_use
from epi_cli.model.structure import Model
from epi_cli.spec.config import Overrides
from epi_cli.spec.document import Entry, read_document
from epi_cli.spec.merge import parse_override
from epi_cli.spec.schema.model import variant_name
from epi_cli.spec.validate import validate
from epi_cli.store.run import Run, open_run

_LATER_SECTIONS = (
    "predict",
    "diagnose",
    "simulate",
    "scenarios",
    "outcomes",
    "compare",
    "output",
    "name",
    "seed",
)


def require_fit(run: Run) -> Run:
    if run.manifest["command"] != "fit":
        raise InputError(
            f"{run.folder} holds a run of {run.manifest['command']}.",
            f"Give its fit, {run.folder / 'fit'}."
            if run.has("fit/manifest.json")
            else "Give the folder of a fit, or a config.",
        )
    return run


def unfinished_run(folder: Path | None) -> Run | None:
    """The run in a folder, if there is one that was stopped."""
    if folder is None or not Run(folder).has("manifest.json"):
        return None
    with suppress(InputError):
        if (run := open_run(folder)).manifest["status"] in ("running", "interrupted"):
            return run
    return None


def finished_run(folder: Path, overrides: Overrides, later_keys: Sequence[str] = ()) -> Run:
    """The run in a folder, if it is complete and the overrides leave its fit as it was.

    `later_keys` are any further ones that the command can take apart from the fit.
    """
    run = open_run(folder)
    if run.manifest["status"] != "complete":
        raise InputError(
            f"the run in {folder} is {run.manifest['status']}.", "Give one that is complete."
        )
    run.verify()
    for path, entry in keys_set(overrides):
        section, name, *_ = [*path.split("."), ""]
        is_later_parameter = section == "parameters" and name and not _is_fitted_name(run, name)
        if not (section in _LATER_SECTIONS or path in later_keys or is_later_parameter):
            raise InputError(
                "this would change a fit that is already made.",
                f"Only {listing([*_LATER_SECTIONS, *later_keys])} can be set, and parameters that "
                "the fit does not use. To fit again, give "
                + ("your own config." if section == "data" else f"{folder / 'config.yaml'}."),
                place=entry.place,
            )
    return run


def keys_set(overrides: Overrides) -> Iterator[tuple[str, Entry]]:
    """Each override's dotted key and value. A section that is merged sets only the keys that it has."""
    for path, entry, is_merged in map(parse_override, overrides):
        if is_merged and "." not in path and isinstance(entry.value, dict):
            yield from ((f"{path}.{key}", inner) for key, inner in entry.value.items())
        else:
            yield path, entry


def _is_fitted_name(run: Run, name: str) -> bool:
    """Whether a fit depends on a parameter, or would if that were a variant's value."""
    written = validate(read_document(run.folder / "config.yaml"))
    used = names_in_use(write_out(written.model_copy(update={"outcomes": {}}))) | {*written.priors}
    plain = {name.removesuffix(variant_name("", variant)) for variant in written.variants} | {name}
    return not used.isdisjoint(
        plain | {variant_name(name, variant) for variant in written.variants}
    )


def saved_draws(run: Run, model: Model) -> Floats:
    """A fit's draws, as (chains, draws, estimated parameters)."""
    if not model.estimated:
        return np.zeros((1, 1, 0))
    draws = run.draws
    if not set(model.estimated_names) <= set(draws):
        raise InputError(
            f"the draws in {run.folder} are not those of its config.",
            "Fit again.",
            place=str(run.folder),
        )
    return np.stack([draws[name] for name in model.estimated_names], axis=-1)

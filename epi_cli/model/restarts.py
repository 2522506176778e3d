"""Phases that restart the state from the data."""

from dataclasses import replace

import numpy as np

from epi_cli.data.dataset import Dataset
from epi_cli.errors import InputError, suggest
from epi_cli.model.structure import Introduction, Model
from epi_cli.spec.config import at_key
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Number


def restart_series(spec: Spec, phase: str, dataset: Dataset) -> dict[str, str]:
    """For each compartment that the phase sets, the series that it is set from."""
    restart = spec.phases[phase].restart
    if isinstance(restart, dict):
        return restart
    return {name: name for name in spec.model.compartments if restart and name in dataset.series}


def with_restarts(model: Model, spec: Spec, dataset: Dataset) -> Model:
    jumps = list(model.introductions)
    for phase, day in model.phases.items():
        if spec.phases[phase].restart and day <= dataset.last:
            with at_key("phases", phase, "restart"):
                if model.strata:
                    raise InputError(
                        "a restart sets single compartments, so it takes no dimensions.",
                        "Remove it, and fit the phase by itself with `time.start` and `initial`.",
                    )
                counts = _counts(model, restart_series(spec, phase, dataset), dataset, day)
            # The first compartment goes last, as it makes up for the others.
            jumps += [
                Introduction(time=day, target=at, count=Number(counts[at]), is_restart=True)
                for at in sorted(counts, reverse=True)
            ]
    return replace(model, introductions=tuple(sorted(jumps, key=lambda jump: jump.time)))


def _counts(model: Model, series: dict[str, str], dataset: Dataset, day: float) -> dict[int, float]:
    if not series:
        raise InputError(
            "no series is named after a compartment.", "Map them: `restart: {I: my_series}`."
        )
    counts = {}
    for compartment, name in series.items():
        for given, known, kind in (
            (compartment, model.compartments, "compartment"),
            (name, dataset.series, "series"),
        ):
            if given not in known:
                raise InputError(f"there is no {kind} {given}.", suggest(given, known, "There are"))
        value = dataset.series[name][dataset.times == day]
        if not np.all(value >= 0) or not value.size:
            raise InputError(
                f"{name} has no count of 0 or more on {model.timeline.label(day)}.",
                "Start the phase on a day that has one.",
            )
        counts[model.compartments.index(compartment)] = value.item()
    if model.population is not None and sum(counts.values()) > model.population * (1 + 1e-9):
        raise InputError("those series add up to more than the population.", "Check `population`.")
    if model.population is not None and set(counts) == set(range(1, len(model.compartments))):
        counts[0] = model.population - sum(counts.values())
    return counts

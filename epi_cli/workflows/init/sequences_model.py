"""The model that `epi init --data --variants` writes: lineages whose shares grow logistically."""

import numpy as np

from epi_cli.data.inspection.sequences import LINEAGE, REGION, SEQUENCES, SequenceReading
from epi_cli.data.inspection.series import Series
from epi_cli.data.series.kinds import Kind
from epi_cli.errors import quoted
from epi_cli.workflows.init.config_text import DraftModel

USUAL_GENERATION_TIME = 5.0


def sequences_model(reading: SequenceReading, generation_time: float | None) -> DraftModel:
    days = reading.days[reading.totals > 0]
    period = 1 if "line_list" in reading.keys else int(np.ceil(np.diff(reading.days).min()))
    period = 31 if period >= 28 else period
    settings = {
        "series": Series(SEQUENCES, Kind.COUNTS),
        "dimension": None,
        "has_regions": REGION in reading.dimensions,
        "period": period,
        "middle": round(period + np.ptp(days) * 2 / 3),
        "generation_time": generation_time or USUAL_GENERATION_TIME,
    }
    choices = [
        f"Advantages are against {quoted(reading.dimensions[LINEAGE][0])}, which `dimensions` lists "
        f"first."
    ]
    if generation_time is None:
        choices.append(
            f"Ratios of reproduction numbers take a generation time of {USUAL_GENERATION_TIME:g} "
            f"days. Give "
            "your disease's, with --generation-time or under `derived`."
        )
    return DraftModel("sequences.yaml.jinja", settings, choices, dimensions=reading.dimensions)

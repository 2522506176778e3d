"""Reading a data frame that R saved."""

import warnings
from pathlib import Path
from typing import Any

from epi_cli.data.table import Table
from epi_cli.errors import InputError


def read_r_frame(content: bytes, path: Path) -> Table:
    """The one data frame in an RData or RDS file. A row's "line" is its number in the frame."""
    import pandas as pd
    import rdata

    def dates(days: Any, _attributes: Any) -> Any:
        return pd.to_datetime(days, unit="D").strftime("%Y-%m-%d").to_numpy()

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = rdata.parser.parse_data(content, extension=path.suffix)
            classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates}
            saved = rdata.conversion.convert(parsed, classes)
    except Exception as error:  # A damaged file can fail anywhere in the parser.
        raise InputError(
            f"this is not a file that R saved, or it is damaged ({type(error).__name__}).",
            "Export the table from R with write.csv.",
            place=str(path),
        ) from None
    objects = saved.values() if isinstance(saved, dict) else [saved]
    frames = [frame for frame in objects if isinstance(frame, pd.DataFrame)]
    if len(frames) != 1:
        raise InputError(
            f"the file holds {len(frames)} data frames.", "Save just one in it.", place=str(path)
        )
    rows = [
        ["" if pd.isna(cell) else str(cell) for cell in row]
        for row in frames[0].itertuples(index=False)
    ]
    header = [str(title) for title in frames[0].columns]
    return Table(str(path), header, rows, list(range(1, len(rows) + 1)), notes=["an R data frame"])

"""Large data files, refusals, and the sweep over Italy's regions."""

import gzip
import os
import subprocess
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

from benchmarks.timing import CONFIGS, command, warm_command

CONFIG = CONFIGS / "piemonte_stochastic.yaml"
LINE_LIST = CONFIGS / "piemonte_new_positives.yaml"


def measure():
    fetch = [sys.executable, "-m", "epi_cli", "data", "fetch", "dpc-regions"]
    source = Path(subprocess.check_output(fetch, text=True).splitlines()[-1])
    header, rows = source.read_bytes().split(b"\n", 1)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.csv")
        check = "check", CONFIG, f"--set=data.path={file}"
        for copies in 1, 10:
            others = rows.replace(b"Piemonte", b"Elsewhere")
            file.write_bytes(header + b"\n" + rows + others * (copies - 1))
            size = file.stat().st_size / 2**20
            yield f"`epi check`, {copies} x dpc-regions ({size:.0f} MB)", warm_command(*check)
        days = (date(2020, 3, 1) + timedelta(day) for day in range(60))
        file.write_text("date,sex\n" + "".join(f"{day},F\n" for day in days) * 100_000)
        cases = f"--set=data={{path: {file}, line_list: cases}}"
        yield "`epi check`, a line list of 6 million rows", warm_command("check", LINE_LIST, cases)
        capped = {"exit_code": 2, "memory_cap": 2 * 2**30}
        os.truncate(file, 10 * 2**30)
        yield "Refusing 10 GB", command(*check, **capped)
        file.write_bytes(gzip.compress(bytes(2**20)) * 10_000)
        yield "Refusing 10 GB in gzip", command(*check, **capped)
        file.write_bytes(b"," * 90_000_000)
        yield "Refusing 90 million cells", command(*check, **capped)
        yield "Refusing a 90 MB config", command("check", file, **capped)
        long = "simulate", CONFIGS / "sir.yaml", "--set=time.end=1e12"
        yield "Refusing 1e12 days of output", command(*long, **capped)
    yield "21 regions, warm", warm_command("sweep", CONFIGS / "italy_regions.yaml", repeats=1)

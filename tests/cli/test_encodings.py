"""Systems with another text encoding, or other line ends."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, SIR, inline, write

from epi_cli.data.tables.sources import SOURCES, sha256_of

GREEK = SIR | {
    "name": "β",
    "model": inline("S I R", infection=("S", "I", "β * S * I / N"), recovery=("I", "R", "I / 5")),
    "parameters": {"β": 0.4},
    "priors": {"β": "lognormal(-1, 1)"},
    "data": {"simulate": True},
    "observe": {"cases": "poisson(infection + 0.1)"},
    "fit": {"chains": 2, "draws": 100, "warmup": 100},
    "sweep": {"command": "simulate", "grid": {"parameters.β": [0.3, 0.5]}},
}


def printed(*arguments):
    """The bytes on standard output of a command that must succeed with cp1252 as its encoding."""
    return subprocess.run(
        [sys.executable, "-m", "epi_cli", *arguments],
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        check=True,
    ).stdout


def test_a_name_that_the_output_cannot_encode_is_escaped():
    assert rb"\u03b2 * S * I / N" in printed("check", write(GREEK))


@pytest.mark.slow
@pytest.mark.parametrize("command", ["simulate", "fit", "predict", "diagnose", "sweep"])
def test_a_run_with_such_a_name_prints_a_folder_that_scripts_can_use(command):
    folder = Path(os.fsdecode(printed(command, write(GREEK), "--no-plots").splitlines()[-1]))
    assert "β" in (folder / "config.yaml").read_text("utf-8")


def test_a_checkout_with_crlf_line_ends_keeps_the_hashes_of_the_bundled_data():
    shutil.copytree(ROOT / "epi_cli/data/tables/bundled", "epi_cli/data/tables/bundled")
    shutil.copy(ROOT / ".gitattributes", ".")
    for arguments in ["init", "-q"], ["add", "."], ["checkout-index", "--all", "--prefix=clone/"]:
        subprocess.run(["git", "-c", "core.autocrlf=true", *arguments], check=True)
    source = SOURCES["abakaliki-1967"]
    assert sha256_of(Path("clone/epi_cli/data/tables", source.origin)) == source.sha256

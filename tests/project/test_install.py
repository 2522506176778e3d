"""The package as users get it, outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import nbformat
import openpyxl
import pytest
from nbclient import NotebookClient
from support import ROOT, SIR_FIT, write

import epi_cli

pytestmark = pytest.mark.slow


def run(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_commands_and_the_notebook_work_when_installed(route, monkeypatch):
    source = Path("source").absolute()
    for name in "epi_cli", "configs":
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", source)
        target = next(Path("dist").iterdir())
    else:
        identity = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for arguments in ("init", "-q"), ("add", "."), (*identity, "commit", "-qm", "Add all"):
            run("git", *arguments, cwd=source)
        target = f"git+{source.as_uri()}"
    run(sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", "site", target)
    shutil.rmtree(source)

    # -S skips the link to the checkout; the dependencies are those already installed.
    site = os.pathsep.join([str(Path("site").absolute()), sysconfig.get_path("purelib")])
    python, options = (sys.executable, "-S"), {"env": os.environ | {"PYTHONPATH": site}}
    assert "/site/epi_cli" in run(
        *python, "-c", "import epi_cli; print(epi_cli.__file__)", **options
    )
    run(*python, "site/bin/epi", "init", **options)
    assert "Converged" in run(*python, "site/bin/epi", "fit", "--strict", **options)
    run(*python, "site/bin/epi", "init", "ages", "--example=vaccination_by_age", **options)
    assert "ready for" in run(*python, "site/bin/epi", "check", "ages/epi.yaml", **options)
    assert Path("site/epi_cli/py.typed").is_file()

    monkeypatch.setenv("PYTHONPATH", str(Path("site").absolute()))
    notebook = nbformat.read(ROOT / "docs/tutorial/notebook.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(epi_cli.__file__, contrast.q95[0] < 0)"))
    NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs[-1].text.endswith("/site/epi_cli/__init__.py True\n")
    shown = [output.get("data", {}) for output in outputs]
    assert any("closure would avert" in each.get("text/html", "") for each in shown)
    assert any("image/png" in each for each in shown)
    assert not [output.text for output in outputs if output.get("name") == "stderr"]


def lowest_versions():
    """An exact pin for the lower bound of each dependency that users install."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    stated = project["dependencies"] + extras["cluster"]
    bounds = [re.match(r"([^>]+)>=([\d.]+)", each) for each in stated]
    assert bounds
    assert all(bounds), "every dependency needs a lower bound"
    return [f"{bound[1]}=={bound[2]}" for bound in bounds]


@pytest.mark.skipif(
    sys.version_info >= (3, 13), reason="the oldest releases have no wheels for this Python"
)
def test_the_lowest_stated_versions_read_a_workbook_and_fit_it(monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    run(sys.executable, "-m", "venv", "--without-pip", "lowest")
    pip = sys.executable, "-m", "pip", "--python", "lowest/bin/python"
    run(*pip, "install", "-q", "--no-compile", "--prefer-binary", ROOT, *lowest_versions())

    book, cases = openpyxl.Workbook(), [4, 5, 5, 8, 9, 10, 13, 15]
    book.active.append(["date", "cases"])
    for day, count in enumerate(cases, 2):
        book.active.append([f"2020-03-{day:02}", count])
    book.save("cases.xlsx")
    config = write(SIR_FIT | {"data": {"path": "cases.xlsx"}})
    assert "--resume" in run("lowest/bin/epi", "fit", "--help")
    assert "Converged" in run("lowest/bin/epi", "fit", config, "--strict", "--out=fitted")
    assert epi_cli.open_run("fitted").data["cases"].tolist() == cases
    assert list(Path("fitted/figures").glob("*.png"))
    run("lowest/bin/python", "-c", "import dask_jobqueue, pyarrow.parquet, rdata, requests")

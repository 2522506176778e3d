"""The package as users get it, outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import ROOT

pytestmark = pytest.mark.slow


def run(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_init_then_fit_works_when_installed(route):
    source = Path("source").absolute()
    shutil.copytree(
        ROOT / "epi_cli", source / "epi_cli", ignore=shutil.ignore_patterns("__pycache__")
    )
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

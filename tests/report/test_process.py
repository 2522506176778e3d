"""Drawing in a process of its own."""

import sys

import pytest
from support import SIR, write

import epi_cli
from epi_cli.report import figures, process


def drawn(run):
    return {path.name: path.read_bytes() for path in (run.folder / "figures").iterdir()}


def test_it_draws_the_same_and_imports_nothing_from_the_working_folder(monkeypatch):
    here = epi_cli.simulate(write(SIR))
    assert "trajectories.png" in drawn(here)
    write("raise SystemExit", "matplotlib.py")
    monkeypatch.setattr(figures, "draw_figures", lambda _run: pytest.fail("drawn in this process"))
    with process.drawing_process(2):
        assert drawn(epi_cli.simulate("config.yaml")) == drawn(here)


def test_the_command_draws_if_the_process_cannot(monkeypatch):
    monkeypatch.setattr(sys, "executable", "false")
    with process.drawing_process(2):
        assert "trajectories.png" in drawn(epi_cli.simulate(write(SIR)))

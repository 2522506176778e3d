"""The folders in `tests/runs/` were written by the format that they are named for. Never rewrite them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import epi_cli
from epi_cli.report.figures import draw_figures
from epi_cli.report.page import render_page

FOLDERS = sorted(Path(__file__).parents[1].glob("runs/format_*/*"))


def test_no_kept_folder_or_table_is_missing():
    tables = [file for folder in FOLDERS + KINDS for file in folder.glob("*.csv")]
    commands = {"compare-variants", "diagnose", "fit", "optimize", "predict", "simulate", "sweep"}
    assert {folder.name for folder in FOLDERS} == commands
    assert (len(KINDS), len(tables)) == (8, 67)


def assert_tables_have_rows(run):
    files = list(run.folder.glob("*.csv"))
    assert files
    assert all(len(run.table(file.name)) for file in files)


def copied(folder):
    return epi_cli.open_run(shutil.copytree(folder, folder.name))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_file_opens_and_can_be_drawn(folder):
    run = copied(folder)
    assert (run.manifest["command"], run.spec.population) == (folder.name, 1000)
    assert_tables_have_rows(run)
    if run.has("chains.nc"):
        assert run.draws["beta"].shape == (2, 40)
    if run.has("trajectories.nc"):
        assert np.allclose(sum(run.paths[name] for name in run.spec.model.compartments), 1000)
    draw_figures(run)
    assert list(run.folder.glob("figures/*.png"))
    assert "small" in render_page(run)


@pytest.mark.parametrize(
    "folder", [each for each in FOLDERS if each.name == "fit"], ids=lambda _: ""
)
def test_an_old_fit_can_be_forecast_from_diagnosed_and_extended(folder, epi):
    old = copied(folder)
    assert old.summary.loc["beta", "median"] == pytest.approx(np.median(old.draws["beta"]))
    assert epi_cli.predict(old.folder, plots=False).forecast["time"].max() == 15
    assert epi_cli.diagnose(old.folder, plots=False).has("diagnostics.csv")
    epi("fit", "--resume", old.folder, "--out=longer", "--no-plots")
    assert np.array_equal(epi_cli.open_run("longer").draws["beta"][:, :40], old.draws["beta"])


def test_extending_keeps_draws_whose_last_bit_came_from_another_processor(epi):
    old = copied(next(each for each in FOLDERS if each.name == "fit"))
    chains = old.chains.copy(deep=True)
    chains["posterior"]["beta"].values[:] = np.nextafter(old.draws["beta"], np.inf)
    chains.to_netcdf(old.folder / "chains.nc", engine="h5netcdf")
    epi("fit", "--resume", old.folder, "--out=longer", "--no-plots")
    kept = epi_cli.open_run("longer").draws["beta"][:, :40]
    assert np.array_equal(kept, chains["posterior"]["beta"].values)


KINDS = sorted(Path(__file__).parents[1].glob("runs/kinds/*"))


@pytest.mark.parametrize("folder", KINDS, ids=lambda path: path.name)
def test_each_further_kind_of_run_opens_and_can_be_drawn(folder):
    """These are in format 1 too, from features that its first release lacked."""
    run = copied(folder)
    assert run.manifest["command"] == folder.name.partition("-")[0]
    assert_tables_have_rows(run)
    draw_figures(run)
    assert bool(list(run.folder.glob("figures/*.png"))) == (folder.name != "score")
    assert "small" in render_page(run)


@pytest.mark.parametrize("name", ["fit-if2", "fit-evaluate", "fit-delays", "predict-round/fit"])
def test_each_further_kind_of_fit_can_be_forecast_from(name):
    old = copied(KINDS[0].parent / name)
    assert len(epi_cli.predict(old.folder, plots=False).forecast)

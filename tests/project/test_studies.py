"""`make figures` and `make verify`."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from support import ROOT, require

from epi_cli.data.tables.sources import SOURCES
from studies import STUDIES, runs
from studies.claim import Claim, Kind, Reference
from studies.figure import figures_of
from studies.gallery import write_gallery
from studies.published import shar, variants
from studies.rules import all_recipes
from studies.verify import recipes_to_verify, verification


def numbers(chapter, count):
    return [f"{chapter}.{number}" for number in range(1, count + 1)]


def test_every_figure_of_the_theses_is_there_and_every_run_is_used():
    assert {study: list(figures_of(study)) for study in STUDIES} == {
        "piemonte": ["4.1", *numbers(6, 16), *numbers(7, 22)],
        "outbreaks": [*numbers(2, 2), *numbers(3, 8), *numbers(4, 2), *numbers(5, 28)],
        "shar": [*numbers(2.1, 3), *numbers(2.2, 4), "3.1.1", "3.1.3", "3.1.4"],
        "suihter": ["1", "2", "3", "4", "table3", "table4", "table5"],
        "variants": numbers(6, 9),
    }
    drawn = {r for study in STUDIES for own in figures_of(study).values() for r in own.recipes}
    assert drawn | set(recipes_to_verify()) == set(all_recipes())
    assert len({recipe.folder for recipe in all_recipes()}) == len(all_recipes())


EXCUSED = {"reference": Reference(3.5, 0.01), "departure": "other data"}


@pytest.mark.parametrize(
    ("published", "ours", "more", "verdict"),
    [
        ("2.260", 2.2604, {}, "agrees"),
        ("2.260", 2.262, {}, "DIFFERS"),
        ("7.4e3", 7459, {}, "agrees"),
        ("17", 18, {"tolerance": 0}, "DIFFERS"),
        ("6.76", 3.5, EXCUSED, "departs"),
        ("6.76", 3.6, EXCUSED, "DIFFERS"),
        ("6.76", 6.76, EXCUSED, "DIFFERS"),
        ("6.76", float("nan"), EXCUSED, "DIFFERS"),
        ("6.76", 3.5, {"departure": "other data"}, "DIFFERS"),
        ("6.76", 3.5, {"reference": Reference(3.5, 0.01)}, "DIFFERS"),
        ("6.76", 6.76, {"unchecked": "not identified"}, "not checked"),
    ],
)
def test_a_verdict_follows_from_the_digits_and_from_the_evidence(published, ours, more, verdict):
    assert Claim(Kind.INFERRED, "x", published, ours, **more).verdict == verdict


@pytest.fixture
def configs():
    shutil.copytree(ROOT / "configs", "configs")


def make_run(epi, recipe, *overrides):
    settings = [f"--set={override}" for override in overrides]
    result = epi(*recipe.arguments, *settings, "--out", recipe.folder, "--no-plots", "--quiet")
    assert result.exit_code == 0 or "[chains-apart]" in result.stderr, result.stderr


def test_a_wrong_model_fails_the_published_numbers_and_their_excuses(epi, configs):
    make_run(epi, runs.BY_RK4, "variants.first.gamma=0.09")
    assert {claim.verdict for claim in variants.claims(runs.BY_RK4.open())} == {"DIFFERS"}


@pytest.mark.slow
def test_a_shar_fit_of_the_wrong_model_fails_though_its_own_error_is_small(epi, configs):
    require("dpc-italy")
    make_run(epi, runs.SHAR, "population=6_000_000", "fit.starts=2")
    make_run(epi, runs.SHAR_PUBLISHED)
    claims = shar.claims(runs.SHAR.open(), runs.SHAR_PUBLISHED.open())
    assert {claim.verdict for claim in claims if "phase 6" in claim.quantity} == {
        "not checked",
        "DIFFERS",
    }


@pytest.mark.slow
def test_make_redoes_only_what_is_out_of_date(configs):
    shutil.copy(ROOT / "Makefile", ".")
    for name in "studies", "epi_cli":
        Path(name).symlink_to(ROOT / name)
    Path("pyproject.toml").touch()

    def make(*goals):
        venv = Path(sys.executable).parents[1]
        command = ["make", "-j2", f"VENV={venv}", f"--old-file={venv}/installed", *goals]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return sorted(re.findall(r"/epi (\S+ \S+)", printed) + re.findall(r"draw (.*)", printed))

    goals = "figure-shar-2.1.1", "figure-shar-2.1.3"
    everything = [
        "shar 2.1.1",
        "shar 2.1.3",
        "simulate configs/sis.yaml",
        "simulate configs/sis_rates.yaml",
    ]
    assert make(*goals) == everything
    assert Path("figures/shar/2.1.1-the-sis-model.png").is_file()
    assert make(*goals) == []
    Path("configs/sis_rates.yaml").touch()
    assert make(*goals) == ["shar 2.1.3", "simulate configs/sis_rates.yaml"]
    Path("configs/sis.yaml").touch()
    assert make(*goals) == everything


@pytest.mark.slow
def test_every_figure_and_published_number_comes_out_of_short_runs(epi, configs, monkeypatch):
    for source in SOURCES:
        require(source)
    short = "fit.draws=10", "fit.warmup=20", "fit.thin=1", "fit.max_tree_depth=3", "fit.starts=1"
    for recipe in all_recipes():
        make_run(epi, recipe, *short * (recipe.command == "fit"))

    def save(figure, path, **_):
        assert figure.axes
        for axes in figure.axes:
            assert not axes.axison or (axes.has_data() and axes.get_xlabel() and axes.get_ylabel())
        path.touch()

    monkeypatch.setattr(Figure, "savefig", save)
    for study in STUDIES:
        for figure in figures_of(study).values():
            figure.draw(study)
    write_gallery()
    links = re.findall(r'(?:href|src)="([\w./-]+)"', Path("figures/index.html").read_text("utf-8"))
    assert sum(link.endswith(".png") for link in set(links)) == 105
    assert all(Path("figures", link).is_file() for link in links)
    # These need no long chains.
    rows = [row for table in verification().tables for row in table.rows]
    exact = [row for row in rows if re.search("Kikwit|size|on 2020|takeover", row[0])]
    assert {row[-1] for row in exact if "foreseen" not in row[0]} == {"agrees"}
    # R0 on days 20 and 50, and the final size foreseen on day 20.
    new_orleans = [row for row in rows if "New Orleans, " in row[0] and "100" not in row[0]]
    assert [row[-1].split()[0] for row in new_orleans] == ["departs"] * 3

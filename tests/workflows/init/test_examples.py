"""`epi init --list` and `--example`."""

from pathlib import Path

import pytest
from support import CONFIGS, job, write

NAMES = sorted(path.stem for path in CONFIGS.glob("*.yaml"))


def test_every_example_is_listed(epi):
    listed = epi("init", "--list").stdout.replace(",", " ").replace(":", " ").split()
    assert "sir_gillespie" in NAMES
    assert set(NAMES) <= set(listed)


@pytest.mark.parametrize("name", ["sir_sellke", "rt_line_list", "vaccination_by_age"])
def test_an_example_brings_the_files_that_it_needs(name, epi):
    result = epi("init", "mine", "--example", name)
    command = result.stderr.split()[2]
    assert f"epi {command}" in epi("check", "mine/epi.yaml").stdout.splitlines()[-1]


def test_a_config_that_starts_from_another_brings_that_too(epi):
    epi("init", "--example", "suihter_from_tables")
    assert job(Path("epi.yaml")).config.path_at(("fit", "start")).is_file()


def test_nothing_is_replaced(epi):
    write("mine", "sir.yaml")
    result = epi("init", "--example", "sir_gillespie")
    assert (result.exit_code, Path("sir.yaml").read_text()) == (2, "mine")
    assert not Path("epi.yaml").exists()


def test_a_misspelt_name_gets_a_suggestion(epi):
    assert "sir_gillespie" in epi("init", "--example", "sir_gilespie").stderr

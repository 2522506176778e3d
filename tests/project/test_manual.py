"""The manual's commands work as they are printed, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from support import ROOT, require, write

import epi_cli

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "configs/README.md"])


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M)


def follow(page, epi):
    """What each of the page's `epi` commands printed."""
    lines = [line for line in "".join(blocks(page, "sh")).splitlines() if line.startswith("epi ")]
    assert lines
    results = [epi(*shlex.split(line, comments=True)[1:]) for line in lines]
    assert [result.exit_code for result in results] == [0] * len(lines)
    return "".join(result.stdout for result in results)


@pytest.mark.slow
def test_the_readmes_commands_run(epi):
    assert "Converged" in follow("README.md", epi)


def test_the_readmes_config_is_valid(epi):
    write("Report date,New cases\n2025-01-06,3\n2025-01-07,5\n", "cases.csv")
    plain, more = blocks("README.md", "yaml")
    for config in plain, plain + more:
        assert "ready for epi fit" in epi("check", write(config)).stdout


@pytest.mark.slow
def test_the_tutorial_gives_what_it_says(epi):
    write(blocks("docs/tutorial.md", "csv")[0], "flu.csv")
    write(blocks("docs/tutorial.md", "yaml")[0], "flu.yaml")
    printed = follow("docs/tutorial.md", epi)
    assert "11 rows" in printed
    assert "only bound size from below" in printed
    assert epi_cli.open_run("first").summary.loc["R0", "median"] == pytest.approx(1.55, abs=0.02)
    assert Path("ahead/figures/forecast.png").is_file()


@pytest.mark.slow
def test_the_page_on_dimensions_gives_what_it_says(epi):
    page = "docs/dimensions.md"
    people, contacts, doses = blocks(page, "csv")
    whole = (ROOT / "configs/inputs/doses.csv").read_text()
    assert whole.startswith(doses)
    files = {"people.csv": people, "contacts.csv": contacts, "doses.csv": whole}
    files |= zip(("ages.yaml", "plans.yaml"), blocks(page, "yaml"), strict=False)
    for name, text in files.items():
        write(text, name)
    printed = follow(page, epi)
    for figure in "13,815", "20,380", "4386", "892.7":
        assert figure in printed
        assert figure in (ROOT / page).read_text()


@pytest.mark.slow
def test_the_page_on_rt_gives_what_it_says(epi):
    page, cases = "docs/rt.md", (ROOT / "configs/inputs/line_list.csv").read_text()
    assert cases.startswith(blocks(page, "csv")[0])
    write(cases, "line_list.csv")
    write((ROOT / "configs/rt.yaml").read_text(), "rt.yaml")
    write(blocks(page, "yaml")[0], "today.yaml")
    assert "doubles in" in follow(page, epi)
    table = epi_cli.open_run("today").table("rt.csv")
    seen, last = table[table["share_seen"] >= 0.5].iloc[-1], table.iloc[-1]
    assert list(seen[["median", "q05", "q95"]]) == pytest.approx([1.46, 1.3, 1.7], abs=0.06)
    assert last["q05"] < 1.35 < last["q95"]
    assert last["share_seen"] < 0.05
    assert {"rt.png", "nowcast.png"} <= {file.name for file in Path("today/figures").iterdir()}
    naive = epi_cli.fit("today.yaml", ["fit.nowcast=false"], plots=False)
    assert naive.table("rt.csv")["median"].iloc[-1] < 1


@pytest.mark.slow
def test_the_page_on_decisions_gives_what_it_says(epi):
    require("dpc-regions")
    printed = follow("docs/decisions.md", epi)
    assert "Compared with no_measures, base averted" in printed
    assert "matters most for" in printed
    averted = epi_cli.open_run("averted").table("contrasts.csv").iloc[0]
    # With 2,000 effective draws, each of these has an error of about 1%.
    assert list(averted[["median", "q05", "q95"]]) == pytest.approx(
        [36_600, 22_100, 58_100], rel=0.07
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    assert links or page.name == "CHANGELOG.md"
    for file, heading in links:
        target = page.parent / (file or page.name)
        assert target.is_file()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert heading in [
                re.sub(r"[^\w -]", "", each).replace(" ", "-").lower() for each in titles
            ]


def test_every_page_of_the_site_has_its_links_checked():
    listed = set(re.findall(r"\w+\.md", (ROOT / "mkdocs.yml").read_text("utf-8")))
    from_elsewhere = {"index.md", "examples.md", "changelog.md", "contributing.md"}
    assert {page.name for page in PAGES if page.parent.name == "docs"} == listed - from_elsewhere


def test_the_index_of_configs_lists_each_of_them():
    listed = re.findall(r"\]\((\w+\.yaml)\)", (ROOT / "configs/README.md").read_text("utf-8"))
    assert listed
    assert sorted(listed) == sorted(path.name for path in (ROOT / "configs").glob("*.yaml"))


def test_the_list_of_keys_is_up_to_date(capsys):
    runpy.run_path(ROOT / "docs/make_keys.py", run_name="__main__")
    assert capsys.readouterr().out == (ROOT / "docs/keys.md").read_text("utf-8"), "run `make docs`"

"""The tutorial and the guides work as they are printed.

A block whose paragraph ends with a file's name and a colon is saved as that file. Every command in an
`sh` block is run. Each quoted paragraph must be among what those print.
"""

import re
import shlex
import shutil
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import CONFIGS, ROOT, require, write

import epi_cli
from epi_cli.spec.document import parse_document, read_document

GUIDES = ROOT / "docs/guides"
PAGES = [ROOT / "docs/tutorial/first_fit.md", *sorted(GUIDES.glob("*.md"))]
SOURCES = {"averted": "dpc-regions", "hub_round": "flusight-tasks"}
FIGURE = re.compile(r"(\d{4}-\d\d-\d\d|(?<![\w.])[+-]?\d+(?:,\d{3})*(?:\.\d+)?(?![\w-]))")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def follow(page, epi):
    """What the page's commands print."""
    text = page.read_text("utf-8")
    for name, content in re.findall(r"`([\w.]+)`:\n\n```\w+\n(.*?)^```", text, re.S | re.M):
        write(content, name)
    commands = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    assert commands
    results = [epi(*shlex.split(line, comments=True)[1:]) for line in commands]
    assert [result.exit_code for result in results] == [0] * len(commands)
    return "\n".join(result.stdout + result.stderr for result in results)


def is_near(quoted, printed):
    """Within a day, or 7%. With 2,000 effective draws, the end of a wide interval has an error of 2%."""
    if quoted.count("-") == 2:
        return abs((date.fromisoformat(quoted) - date.fromisoformat(printed)).days) <= 1
    quoted, printed = (float(text.replace(",", "")) for text in (quoted, printed))
    return printed == pytest.approx(quoted, rel=0.07)


def says(printed, quotation):
    """Whether some line has the quotation's words, and figures that are near its own."""
    words, figures = FIGURE.split(quotation)[::2], FIGURE.findall(quotation)
    matches = re.finditer(FIGURE.pattern.join(map(re.escape, words)), printed)
    return any(all(map(is_near, figures, match.groups())) for match in matches)


def test_a_wrong_quotation_is_noticed():
    printed = "It is 1,030 (+0.5 to 7) on 2025-03-09."
    assert says(printed, "It is 1,000 (+0.5 to 7) on 2025-03-10.")
    for old, new in ("1,030", "1,200"), ("+0.5", "-0.5"), ("03-09", "03-12"), ("is", "was"):
        assert not says(printed, printed.replace(old, new))


def check_rt():
    table = epi_cli.open_run("today").table("rt.csv")
    last = table.iloc[-1]
    assert last["q05"] < 1.35 < last["q95"]
    assert last["share_seen"] < 0.05
    assert {"rt.png", "nowcast.png"} <= {file.name for file in Path("today/figures").iterdir()}
    naive = epi_cli.fit("epi.yaml", {"fit.nowcast": False}, plots=False)
    assert naive.table("rt.csv")["median"].iloc[-1] < 1


def check_fit_by_age():
    """The file was made by SciPy's solver from these values."""
    truth = {"beta": 0.045, "reported[0-19]": 0.01, "reported[20-59]": 0.02, "reported[60+]": 0.05}
    summary = epi_cli.open_run("fitted").summary.loc[list(truth)]
    assert (abs(summary["mean"] - list(truth.values())) < 3.5 * summary["sd"]).all()
    contacts = pd.read_csv("inputs/contacts.csv", index_col=0)
    exact = (
        3 * summary.loc["beta", ["q05", "median", "q95"]] * max(abs(np.linalg.eigvals(contacts)))
    )
    assert dict(epi_cli.open_run("whole").results["R0"]) == pytest.approx(dict(exact), abs=0.003)
    assert "attack_rate[60+]" in Path("whole/report.html").read_text("utf-8")


def check_vaccination():
    found = epi_cli.open_run("plans").results["scenarios"]
    assert found["oldest first"]["theory"]["R0"] == pytest.approx(2.2, abs=0.05)
    sizes = [each["final_size"]["median"] for each in found.values()]
    assert sizes[1] / sizes[0] == pytest.approx(0.5, abs=0.1)


def check_averted():
    """The lines for reported cases take the place of the example's own."""
    config = read_document(Path("piemonte.yaml")).plain() | {
        "time": {"start": "2024-12-01", "end": "2025-05-05"}
    }
    config |= parse_document(blocks(GUIDES / "averted.md", "yaml")[1], "guide", Path()).plain()
    config["priors"]["reported"] = config["priors"].pop("fatality")
    config["parameters"]["weekday"] = {"shape": "weekdays"}
    config["priors"]["weekday"] = "lognormal(0, 0.3)"
    cases = pd.read_csv(CONFIGS / "inputs/cases.csv", names=["Report date", "New cases"], header=0)
    changes = {"parameters.lockdown": "2025-02-10", "scenarios.week_earlier": None}
    assert "ready for epi fit" in epi_cli.check(config, changes, data=cases)


FURTHER_CHECKS = {
    "averted": check_averted,
    "rt": check_rt,
    "fit_by_age": check_fit_by_age,
    "vaccination": check_vaccination,
}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_gives_what_it_says(page, epi):
    if page.stem in SOURCES:
        require(SOURCES[page.stem])
    printed = follow(page, epi)
    quoted = re.findall(r"(?:^> .*\n)+", page.read_text("utf-8"), re.M)
    assert quoted
    for lines in quoted:
        quotation = " ".join(line.removeprefix("> ") for line in lines.splitlines())
        assert says(printed, quotation), printed
    if page.stem in FURTHER_CHECKS:
        FURTHER_CHECKS[page.stem]()


def is_part_of(part, whole):
    if isinstance(part, dict):
        return all(key in whole and is_part_of(value, whole[key]) for key, value in part.items())
    return part == whole


@pytest.mark.parametrize(
    ("guide", "config"),
    [
        ("averted", "piemonte_averted"),
        ("fit_by_age", "cases_by_age"),
        ("policies", "lockdown_policy"),
        ("vaccination", "vaccination_by_age"),
    ],
)
def test_a_guide_shows_its_examples_own_lines(guide, config):
    shown = parse_document(blocks(GUIDES / f"{guide}.md", "yaml")[0], guide, Path())
    assert is_part_of(shown.plain(), read_document(CONFIGS / f"{config}.yaml").plain())


@pytest.mark.slow
def test_the_readmes_config_forecasts_a_file_of_cases(epi):
    shutil.copy(CONFIGS / "inputs/cases.csv", ".")
    write(blocks(ROOT / "README.md", "yaml")[0], "epi.yaml")
    result = epi("predict", "--no-plots")
    assert result.exit_code == 0
    assert "The forecast of cases" in result.stdout

"""The manual is whole: its links lead somewhere, and its lists are up to date."""

import re
import runpy

import pytest
from support import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), ROOT / "configs/README.md"])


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
    assert {
        page.name for page in PAGES if "docs" in page.relative_to(ROOT).parts
    } == listed - from_elsewhere


def test_the_index_of_configs_lists_each_of_them():
    listed = re.findall(r"\]\((\w+\.yaml)\)", (ROOT / "configs/README.md").read_text("utf-8"))
    assert listed
    assert sorted(listed) == sorted(path.name for path in (ROOT / "configs").glob("*.yaml"))


def test_the_list_of_keys_is_up_to_date(capsys):
    runpy.run_path(ROOT / "docs/make_keys.py", run_name="__main__")
    assert capsys.readouterr().out == (ROOT / "docs/reference/keys.md").read_text("utf-8"), (
        "run `make docs`"
    )


def test_every_key_has_a_default():
    rows = re.findall(
        r"^\| `.*?` \|(.*?)\|(.*)", (ROOT / "docs/reference/keys.md").read_text("utf-8"), re.M
    )
    assert len(rows) > 200
    assert all(default.strip() and "By default" not in meaning for default, meaning in rows)

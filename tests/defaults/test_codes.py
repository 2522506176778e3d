"""Each finding's code is in the manual."""

import ast
import re

from support import ROOT

from epi_cli.analysis.verdict import CHAINS_APART

POSITIONS = {"warn": 0, "note": 0, "warning": 0, "Finding": 0, "failure": 0, "found": 1, "add": 1}
"""The functions that make a finding, with the position of its code."""
CHOSEN_BY_A_VARIABLE = {CHAINS_APART, "r-hat", "input-begins-late", "input-gap", "input-held"}


def codes_in_the_source():
    for file in (ROOT / "epi_cli").rglob("*.py"):
        for call in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(call, ast.Call):
                position = POSITIONS.get(getattr(call.func, "attr", getattr(call.func, "id", "")))
                if position is not None and len(call.args) > position + 1:
                    yield getattr(call.args[position], "value", None)


def test_the_manual_lists_each_code_once():
    page = (ROOT / "docs/reference/findings.md").read_text("utf-8").partition("\n## ")[2]
    listed = re.findall(r"(?m)^\| `([a-z0-9-]+)` \|", page)
    used = {code for code in codes_in_the_source() if isinstance(code, str) and code}
    assert sorted(listed) == sorted(used | CHOSEN_BY_A_VARIABLE)

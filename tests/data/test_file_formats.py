import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import threading
import zipfile
from datetime import date, datetime
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
import xlsxwriter
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from support import CLEAN, SIR_FIT, read, refusal, refused, write

import epi_cli
from epi_cli.data.tables import delimited
from epi_cli.data.tables.table import MAX_FILE_BYTES
from epi_cli.errors import InputError

ROWS = [
    ["date", "cases"],
    [date(2020, 3, 12), 5],
    [datetime(2020, 3, 13, 18), 1200.0],
    ["2020-03-14", "7"],
]


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def parquet():
    return pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"]).to_parquet()


FILES = {
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "parquet": parquet(),
    "xlsx": workbook(Cases=ROWS),
    "xlsx as sent": workbook(Notes=[["Draft"]], Cases=[["Report"], [], *ROWS, ["Total", 1212]]),
    "cp1252": ("Città,,\n" + CLEAN).encode("cp1252"),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_is_known_by_its_content_and_gives_the_clean_result(name):
    found = read(FILES[name])
    assert (found.times.tolist(), found.series["cases"].tolist()) == ([11, 12, 13], [5, 1200, 7])


@given(st.sampled_from(sorted(FILES)), st.integers(0, 6000), st.binary(max_size=3), st.booleans())
def test_a_damaged_file_gives_a_table_or_a_clean_error(name, at, patch, is_cut):
    content = FILES[name]
    at %= len(content)
    with contextlib.suppress(InputError):
        assert (
            len(read(content[:at] + patch + content[at + len(patch) :] * (not is_cut)).times) <= 4
        )


def test_two_likely_sheets_need_a_choice():
    content = workbook(North=ROWS, South=[ROWS[0], ["2020-03-12", 9]])
    assert "data.sheet" in refused(content)
    assert read(content, "data.sheet=South").series["cases"].tolist() == [9]
    assert "South" in refused(content, "data.sheet=Suoth")


def test_a_number_in_a_sheet_is_never_read_as_having_thousands_marks():
    content = workbook(Cases=[ROWS[0], ["2020-03-12", 1.234]])
    found = read(content, "observe.cases=normal(infection, 1)")
    assert found.series["cases"].tolist() == [1.234]


@pytest.mark.slow
def test_a_file_at_a_url_is_fitted_and_kept_in_the_run():
    Path("served.gz").write_bytes(FILES["gzip"])
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=".")) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        address = f"data.path=http://127.0.0.1:{server.server_port}"
        try:
            run = epi_cli.fit(
                write(SIR_FIT), [f"{address}/served.gz", "fit.method=map"], plots=False
            )
            assert "404" in refusal(SIR_FIT, f"{address}/absent.csv")
        finally:
            server.shutdown()
    assert run.data["cases"].tolist() == [5, 1200, 7]


def test_what_is_too_large_is_refused_however_it_is_packed():
    book = openpyxl.load_workbook(io.BytesIO(FILES["xlsx"]))
    book.active["XFD1000000"], sparse = 1, io.BytesIO()
    book.save(sparse)
    assert "cells" in refused(sparse.getvalue())
    assert "MB" in refused(gzip.compress(bytes(2**20), 1) * (MAX_FILE_BYTES // 2**20 + 1))
    os.truncate("cases.csv", MAX_FILE_BYTES + 1)
    assert "larger than" in refusal(SIR_FIT)


@pytest.mark.parametrize(("cell", "words"), [("#REF!", "#REF!"), ("=B2*2", "no saved value")])
def test_a_broken_cell_is_an_error_and_not_a_missing_value(cell, words):
    assert words in refused(workbook(Cases=[*ROWS, ["2020-03-15", cell]]))
    assert len(read(workbook(Cases=[*ROWS, ["2020-03-15", 2, cell]])).times) == 4


def test_a_merged_label_holds_for_each_row_and_a_merged_number_is_refused():
    def merged(cells):
        rows = [[*row, label] for row, label in zip(ROWS, ["region", "N", None, None], strict=True)]
        book, content = openpyxl.load_workbook(io.BytesIO(workbook(Cases=rows))), io.BytesIO()
        book.active.merge_cells(cells)
        book.save(content)
        return content.getvalue()

    assert read(merged("C2:C4"), "data.where.region=N").series["cases"].tolist() == [5, 1200, 7]
    assert "merged with" in refused(merged("B2:B3"))


def zipped(**files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in files.items():
            archive.writestr(name.replace("_", "."), text)
    return content.getvalue()


def ods(*more):
    content = io.BytesIO()
    table = pd.DataFrame([*ROWS[1:], *more], columns=ROWS[0])
    table.to_excel(content, engine="odf", index=False)
    return content.getvalue()


def xls(error=None):
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Cases")
    for row, line in enumerate(CLEAN.splitlines()):
        for column, cell in enumerate(line.split(",")):
            sheet.write(row, column, int(cell) if cell.isdigit() else cell)
    if error:
        sheet.write(4, 0, "2020-03-15")
        sheet.row(4).set_cell_error(1, error)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    "make",
    [
        ods,
        xls,
        partial(zipped, README_txt="Cases by day", cases_csv=CLEAN),
        partial(zipped, a_xlsx=FILES["xlsx"]),
    ],
)
def test_other_containers_give_the_clean_result(make):
    found = read(make())
    assert (found.times.tolist(), found.series["cases"].tolist()) == ([11, 12, 13], [5, 1200, 7])


def test_a_zip_of_several_tables_needs_a_choice():
    content = zipped(a_csv="day,cases\n1,9\n", b_csv=CLEAN)
    assert "2 files: a.csv, b.csv" in refused(content)
    assert read(content, "data.sheet=b.csv").series["cases"].tolist() == [5, 1200, 7]


def test_a_formula_that_was_never_computed_is_not_a_zero():
    def written(**saved):
        content = io.BytesIO()
        with xlsxwriter.Workbook(content) as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["day", "cases"])
            sheet.write_row(1, 0, [1, 0])
            sheet.write(2, 0, 2)
            sheet.write_formula(2, 1, "=B2+6", **saved)
        return content.getvalue()

    assert "no saved value" in refused(written())
    assert read(written(value=6)).series["cases"].tolist() == [0, 6]


def test_an_error_cell_in_xls_or_ods_is_not_a_missing_value():
    assert "#REF!" in refused(xls("#REF!"))
    with zipfile.ZipFile(io.BytesIO(ods(["2020-03-15", "BROKEN"]))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    broken = b'<table:table-cell table:formula="of:=1/0" office:value-type="string" '
    broken += b'office:string-value="">'
    members["content.xml"] = re.sub(
        rb"<table:table-cell[^>]*>(<text:p[^>]*>)BROKEN",
        broken + rb"\1#DIV/0!",
        members["content.xml"],
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    assert "#DIV/0!" in refused(content.getvalue())


def test_a_parquet_date_beyond_the_calendar_is_named():
    days = pyarrow.array([18333, 18334, 5_000_000], pyarrow.int32()).cast(pyarrow.date32())
    pyarrow.parquet.write_table(pyarrow.table({"date": days, "cases": [1, 2, 3]}), "far.parquet")
    assert "far.parquet:3: 'a date outside the years" in refusal(SIR_FIT, "data.path=far.parquet")


CELLS = {"": "", "1": "1", " a": "a", "NA": "NA", '"b"': "b", '""': "", 'g"h': 'g"h', "é": "é"}
CELLS |= {'"c,d"': "c,d", '"e""f"': 'e"f', '"i\nj"': "i\nj", "day": "day", "n": "n"}


@given(st.lists(st.lists(st.sampled_from(list(CELLS)), min_size=2, max_size=2), max_size=4))
def test_each_row_keeps_its_cells_and_its_line_unless_blank_or_the_header_again(rows):
    text, cells, lines = "Title\nday,n\n", [], []
    for row in rows:
        values = [CELLS[cell] for cell in row]
        if any(values) and values != ["day", "n"]:
            cells.append(values)
            lines.append(text.count("\n") + 1)
        text += ",".join(row) + "\n"
    table = delimited.read_delimited(text.encode(), Path("x"), ["day", "n"], None)
    assert (table.grid.tolist(), table.lines.tolist()) == (cells, lines)


@pytest.mark.parametrize(
    ("row", "words"),
    [("2,6", "has 2 cells"), ("2,6,b,c", "has 4 cells"), ('2,6,"b', "quote that is not closed")],
)
def test_a_malformed_row_is_refused_by_its_line(row, words):
    message = refused(f'day,cases,note\n1,5,"two\nlines"\n\n{row}\n3,7,"c"\n')
    assert "cases.csv:5" in message
    assert words in message


@pytest.mark.parametrize("label", ["é", "Città", "Zürich", "£5 ±2 µg", "“Île-de-France”"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_a_short_file_reads_the_same_in_each_encoding(label, encoding):
    for end in ("", "\n"):  # Only an even number of bytes could be UTF-16.
        content = f"day,place\n1,{label}{end}".encode(encoding)
        assert delimited.read_delimited(content, Path("x"), ["day"], None).cells("place") == [label]


def test_a_named_encoding_is_used_unless_the_file_has_a_mark():
    for encoding in ("cp1250", "utf-8-sig", "utf-16"):
        content = "day,place\n1,Łódź\n".encode(encoding)
        table = delimited.read_delimited(content, Path("x"), ["day"], "cp1250")
        assert table.cells("place") == ["Łódź"]

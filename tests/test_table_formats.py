"""Other programs' files are read or named, and tables past the limits are refused in little memory."""

import bz2
import gzip
import pickle
import resource
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import psutil
import pyreadstat
import pytest

from skpd_cli.cohort.tables import file as table_file
from skpd_cli.cohort.tables.table import read_table
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.cohort.tables.variables import read_covariates
from skpd_cli.system.errors import InputError
from tests.helpers import ROOT, refused

FRAME = pd.DataFrame({"id": ["a", "b", "c", "d"], "score": [1.125, np.nan, -3, 9], "site": [1, 2, 3, 1]})
WRITERS = {
    "Stata": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "old Stata": lambda path: FRAME.to_stata(path, write_index=False, version=114),
    "SPSS": lambda path: pyreadstat.write_sav(FRAME, path),
    "compressed SPSS": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "SAS transport": lambda path: pyreadstat.write_xport(FRAME, path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_statistical_files_are_read_whatever_their_suffix(kind):
    WRITERS[kind]("t.csv")
    table = read_table(Path("t.csv"))
    assert table.names == ["id", "score", "site"]
    assert table.rows == [["a", "1.1250", "1"], ["b", "", "2"], ["c", "-3", "3"], ["d", "9", "1"]]
    Path("t.csv").write_bytes(Path("t.csv").read_bytes()[:150])
    with pytest.raises(InputError, match=r"is a S.* file"):
        read_table(Path("t.csv"))


def test_declared_missing_values_are_missing_and_labels_are_pointed_out(caplog):
    labels = {"site": {1: "Bern", 2: "Oslo", 3: "Rome"}}
    pyreadstat.write_sav(FRAME, "t.sav", missing_ranges={"score": [9]}, variable_value_labels=labels)
    table = read_table(Path("t.sav"))
    assert table.column(1) == ["1.1250", "", "-3", ""]
    read_covariates(Values(table, Rules()), [2], {2}, range(4))
    assert not caplog.text
    read_covariates(Values(table, Rules()), [2], set(), range(4))
    assert "1 = Bern" in caplog.text
    assert "--categorical site" in caplog.text


def test_old_excel():
    table = read_table(ROOT / "tests/fixtures/scores.xls")
    assert table.names == ["id", "score", "seen"]
    assert table.lines == [3, 4, 5]
    assert table.rows == [["1", "1.1250", "2020-01-31 00:00:00"], ["2", "-3", ""], ["3", "#N/A", ""]]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), "an R data file"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"MATLAB 5.0 MAT-file, Platform", "MATLAB"),
        (pickle.dumps([1]), "pickle"),
        (bz2.compress(b"id,score\n1,2\n"), "bzip2"),
        (b"<html><table>", "web page"),
        (b'[{"id": 1}]', "JSON"),
        ({"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}, "OpenDocument"),
        ({"scores.csv": "id,score"}, "a zip archive of scores.csv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(content, name):
    if isinstance(content, dict):
        with zipfile.ZipFile("t.csv", "w") as archive:
            archive.writestr(*next(iter(content.items())))
    else:
        Path("t.csv").write_bytes(content)
    with pytest.raises(InputError, match=f"t.csv is .*{name}"):
        read_table(Path("t.csv"))


def long_table():
    return b"id,score,age\n" + b"".join(b"%d,%d.5,%d\n" % (k, k, k % 80) for k in range(100_000)) * 21


def long_workbook():
    openpyxl.Workbook().save("empty.xlsx")
    rows = b"<worksheet><sheetData>" + b"<row><c><v>1</v></c></row>" * 2_100_000 + b"</sheetData></worksheet>"
    with zipfile.ZipFile("empty.xlsx") as empty, zipfile.ZipFile("long.xlsx", "w") as book:
        for name in empty.namelist():
            book.writestr(name, rows if "sheet1" in name else empty.read(name))
    return Path("long.xlsx").read_bytes()


HUGE = {
    "rows": long_table,
    "columns": lambda: b"ab," * 30_000_000 + b"\n1,2\n",
    "gzip": lambda: gzip.compress(bytes(1 << 24), 1) * 65,
    "workbook": long_workbook,
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize("kind", HUGE)
def test_past_the_limits_is_refused_under_a_memory_cap(kind):
    Path("huge").write_bytes(HUGE[kind]())
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 200_000_000, before[1]))
    try:
        with pytest.raises(InputError, match="past the limits"):
            read_table(Path("huge"))
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_a_list_of_images_has_the_same_limits(study):
    Path("huge").write_bytes(b"s.nii\n" * 2_100_000)
    assert "past the limits" in refused("preprocess", "--images-from", "huge", "--outcome", study.table)


def test_the_row_limit_is_exact(monkeypatch):
    monkeypatch.setattr(table_file, "MAX_ROWS", 100)
    Path("t.csv").write_text("A title\nid,score\n" + "1,2\n\n" * 100)
    assert len(read_table(Path("t.csv")).rows) == 100
    Path("t.csv").write_text("id,score\n" + "1,2\n" * 101)
    with pytest.raises(InputError, match="past the limits"):
        read_table(Path("t.csv"))

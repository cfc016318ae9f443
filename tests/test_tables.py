"""Tables as people save them give the clean table's result, or stop with the option that settles it."""

import gzip
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpd_cli.cohort.pairing import Listing
from skpd_cli.cohort.study import Roles, assemble
from skpd_cli.cohort.tables import file as table_file
from skpd_cli.cohort.tables.choosing import chosen_rows
from skpd_cli.cohort.tables.table import read_table
from skpd_cli.cohort.tables.values import Rules, Values, readings
from skpd_cli.cohort.tables.variables import Variable, encode_new, numbered
from skpd_cli.run import tables
from skpd_cli.system.errors import InputError
from tests.helpers import SKPD, read_tsv, refused, skpd, skpd_json, write_csv

N = 24
HEADER = ["participant_id", "score", "age", "site"]
ROWS = [
    [f"sub-{k + 1:03d}", f"{(k * 37 % 23) * 1.25 - 3}", f"{40 + k * 7 % 31}", ["Zürich", "Genève"][k % 2]]
    for k in range(N)
]


def text(delimiter=",", header=HEADER, rows=ROWS, end="\n", cell=lambda value: value):
    return "".join(delimiter.join(map(cell, row)) + end for row in [header, *rows])


def changed(column, values):
    return [[values.get(k, cell) if j == column else cell for j, cell in enumerate(row)] for k, row in enumerate(ROWS)]


@pytest.fixture
def load(study):
    def load(content, column="score", covariates=("age", "site"), categorical=(), **rules):
        Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        table = read_table(Path("t.csv"), [*filter(None, [column]), *covariates])
        roles = Roles(column=column, covariates=covariates, categorical=categorical)
        return assemble(Values(table, Rules(**rules)), Listing.of_files(study.paths[:N]), roles)[0]

    return load


def assert_clean(result):
    assert [image.path.name[:7] for image in result.images] == [row[0] for row in ROWS]
    np.testing.assert_array_equal(result.y, [float(row[1]) for row in ROWS])
    np.testing.assert_array_equal(result.covariate_columns, [[float(row[2]), row[3] == "Zürich"] for row in ROWS])


FORMS = {
    "tabs": text("\t"),
    "semicolons and decimal commas": text(";").replace(".", ","),
    "quoted decimal commas": text(cell=lambda value: f'"{value}"').replace(".", ","),
    "spaces": text("   "),
    "spaces and decimal commas": text(" ").replace(".", ","),
    "bars": text("|"),
    "UTF-8 with BOM": text().encode("utf-8-sig"),
    "UTF-16": text("\t", end="\r\n").encode("utf-16"),
    "UTF-16 big-endian without BOM": text().encode("utf-16-be"),
    "Windows code page": text().encode("cp1252"),
    "old Mac line ends": text(end="\r"),
    "title": "Stroke study, wave 2\n\n" + text(),
    "padded title": "Stroke study,,,\nExported,2020-01-01,,\n,,,\n" + text(),
    "title over semicolons": "Scores, final, checked, by, us\n" + text(";").replace(".", ","),
    "Excel's separator line": "sep=;\n" + text(";"),
    "empty rows": text(end="\n\n,,,\n"),
    "trailing separators": text(end=",\n"),
    "stray spaces": text(cell=lambda value: f" {value}\xa0"),
    "letter case": text(header=[name.upper() for name in HEADER], rows=changed(3, {0: " zürich", 1: "GENÈVE "})),
    "an unnamed index": text(header=["", *HEADER], rows=[[str(k), *row] for k, row in enumerate(ROWS)]),
    "R's row names": text(" ", rows=[[str(k), *row] for k, row in enumerate(ROWS[::-1], 1)]),
    "a repeated header": text(rows=[*ROWS[:9], HEADER, *ROWS[9:]]),
    "comments": text() + "# checked, by, two, of, us\n",
    "bare numbers as IDs": text().replace("sub-00", "").replace("sub-0", ""),
    "IDs as floats": text(rows=changed(0, {k: f"{k + 1}.0" for k in range(N)})),
    "an unusual ID column": text(header=["code", *HEADER[1:]]),
    "a Unicode minus": text(rows=changed(1, {0: "−3"})),
    "gzip": gzip.compress(text().encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_table(load, form):
    assert_clean(load(FORMS[form]))


@pytest.mark.parametrize("column", ["score", None])
@pytest.mark.parametrize("first", ["", '""'])
def test_an_unnamed_column_of_ids_beside_the_outcome(load, first, column):
    result = load(text(header=[first, "score"], rows=[row[:2] for row in ROWS[::-1]]), column, covariates=())
    assert result.ids == [row[0] for row in ROWS]
    assert result.y.tolist() == [float(row[1]) for row in ROWS]


def test_workbooks(load):
    book = openpyxl.Workbook()
    for row in [["A title"], [], HEADER, *([int(row[0][4:]), float(row[1]), int(row[2]), row[3]] for row in ROWS)]:
        book.active.append(row)
    book.save("book.xlsx")
    assert_clean(load(Path("book.xlsx").read_bytes()))
    book.create_sheet("Second").append(["id", "x"])
    book["Second"].append([1, 1.125])
    book.save("book.xlsx")
    with pytest.raises(InputError, match="--sheet: Sheet, Second"):
        read_table(Path("book.xlsx"))
    assert set(readings(read_table(Path("book.xlsx"), sheet="Second").rows[0][1]).values()) == {1.125}
    book["Second"].sheet_state = "hidden"
    book.save("book.xlsx")
    assert read_table(Path("book.xlsx"), ["score"]).names == HEADER


def values_of(content, **rules):
    Path("t.csv").write_text(content)
    return Values(read_table(Path("t.csv")), Rules(**rules))


def test_a_columns_name_may_hold_the_mark_of_a_rule():
    values = values_of("id,time:s,k=2\na,5,x\nb,0,y\n", missing=["time:s:0"])
    assert values.cells(1, range(2)) == ["5", None]
    assert chosen_rows(values, ["k=2=y"]) == {1}


def test_a_short_row_is_pointed_out_and_its_missing_value_is_in_no_stratum(caplog):
    values = values_of("id,age,site\na,50,y\nb,60\nc,70,X\nd,80,x\n")
    assert "lines 3 have fewer values" in caplog.text
    assert numbered(values, 2, range(4)).tolist() == [1, -1, 0, 0]


def test_a_point_may_mark_thousands_where_other_columns_have_decimal_commas():
    assert values_of("id;volume;age\na;1.250;50\nb;2.500;60\n").numbers(1, range(2)).tolist() == [1.25, 2.5]
    with pytest.raises(InputError, match="decimals or thousands"):
        values_of("id;volume;age\na;1.250;50,5\nb;2.500;60\n").numbers(1, range(2))


def test_a_new_subjects_value_is_judged_beside_the_same_covariate_of_the_fit(caplog):
    variables = [Variable("site", ["a", "b", "c"]), Variable("weight")]
    fitted = np.column_stack([np.tile(np.eye(3)[:, 1:], (20, 1)), np.arange(60, 120)])
    new = values_of("id,site,weight\nx,c,99\n")
    assert encode_new(new, variables, [1, 2], [0], fitted).tolist() == [[0, 1, 99]]
    assert not caplog.text


def test_missing_values_leave_subjects_out_with_their_reason(load):
    spellings = dict(enumerate(["", "NA", "n/a", "NaN", ".", "#N/A", "null", "None", "-999.0"]))
    result = load(text(rows=changed(1, spellings)), missing=["score:-999"])
    assert result.ids == [row[0] for row in ROWS[9:]]
    assert [(entry.id, entry.reason) for entry in result.excluded] == [(row[0], "missing score") for row in ROWS[:9]]
    assert load(text(rows=changed(3, {0: "none", 1: "None"}))).covariates[1].levels == ["genève", "none", "zürich"]


def test_words_among_numbers_can_be_recoded_or_dropped_or_made_categories(load):
    table = text(rows=changed(2, {3: "89+"}))
    with pytest.raises(InputError, match=r"t.csv, line 5.*'age'.*--recode age:89\+=90.*--missing age:89\+"):
        load(table)
    assert load(table, recode=["Age:89+=90"]).covariate_columns[3, 0] == 90
    assert "sub-004" not in load(table, missing=["89+"]).ids
    scanners = text(rows=changed(2, {k: ["1", "2.0", "2", "3T", "1"][k % 5] for k in range(N)}))
    assert load(scanners, categorical=["age"]).covariates[0].levels == ["1", "2", "3t"]


def test_commas_that_may_be_thousands_need_the_users_word(load):
    table = text("\t", rows=changed(1, {k: f"{k + 1},{k * 7 % 10}50" for k in range(N)}))
    with pytest.raises(InputError, match=r"line 2: '1,050'.*--decimal"):
        load(table)
    assert load(table, decimal=",").y[0] == 1.05
    assert load(table, decimal=".").y[0] == 1050
    assert load(table.replace("\t", ";")).y[0] == 1.05


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text(), {"column": "scroe"}, "Did you mean 'score'"),
        (text(), {"column": None}, "--column.*score, age, site"),
        (text(), {"covariates": ["score"]}, "is the outcome"),
        (text(), {"recode": ["age=3"]}, "COLUMN:OLD=NEW"),
        (text(), {"missing": ["agee:0"]}, "Did you mean 'age'"),
        (text(header=["id", "score", "age", "age"]), {"covariates": ["age"]}, "columns 3, 4 are all named 'age'"),
        (text(rows=[*ROWS, ["1", *ROWS[1][1:]]]), {}, r"duplicate IDs.*'sub-001' \(line 2\) = '1' \(line 26\)"),
        (text(rows=changed(1, dict.fromkeys(range(N), "5"))), {}, "outcome 'score' is constant"),
        (text(rows=changed(2, dict.fromkeys(range(N), "5"))), {}, "covariate 'age' is constant"),
        (text(rows=changed(3, dict.fromkeys(range(N), "a"))), {}, "covariate 'site' is constant"),
        (text(rows=changed(2, {k: str(k % 2) for k in range(N)})), {}, "'site' is collinear with 'age'"),
        (text(rows=changed(2, {k: f"{k} years" for k in range(N)})), {}, "plain numbers"),
        (text(rows=changed(1, {2: "inf"})), {}, "line 4.*'inf'"),
        (text(rows=changed(1, {2: "1,5"})), {}, "line 4: 5 values under 4 column names"),
        (text(rows=changed(3, {20: '"Bern'})), {}, "quote"),
        (text(" ", rows=changed(2, {2: ""})), {}, "line 4: 3 values under 4"),
        (text(rows=ROWS[:5]), {}, "Too few subjects: 5"),
        (text(rows=[]), {}, "no header with rows"),
        (b"\x00\x01\x02binary" * 9, {}, "t.csv"),
        (b"\xd0\xcf\x11\xe0old", {}, "Save it as .xlsx"),
        (text(), {"real": ["age:old"]}, "--real takes numbers"),
        (b"PK\x03\x04cut", {}, "not a readable .xlsx"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_safely_is_refused(load, content, options, message):
    with pytest.raises(InputError, match=message):
        load(content, **options)


def test_a_table_past_the_limit_is_refused_unread():
    with Path("huge.csv").open("wb") as handle:
        handle.truncate(table_file.MAX_BYTES + 1)
    with pytest.raises(InputError, match="past the limits"):
        read_table(Path("huge.csv"))


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_reads_back_under_either_mark(number):
    assert readings(repr(number))["."] == number == readings(repr(number).replace(".", ","))[","]


@given(st.text(alphabet="=+-@' \ta1\"\n", min_size=1))
def test_written_text_is_never_a_formula_and_reads_back(value):
    with tempfile.TemporaryDirectory() as folder:
        tables.write_table(Path(folder, "t.tsv"), ["id", "x"], [{"id": value, "x": -1.5}])
        written = read_tsv(Path(folder, "t.tsv"))[0]["id"]
        if not re.fullmatch("[-+]1+", written):  # a signed number is no formula
            assert not written.lstrip(" ").startswith(("=", "+", "-", "@", "\t"))
        assert tables.read_table(Path(folder, "t.tsv")) == [{"id": value, "x": "-1.5"}]


def test_pipes_serve_as_files(study):
    script = '"$0" preprocess --images-from - --outcome <(cat "$1") --column score --shape native'
    result = subprocess.run(
        ["bash", "-c", script, SKPD, study.table],
        input="\n".join(map(str, study.paths)),
        capture_output=True,
        text=True,
    )
    assert result.stdout.startswith("120 subjects"), result.stderr


def test_biobank_layout_with_zero_for_not_completed(study):
    rows = [
        {"eid": 1000000 + 7 * k, "6348-2.0": 0 if k < 3 else 300 + k * 13 % 50, "p21003_i2": 50 + k % 9}
        for k in range(40)
    ]
    for row, path in zip(rows, study.paths, strict=False):
        target = Path(f"ukb/{row['eid']}_20252_2_0/T1/T1_brain_to_MNI.nii.gz")
        target.parent.mkdir(parents=True)
        target.symlink_to(path)
    arguments = [
        "preprocess",
        "--images",
        "ukb/*/T1/*.nii.gz",
        "--outcome",
        write_csv("ukb.csv", rows[::-1]),
        "--shape",
        "native",
    ]
    arguments += ["--column", "6348-2.0", "--covariates", "p21003_i2"]
    assert "--missing 6348-2.0:0" in skpd(*arguments).stderr
    assert "--force" in refused(*arguments, "--missing", "6348-2.0:0")
    assert skpd_json(*arguments, "--missing", "6348-2.0:0", "--force")["n_subjects"] == 37
    assert all(f"/{row['id']}_" in row["file"] for row in read_tsv("skpd_out/cohort/subjects.tsv"))
    assert [row["reason"] for row in read_tsv("skpd_out/cohort/excluded.tsv")] == ["missing 6348-2.0"] * 3

"""Several tables, times, single precision, faults in unused columns, and comparisons in `--where`."""

from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpd_cli.cohort.matching.joining import join_tables
from skpd_cli.cohort.tables.choosing import chosen_rows
from skpd_cli.cohort.tables.precision import as_typed
from skpd_cli.cohort.tables.table import read_table
from skpd_cli.cohort.tables.times import seconds
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.cohort.tables.variables import read_outcome
from skpd_cli.system.errors import InputError
from tests.helpers import read_tsv, refused, skpd, write_csv
from tests.test_tables import values_of


def joined(*contents):
    for k, content in enumerate(contents):
        Path(f"{k}.csv").write_text(content.replace(" ", "\n"))
    return join_tables([read_table(Path(f"{k}.csv")) for k in range(len(contents))], None, False)


def test_two_tables_give_the_study_of_one(study):
    rows = study.rows[:20]
    write_csv("a.csv", [{"id": k + 1, "score": row["score"], "sex": "x"} for k, row in enumerate(rows)])
    write_csv("b.tsv", [{key: row[key] for key in ("participant_id", "age", "sex")} for row in rows[:0:-1]], "\t")
    arguments = ["preprocess", "--images", *study.paths[:20], "--shape", "native", "--column", "score"]
    arguments += ["--outcome", "a.csv", "--outcome", "b.tsv"]
    assert "a.csv and b.tsv clash in column 'sex', in 19 rows" in refused(*arguments, "--covariates", "sex")
    skpd(*arguments, "--covariates", "age")
    stored = np.load("skpd_out/cohort/variables.npz")
    assert stored["covariates"][:, 0].tolist() == [row["age"] for row in rows[1:]]
    assert stored["outcome"].tolist() == [row["score"] for row in rows[1:]]
    assert [row["reason"] for row in read_tsv("skpd_out/cohort/excluded.tsv")] == ["missing age"]


def test_tables_are_joined_by_visit_where_both_have_one():
    table = joined("id,sex 2,F 1,M", "id,visit,score 1,1,5 1,2,6 2,1,7", "id,visit,age,sex 1,ses-2,61,m 1,ses-1,60,")
    assert table.rows == [["2", "F", "1", "7", ""], ["1", "M", "1", "5", "60"], ["1", "M", "2", "6", "61"]]
    assert not table.faults
    with pytest.raises(InputError, match=r"1\.csv, line 2: column 'age'"):
        Values(joined("id,score 1,5 2,6", "id,age 2,89+ 1,50"), Rules()).numbers(2, range(2))


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        (("id,a 1,5 2,6", "id,b 3,5 4,6"), "no ID in common"),
        (("id,a 1,5 2,6", "name,b x,5 y,6"), "1.csv cannot be joined.*--id-column"),
        (("id,a 1,5 1,6", "id,b 1,7 1,8"), "both have several rows"),
        (("id,visit,a 1,0,5 1,1,6", "id,visit,b 1,1,7 1,2,8"), "their visits differ"),
        (("id,subject 1,2 2,1", "id,subject,b 1,1,7 2,2,8"), "more than one way"),
    ],
)
def test_tables_that_cannot_be_joined_safely_are_refused(contents, words):
    with pytest.raises(InputError, match=words):
        joined(*contents)


@given(st.integers(0, 20000))
def test_a_time_is_its_seconds(total):
    minutes, rest = divmod(total, 60)
    forms = [f"{minutes}:{rest:02d}", str(timedelta(seconds=total)), f"{minutes}m{rest}s"]
    assert {seconds(form) for form in forms} == {total}


def test_times_under_the_users_rules():
    values = values_of("id,t\na,1:39\nb,0:45.5\nc,5:00\nd,DNF\ne,999\n", missing=["5:00", "999"], recode=["t:dnf=301"])
    assert values.numbers(1, [0, 1, 3]).tolist() == [99, 45.5, 301]
    assert values.cells(1, [2, 4]) == [None, None]
    with pytest.raises(InputError, match=r"line 4.*holds times, but also '2'.*--recode t:2=M:SS"):
        values_of("id,t\na,1:39\nb,0:45\nc,2\n").numbers(1, range(3))


def test_excels_times_are_read_unless_they_may_be_hours():
    book = openpyxl.Workbook()
    book.active.append(["id", "right", "typed", "seen"])
    book.active.append([1, time(0, 1, 23), time(1, 23), datetime(2020, 1, 1)])
    book.active.append([2, timedelta(seconds=125), time(2, 5), 99999999])
    book.active["D3"].number_format = "yyyy-mm-dd"
    book.save("t.xlsx")
    values = Values(read_table(Path("t.xlsx")), Rules())
    assert values.numbers(1, range(2)).tolist() == [83, 125]
    with pytest.raises(InputError, match=r"01:23:00.*multiply it by 1440"):
        values.numbers(2, range(2))


@pytest.mark.parametrize("saved", ["float", "double", "text"])
def test_single_precision_equals_what_was_typed(saved):
    typed = [99.9, 99.9, 99.9, *np.linspace(20, 30, 37).round(1).tolist()]
    frame = pd.DataFrame({"id": range(40), "score": np.array(typed, "f4").astype("f4" if saved == "float" else "f8")})
    frame.to_csv("t", index=False, float_format="%.8g") if saved == "text" else frame.to_stata("t", write_index=False)
    table = read_table(Path("t"))
    assert Values(table, Rules(recode=["score:99.9=1"])).numbers(1, range(40)).tolist() == [1, 1, 1, *typed[3:]]
    assert Values(table, Rules(missing=["99.9"])).cells(1, [0]) == [None]
    assert chosen_rows(Values(table, Rules()), ["score=99.9"]) == {0, 1, 2}
    with pytest.raises(InputError, match=r"--missing score:99\.9 "):
        read_outcome(Values(table, Rules()), 1, range(40))
    assert not as_typed(["99.900002", "0.123456789"])


def test_a_fault_stops_only_those_who_use_its_column():
    frame = pd.DataFrame(
        {"id": [1, 2], "score": [1.5, 2.5], "note": ["aQQ", "b"], "seen": np.array([1, 99999999], "i4")}
    )
    frame.to_stata("t.dta", write_index=False, version=118)
    head, mark, tail = Path("t.dta").read_bytes().replace(b"aQQ", b"a\xff\xfe").rpartition(b"%12.0g")
    Path("t.dta").write_bytes(head + b"%td".ljust(len(mark), b"\0") + tail)
    table = read_table(Path("t.dta"))
    assert table.column(table.index("score", "--column")) == ["1.5", "2.5"]
    with pytest.raises(InputError, match="column 'seen' cannot be read"):
        table.index("seen", "--where")


PEOPLE = "id,age,site,seen\na,17,x,2019-12-31\nb,18,y,2020-01-01\nc,100,z,2020-06-01\nd,n/a,,\n"


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        (["age>=18"], {1, 2}),
        (["age > 17", "AGE<100"], {1}),
        (["age<=18.0", "site=x", "site==z"], {0}),
        (["site!=x", "site!=Y"], {2}),
        (["seen>=2020-01-01"], {1, 2}),
    ],
)
def test_where_compares(where, rows):
    assert chosen_rows(values_of(PEOPLE), where) == rows


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("site>x", "use = or !="),
        ("age>old", "only numbers"),
        ("site!=w", "no row"),
        ("age", "quotes"),
        ("age>100", "nobody"),
    ],
)
def test_a_comparison_that_means_nothing_is_refused(rule, words):
    with pytest.raises(InputError, match=words):
        chosen_rows(values_of(PEOPLE), [rule])

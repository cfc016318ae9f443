"""Durations, dates and hidden rows, as SPSS, SAS, Stata and Excel keep them."""

from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from skpd_cli.cohort.tables.choosing import chosen_rows
from skpd_cli.cohort.tables.table import read_table
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.cohort.tables.variables import read_covariates
from tests.helpers import skpd

SECONDS = [-83, 0, 83.5, 4980, 90001]
DAY = (datetime(2020, 1, 31) - datetime(1960, 1, 1)).days
SPSS_DAY = (datetime(2020, 1, 31) - datetime(1582, 10, 14)).total_seconds()
SPSS, SAS, STATA = pyreadstat.write_sav, pyreadstat.write_xport, pyreadstat.write_dta


def stored(write, form, numbers):
    write(pd.DataFrame({"t": numbers}, dtype=float), "t", variable_format={"t": form})
    return Values(read_table(Path("t")), Rules())


@pytest.mark.parametrize(
    ("write", "form", "unit"),
    [
        *((SPSS, form, 1) for form in ("TIME8", "DTIME11", "MTIME8")),
        *((SAS, form, 1) for form in ("TIME8.", "MMSS8.", "HHMM5.")),
        *((STATA, form, 1000) for form in ("%tcMM:SS", "%tcHH:MM:SS.sss", "%-tCHH:MM")),
    ],
)
def test_a_duration_is_its_seconds_whatever_its_sign_or_length(write, form, unit):
    assert stored(write, form, [unit * time for time in SECONDS]).numbers(0, range(5)).tolist() == SECONDS


@pytest.mark.parametrize(
    ("write", "form", "first", "step", "day"),
    [
        *((SPSS, form, SPSS_DAY, 86400, "31") for form in ("DATE11", "EDATE10", "MOYR8", "DATETIME20")),
        *((SAS, form, DAY, 1, "31") for form in ("DATE9.", "DDMMYYP10.", "E8601DA10.")),
        (SAS, "DATETIME20.", DAY * 86400 + 3600, 86400, "31"),
        *((STATA, form, DAY, 1, "31") for form in ("%td", "%tdDD/NN/CCYY", "%dD_m_Y")),
        (STATA, "%tcDD/NN/CCYY_HH:MM", DAY * 864e5 + 1e6, 864e5, "31"),
        (STATA, "%tm", 720, 1, "01"),
        (STATA, "%tq", 240, 1, "01"),
    ],
)
def test_a_date_can_be_chosen_in_any_format(write, form, first, step, day):
    values = stored(write, form, [first - step, first, first + step])
    assert chosen_rows(values, [f"t=2020-01-{day}"]) == {1}
    assert chosen_rows(values, [f"t!=2020-01-{day}"]) == {0, 2}
    assert chosen_rows(values, [f"t>=2020-01-{day}"]) == {1, 2}


def test_many_dates_are_a_covariate_in_days():
    days = [DAY + 3 * k for k in range(30)]
    assert read_covariates(stored(STATA, "%tdDD/NN/CCYY", days), [0], set(), range(30))[1][:, 0].tolist() == days


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("form", ["mm:ss", "[h]:mm:ss"])
def test_excels_durations_and_dates(epoch, form):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["id", "t", "seen"])
    for k, time in enumerate([-83, 83, 90001]):
        book.active.append([k, time / 86400, datetime(2020, 1, 31) + timedelta(hours=15 * k)])
        book.active.cell(k + 2, 2).number_format = form
    book.save("t.xlsx")
    values = Values(read_table(Path("t.xlsx")), Rules())
    assert values.numbers(1, range(3)).tolist() == [-83, 83, 90001]
    assert chosen_rows(values, ["seen=2020-01-31"]) == {0, 1}
    assert chosen_rows(values, ["seen=2020-01-31 00:00:00"]) == {0}
    assert chosen_rows(values, ["t=1:23"]) == {1}


def test_hidden_rows_are_named_if_they_are_used(study):
    book = openpyxl.Workbook()
    book.active.append(["participant_id", "score", "qc"])
    for line, row in enumerate(study.rows[:20], 2):
        book.active.append([row["participant_id"], row["score"], "fail" if line in (3, 11) else "ok"])
        book.active.row_dimensions[line].hidden = line in (3, 11)
    book.save("score.xlsx")
    arguments = ["preprocess", "--images", *study.paths[:20], "--outcome", "score.xlsx", "--shape", "native"]
    assert "2 hidden rows among those that are used (lines 3, 11)" in skpd(*arguments).stderr
    assert "hidden" not in skpd(*arguments, "--where", "qc=ok", "--out", "passed").stderr

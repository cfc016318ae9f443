"""Durations and dates in Stata, SPSS and SAS files. They are stored as numbers, and the column's format tells which."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from functools import partial

_SPSS_EPOCH = datetime(1582, 10, 14)
_EPOCH = datetime(1960, 1, 1)  # Stata's and SAS's
_LONGEST_DURATION = timedelta(days=59)  # Stata keeps a duration as a moment so soon after its epoch

_SPSS_DATES = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR")
_SPSS_MOMENTS = ("DATETIME", "YMDHMS")
_SAS_MOMENTS = re.compile(r"DATETIME|M?DATEAMPM|MDYAMPM|DT[A-Z]+|(?:[BE]|IS)8601D[TNXZ]|NLDATM[A-Z]*|EURDFDT")
_SAS_DATES = re.compile(
    r"DATE|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|WEEKDAT[EX]|WORDDAT[EX]|"
    r"(?:[BE]|IS)8601DA|NLDATE[A-Z]*|EURDF(?:DD|DE|MY|WDX|WKX)"
)
_STATA = re.compile(r"%-?(?:t([cCdwmqh])|(?=d))(.*)")
_STATA_DATE_PARTS = re.compile(r"CC|YY|JJJ|Mon|NN|DD|Day|WW|[DNY]", re.IGNORECASE)
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2}  # in a year

Converter = Callable[[float], object]


def converter(program: str, form: str) -> Converter | None:
    """From a stored number to seconds, a date or a moment. None if it needs none, as SPSS's and SAS's durations do."""
    name = form.upper().rstrip("0123456789.")
    if program == "SPSS" and _SPSS_DATES.fullmatch(name):
        return partial(_day, _SPSS_EPOCH, timedelta(seconds=1))
    if program == "SPSS" and name in _SPSS_MOMENTS:
        return partial(_after, _SPSS_EPOCH, timedelta(seconds=1))
    if program == "SAS" and _SAS_MOMENTS.fullmatch(name):
        return partial(_after, _EPOCH, timedelta(seconds=1))
    if program == "SAS" and _SAS_DATES.fullmatch(name):
        return partial(_day, _EPOCH, timedelta(days=1))
    found = _STATA.fullmatch(form) if program == "Stata" else None
    if found is None:
        return None
    unit, shown = (found[1] or "d").lower(), found[2]
    if unit == "c":
        return _stata_moment if not shown or _STATA_DATE_PARTS.search(shown) else _stata_clock
    return partial(_day, _EPOCH, timedelta(days=1)) if unit == "d" else partial(_period, _STATA_PERIODS[unit])


def _after(epoch: datetime, unit: timedelta, count: float) -> datetime:
    return epoch + count * unit


def _day(epoch: datetime, unit: timedelta, count: float) -> date:
    return _after(epoch, unit, count).date()


def _stata_moment(milliseconds: float) -> datetime:
    return _after(_EPOCH, timedelta(milliseconds=1), milliseconds)


def _stata_clock(milliseconds: float) -> float | datetime:
    is_duration = abs(milliseconds) / 1000 < _LONGEST_DURATION.total_seconds()
    return milliseconds / 1000 if is_duration else _stata_moment(milliseconds)


def _period(in_a_year: int, count: float) -> date:
    """Its first day."""
    years, place = divmod(int(count // 1), in_a_year)
    if in_a_year == _STATA_PERIODS["w"]:
        return date(_EPOCH.year + years, 1, 1) + timedelta(weeks=place)
    return date(_EPOCH.year + years, 1 + 12 * place // in_a_year, 1)

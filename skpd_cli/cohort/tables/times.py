"""Times such as 1:23 and 00:01:23, as seconds; and dates, as days."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta

_SECONDS = r"(?P<s>[0-5]\d(?:[.,]\d+)?)"
_WITH_HOURS = re.compile(rf"(?:(?P<d>\d{{1,4}}) days?,? )?(?P<h>\d{{1,4}}):(?P<m>[0-5]?\d):{_SECONDS}", re.ASCII)
_FORMS = (
    _WITH_HOURS,
    re.compile(rf"(?P<m>\d{{1,4}}):{_SECONDS}", re.ASCII),
    re.compile(r"(?P<m>\d{1,4}) ?(?:min|m|') ?(?P<s>[0-5]?\d(?:[.,]\d+)?) ?(?:sec|s|\"|'')", re.ASCII),
)
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


def seconds(text: str) -> float | None:
    """Two parts are minutes and seconds. None if the folded text is no time."""
    size = text[1:] if text[:1] in ("-", "−") else text
    found = next(filter(None, (form.fullmatch(size) for form in _FORMS)), None)
    if found is None:
        return None
    parts = found.groupdict("0")
    total = sum(_UNITS[unit] * float(part.replace(",", ".")) for unit, part in parts.items())
    return total if size == text else 0.0 - total


def days(text: str) -> float | None:
    """Since 1960, as Stata and SAS count them. None if the folded text is no date such as 2020-01-31."""
    try:
        moment = datetime.fromisoformat(text.upper()) if ISO_DATE.match(text) else None
    except ValueError:
        return None
    return None if moment is None else (moment.replace(tzinfo=None) - datetime(1960, 1, 1)) / timedelta(days=1)


def doubtful_hours(cells: Iterable[str]) -> str | None:
    """An example, if most times with three parts end in :00. A spreadsheet makes 01:23:00 of a typed 1:23."""
    long = [found for found in map(_WITH_HOURS.fullmatch, cells) if found and seconds(found[0])]
    whole = [found[0] for found in long if not float(found["s"].replace(",", "."))]
    return whole[0] if 2 * len(whole) > len(long) else None

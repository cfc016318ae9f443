"""Times such as 1:23 and 00:01:23, as seconds."""

import re
from collections.abc import Iterable

_SECONDS = r"(?P<s>[0-5]\d(?:[.,]\d+)?)"
_WITH_HOURS = re.compile(rf"(?:(?P<d>\d{{1,4}}) days?,? )?(?P<h>\d{{1,4}}):(?P<m>[0-5]?\d):{_SECONDS}", re.ASCII)
_FORMS = (
    _WITH_HOURS,
    re.compile(rf"(?P<m>\d{{1,4}}):{_SECONDS}", re.ASCII),
    re.compile(r"(?P<m>\d{1,4}) ?(?:min|m|') ?(?P<s>[0-5]?\d(?:[.,]\d+)?) ?(?:sec|s|\"|'')", re.ASCII),
)
_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


def seconds(text: str) -> float | None:
    """Two parts are minutes and seconds. None if the folded text is no time."""
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if found is None:
        return None
    parts = found.groupdict("0")
    return sum(_UNITS[unit] * float(part.replace(",", ".")) for unit, part in parts.items())


def doubtful_hours(cells: Iterable[str]) -> str | None:
    """An example, if most times with three parts end in :00. A spreadsheet makes 01:23:00 of a typed 1:23."""
    long = [found for found in map(_WITH_HOURS.fullmatch, cells) if found and seconds(found[0])]
    whole = [found[0] for found in long if not float(found["s"].replace(",", "."))]
    return whole[0] if 2 * len(whole) > len(long) else None

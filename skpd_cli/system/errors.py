"""What reaches users: errors as one message, notices through `log`, and helpers that word them."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

log = logging.getLogger("skpd_cli")  # the command line sends it to stderr
P_FORMAT = ".3g"  # of every p-value that is shown


class InputError(ValueError):
    """Something the user can put right. The text names the place, the cause and the remedy."""


class DamagedError(InputError):
    """A stored file is missing or cannot be read. The text says which command mends it."""


class RunError(RuntimeError):
    """A failure that is not the input's fault, worded for the user."""


def some(items: Iterable[object], most: int = 8) -> str:
    """The first few items on one line, with a count of the rest."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt word, or nothing."""
    folded = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(word.casefold(), folded, n=1)
    return f" Did you mean '{folded[near[0]]}'?" if near else ""


@contextmanager
def about_score(score: str) -> Iterator[None]:
    """Among several scores, each warning names its own. An empty name changes nothing."""

    def named(record: logging.LogRecord) -> bool:
        if score and record.levelno >= logging.WARNING:
            record.msg, record.args = f"{score}: {record.getMessage()}", None
        return True

    log.addFilter(named)
    try:
        yield
    finally:
        log.removeFilter(named)

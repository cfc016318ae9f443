"""Kinds of field in the records that are written as JSON."""

from dataclasses import field
from typing import Annotated, Any

from msgspec import Meta

Interval = Annotated[list[float], Meta(min_length=2, max_length=2)]
Count = Annotated[int, Meta(ge=0)]


def optional() -> Any:
    """A field that is left out of the file while it is None."""
    return field(default=None, metadata={"optional": True})

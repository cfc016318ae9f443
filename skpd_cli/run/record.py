"""How a typed record is read from its JSON file and written to it.

A record is a frozen dataclass, and its fields are the file's keys. A field with a default may be absent from the
file, so adding one is all that older run folders need. A trailing underscore is not part of the key.
"""

from collections.abc import Mapping
from dataclasses import Field, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import msgspec
import numpy as np

from skpd_cli.system.errors import DamagedError, InputError
from skpd_cli.system.files import read_json, write_json

FORMAT_VERSION = 4
_START = b'{"format_version"'


def plain(value: Any) -> Any:
    """Dataclasses as dictionaries and tuples as lists, all the way down."""
    if is_dataclass(value):
        items = {member: getattr(value, member.name) for member in fields(value)}
        kept = [member for member in items if items[member] is not None or not member.metadata.get("optional")]
        return {_key(member): plain(items[member]) for member in kept}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True, kw_only=True)
class Record:
    remedy: ClassVar[str] = "Delete it."  # what mends a damaged file

    format_version: int = FORMAT_VERSION

    @classmethod
    def migrate(cls, document: dict[str, Any]) -> dict[str, Any]:
        """From the file's layout, of any `format_version` so far, to the fields'."""
        return document

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Self:
        names = {_key(member): member.name for member in fields(cls)}
        return msgspec.convert({names.get(key, key): item for key, item in cls.migrate(document).items()}, cls)

    def to_json(self) -> dict[str, Any]:
        return plain(self)

    def write(self, path: Path) -> None:
        write_json(path, self.to_json())

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """None if there is no such file."""
        try:
            document = read_json(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except IsADirectoryError:
            document = []
        version = document.get("format_version") if isinstance(document, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade skpd-cli."
            )
        if document is not None and not isinstance(version, int):
            raise DamagedError(f"{path} was not written by skpd. Move it away, or give --out another folder.")
        try:
            if document is not None:
                return cls.from_json(document)
            cause = "it is not JSON"
        except (msgspec.ValidationError, ValueError) as error:
            cause = str(error).replace("`", "'")
        raise DamagedError(f"{path} is damaged ({cause}). {cls.remedy}")

    @classmethod
    def read_if_sound(cls, path: Path) -> Self | None:
        """None also for a file that is damaged, or someone else's."""
        try:
            return cls.read(path)
        except DamagedError:
            return None

    @classmethod
    def resembles(cls, path: Path, listed: bool) -> bool:
        """Whether the file is such a record, sound or damaged. `listed` says that skpd once wrote one there."""
        document = read_json(path)
        if document is None:
            return listed or _START.startswith(b"".join(path.read_bytes()[:100].split())[: len(_START)])
        if not isinstance(document, dict) or "format_version" not in document:
            return False
        keys = set(map(_key, fields(cls)))
        return listed or cls.read_if_sound(path) is not None or len(keys & document.keys()) > len(keys) / 2


def _key(member: Field[Any]) -> str:
    return member.name.removesuffix("_")

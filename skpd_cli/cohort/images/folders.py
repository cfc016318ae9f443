"""Searching folders as studies are stored: through links, around loops, and past hidden folders such as `.git`."""

import glob
import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def entries(folder: Path) -> list[Path]:
    """What is not hidden. A folder that cannot be read has nothing."""
    with suppress(OSError):
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    return []


def folders_under(root: Path) -> Iterator[Path]:
    """`root` and all below it, each once: by its own path rather than a link's. A link back up is not followed."""
    real_root = root.resolve()
    seen = set(real_root.parents)
    waiting = deque([root])
    links: deque[Path] = deque()
    while waiting or links:
        folder = (waiting or links).popleft()
        real = folder.resolve()
        if real not in seen:
            seen.add(real)
            yield folder
            with suppress(OSError), os.scandir(folder) as found:
                for entry in sorted(found, key=lambda entry: entry.name):
                    if not entry.name.startswith(".") and _is_folder(entry):
                        (links if entry.is_symlink() else waiting).append(folder / entry.name)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    with suppress(OSError):  # a link to itself
        return entry.is_dir()
    return False


def matches(pattern: str) -> list[str]:
    """As `glob`, whose own `**` would go round a loop of links until the paths are too long."""
    parts = Path(pattern).parts
    if "**" not in parts:
        return glob.glob(pattern)  # noqa: PTH207
    place = parts.index("**")
    rest = parts[place + 1 :] or ("*",)
    roots = [Path(root) for root in glob.glob(str(Path(*parts[:place])))]  # noqa: PTH207
    folders = [glob.escape(str(folder)) for root in roots for folder in folders_under(root)]
    return [name for folder in folders for name in matches(str(Path(folder, *rest)))]

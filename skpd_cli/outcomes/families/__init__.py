"""The outcome's distributions. Each is one class in a file of its name, with everything that depends on it."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from skpd_cli.outcomes.families.base import Family

FAMILIES = ("gaussian", "binomial", "ordinal")  # imported on use, so that `--help` can list them without NumPy


def family_named(name: str) -> "Family":
    return getattr(import_module(f"{__name__}.{name}"), name.capitalize())

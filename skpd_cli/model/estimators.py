"""Estimators that the first release pickled name this module as theirs."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if "SKPD" not in name:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("skpd_cli.estimators.classes"), name)

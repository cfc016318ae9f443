"""How the sampler's inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: Function) -> Function:
    """By Numba, on first use. The result is kept on disk, if any folder for that can be written to."""
    try:
        return cast(Function, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, njit(**_OPTIONS)(function))


def read_only(values: np.ndarray) -> np.ndarray:
    """A function is compiled for each type of array. This is one type, whether memory or a file holds the values."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


NONE_YET = cast(int, np.int64(0))
"""Where a count starts. A plain 0 would have each function that takes the count compiled a second time."""

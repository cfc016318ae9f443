"""Work spread over threads, each with one BLAS thread."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy  # noqa: F401 (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_controller = cache(ThreadpoolController)


def single_blas_thread() -> AbstractContextManager[Any]:
    """Small factorisations are faster on one thread, and sums then round the same way everywhere."""
    return _controller().limit(limits=1)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item], jobs: int) -> Iterator[Result]:
    """Results in order, with only a few items in flight, so memory stays flat and an interrupt is prompt."""
    if jobs <= 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(jobs)
    waiting: deque[Future[Result]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * jobs:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def all_at_once(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """For work of a few milliseconds: a thread an item, and the caller takes the first rather than wait."""
    with ThreadPoolExecutor(len(items)) as pool:
        others = pool.map(function, items[1:])
        return [function(items[0]), *others]

"""Running tasks in other processes: here, or on a Dask cluster. Results come as they finish."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from skpd_cli.system.errors import InputError, RunError, log
from skpd_cli.system.parallel import Result, single_blas_thread

Task = TypeVar("Task")
_CONNECT_SECONDS = 20


def run_locally(
    function: Callable[[Task], Result], tasks: Sequence[Task], jobs: int
) -> Generator[tuple[Task, Result], None, None]:
    if min(jobs, len(tasks)) <= 1:
        with single_blas_thread():
            yield from ((task, function(task)) for task in tasks)
        return
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(min(jobs, len(tasks)), multiprocessing.get_context("spawn"), _follow_parent)
    try:
        futures = {pool.submit(_call, function, task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BaseException as error:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        if isinstance(error, BrokenProcessPool):
            raise RunError(
                "A worker process was killed, most often for lack of memory. Finished batches are kept: run the "
                "command again, with fewer --jobs."
            ) from None
        raise
    finally:
        pool.shutdown()


def run_on_dask(
    function: Callable[[Task], Result], tasks: Sequence[Task], address: str
) -> Generator[tuple[Task, Result], None, None]:
    """The scheduler hands a lost worker's tasks to the others."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the extra skpd-cli[dask].") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers ({error}). Check the address.") from None
    with client:
        if not client.nthreads():
            log.warning("The scheduler at %s has no workers yet; waiting for some.", address)
        futures = {client.submit(_call, function, task, pure=False, priority=-k): task for k, task in enumerate(tasks)}
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield futures[future], future.result()
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            message = f"Dask gave up on a batch ({error}). Finished batches are kept: run the command again."
            raise RunError(message) from None


def _call(function: Callable[[Any], Any], task: Any) -> Any:
    single_blas_thread()  # for the worker's lifetime
    return function(task)


def _follow_parent() -> None:
    """Leave interrupts to the parent, and end when it does, even by SIGKILL."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()

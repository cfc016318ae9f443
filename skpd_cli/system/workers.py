"""Running tasks in other processes: here, or on a Dask cluster. Results come as they finish."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from skpd_cli.system.errors import InputError, RunError, log
from skpd_cli.system.job import FORK_SAFE
from skpd_cli.system.parallel import Result, single_blas_thread

if TYPE_CHECKING:
    from distributed import Client

Task = TypeVar("Task")
_CONNECT_SECONDS = 20
_WATCH_SECONDS = 1.0
_MEMORY_ADVICE = (
    "Dask counts all of cohort/cells-*.npy against each worker's limit, though workers on one host share it. Start "
    "them with a higher --memory-limit, or with --memory-limit 0 for none."
)
_inherited: list[Callable[[], Any]] = []


def run_locally(
    function: Callable[[Task], Result], tasks: Sequence[Task], jobs: int, set_up: Callable[[], object] = int
) -> Generator[tuple[Task, Result], None, None]:
    """`set_up` is called first, unless the workers could not inherit what it leaves in this process."""
    alone = min(jobs, len(tasks)) <= 1
    forks = _can_fork()
    if alone or forks:
        with single_blas_thread():
            set_up()
    if alone:
        with single_blas_thread():
            yield from ((task, function(task)) for task in tasks)
        return
    with _pool(min(jobs, len(tasks)), "fork" if forks else "spawn") as pool:
        futures = {pool.submit(_call, function, task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()


def side_by_side(here: Callable[[], Task], forked: Callable[[], Result], jobs: int) -> tuple[Task, Result]:
    """Or else one after the other. Of what the second does in memory, only its result comes back."""
    if jobs <= 1 or not _can_fork():
        return here(), forked()
    with _pool(1, "fork") as pool:
        with _handing_down([forked]):
            future = pool.submit(_call, _call_inherited, 0)
        return here(), future.result()


@contextmanager
def _pool(size: int, start: str) -> Iterator[ProcessPoolExecutor]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(size, multiprocessing.get_context(start), _follow_parent)
    try:
        yield pool
    except BaseException as error:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        if isinstance(error, BrokenProcessPool):
            raise RunError(
                "A worker process was killed, most often for lack of memory. Finished work is kept: run the "
                "command again, with fewer --jobs."
            ) from None
        raise
    finally:
        pool.shutdown()


def call_each(calls: Sequence[Callable[[], Result]], jobs: int) -> list[Result]:
    """For work that threads cannot share: in forked processes, or else one after another. Only results are pickled."""
    results = dict(each_called(calls, jobs))
    return [results[k] for k in range(len(calls))]


def each_called(calls: Sequence[Callable[[], Result]], jobs: int) -> Generator[tuple[int, Result], None, None]:
    """As `call_each`, but each result comes with its place as soon as it is there."""
    with _handing_down(calls):
        yield from run_locally(_call_inherited, range(len(calls)), jobs if _can_fork() else 1)


@contextmanager
def _handing_down(calls: Sequence[Callable[[], Any]]) -> Iterator[None]:
    """To the processes that are forked meanwhile."""
    _inherited[:] = calls
    try:
        yield
    finally:
        _inherited.clear()


def _call_inherited(k: int) -> Any:
    return _inherited[k]()


def _can_fork() -> bool:
    """That is unsafe beside another thread, such as a notebook has, and beside the system libraries of macOS."""
    threads = [thread for thread in threading.enumerate() if thread.name != FORK_SAFE]
    return sys.platform == "linux" and len(threads) == 1 and not multiprocessing.current_process().daemon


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
    with client, _watching_memory(client):
        try:
            _require_package(client, address, (_call, function, tasks[:1]))
            futures = {}
            for k, task in enumerate(tasks):
                futures[client.submit(_call, function, task, pure=False, priority=-k)] = task
            for future in distributed.as_completed(futures, loop=client.loop):
                yield futures[future], future.result()
        except distributed.KilledWorker as error:
            raise RunError(
                f"Dask gave up on a batch ({error}). Most often the workers lack memory. {_MEMORY_ADVICE} Finished "
                "batches are kept: run the command again."
            ) from None
        except distributed.CancelledError as error:
            message = f"Dask gave up on a batch ({error}). Finished batches are kept: run the command again."
            raise RunError(message) from None


def _require_package(client: "Client", address: str, sample: object) -> None:
    """The scheduler unpacks each task too. A worker that cannot do so shuts down, and tells nobody why."""
    probe = partial(pickle.loads, pickle.dumps(sample))  # to send this takes only Python itself
    place = "the scheduler"
    try:
        client.run_on_scheduler(probe)
        if not client.nthreads():
            log.warning("The scheduler at %s has no workers yet; waiting for some.", address)
        place = "a worker"
        client.submit(probe, pure=False).result()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"--scheduler {address}: {place} lacks skpd-cli, or has another release ({error}). Install this "
            "release for the scheduler and every worker, and start them again."
        ) from None


@contextmanager
def _watching_memory(client: "Client") -> Iterator[None]:
    """Dask pauses a worker near its memory limit. One that holds the cells then waits for ever, and in silence."""
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(_WATCH_SECONDS):
            workers = client.scheduler_info(n_workers=-1).get("workers", {})
            paused = [name for name, worker in workers.items() if worker.get("status") == "paused"]
            if paused:
                log.warning(
                    "Dask has paused the worker %s near its memory limit, and it may never go on. %s",
                    paused[0],
                    _MEMORY_ADVICE,
                )
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join(_CONNECT_SECONDS)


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

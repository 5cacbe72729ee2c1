"""Map a function over tasks, on local processes or on a Dask cluster."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from multiprocessing import resource_tracker
from queue import Empty, SimpleQueue
from typing import TypeVar

import psutil
from joblib.externals.loky import ProcessPoolExecutor, process_executor

from mdr_bench.kernels.threads import serial_libraries, set_threads, thread_count
from mdr_bench.studies.cluster import on_cluster

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

# Enough to keep the workers busy while the caller draws a figure.
_QUEUED_PER_WORKER = 64
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def run_tasks(
    function: Callable[[_Task], _Result],
    tasks: Iterable[_Task],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Generator[tuple[_Task, _Result], None, None]:
    """Yield ``(task, function(task))`` as tasks finish, each computed on one thread.

    Tasks start in order. `workers` defaults to one process per core, and 1 works in this process;
    `scheduler` is the address of a Dask scheduler. The first error is raised here. Closing the
    generator stops the work.

    >>> list(run_tasks(abs, [-1, -2], workers=1))
    [(-1, 1), (-2, 2)]
    """
    check_workers(workers, scheduler)
    call = partial(_on_threads, 1, function)
    waiting = iter(tasks)
    first = list(islice(waiting, workers or thread_count()))
    waiting = chain(first, waiting)
    if first and scheduler is not None:
        return on_cluster(call, waiting, scheduler)
    if len(first) > 1:
        return _on_processes(call, waiting, len(first))
    return ((task, call(task)) for task in waiting)


def run_apart(function: Callable[[_Task], _Result], task: _Task) -> _Result:
    """Return ``function(task)`` from a fresh process, which may use as many threads as this one."""
    [(_, result)] = _on_processes(partial(_on_threads, thread_count(), function), iter([task]), 1)
    return result


def check_workers(workers: int | None, scheduler: str | None) -> None:
    """Refuse what `run_tasks` would, before there is a task."""
    if workers is not None and scheduler is not None:
        raise ValueError("workers caps local processes, so it cannot be given with a scheduler")
    if workers is not None and not (hasattr(workers, "__index__") and workers >= 1):
        raise ValueError(f"workers must be a whole number, at least 1, not {workers!r}")


def _on_threads(n_threads: int, function: Callable[[_Task], _Result], task: _Task) -> _Result:
    previous = set_threads(n_threads)
    try:
        with serial_libraries():
            return function(task)
    finally:
        set_threads(previous)


def _on_processes(
    function: Callable[[_Task], _Result], tasks: Iterator[_Task], workers: int
) -> Generator[tuple[_Task, _Result], None, None]:
    # Unlike the standard pool, loky does not run the caller's script again in each worker, and it
    # can send a function that was defined in a notebook.
    pool = ProcessPoolExecutor(
        workers, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD
    )
    running: dict[Future[_Result], _Task] = {}
    finished: SimpleQueue[Future[_Result]] = SimpleQueue()

    def submit(count: int) -> None:
        for task in islice(tasks, count):
            future = pool.submit(function, task)
            running[future] = task
            future.add_done_callback(finished.put)

    try:
        with _interrupts_held():
            submit(1)
        submit(_QUEUED_PER_WORKER * workers)
        while running:
            try:
                # Polars' signal handler makes an endless wait deaf to Ctrl-C.
                future = finished.get(timeout=0.1)
            except Empty:
                continue
            yield running.pop(future), future.result()
            submit(1)
    except BrokenExecutor as error:
        raise ChildProcessError(
            "a worker process died, or could not load its task. If memory ran out, use fewer "
            "workers or a smaller size"
        ) from error
    finally:
        # Otherwise loky drops the tasks that wait, still looks them up, and prints a KeyError.
        with suppress(Empty, AttributeError):
            while True:
                pool._work_ids.get_nowait()
        pool.shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Start processes with Ctrl-C blocked, or each would print a traceback while it imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Starting it later would lift the block.
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # loky takes a worker that grows by 300 MB for a leak and replaces it; ours cache a world.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """End this worker once its parent is gone, which after ``kill -9`` nothing else would do."""
    try:
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    except psutil.NoSuchProcess:
        pass
    os._exit(1)

"""Send tasks to a Dask cluster."""

import logging
import pickle
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from importlib import import_module
from itertools import islice
from typing import Any, TypeVar

from mdr_bench.studies.processes import UNLOADABLE, pack

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_QUEUED = 2048
_LOG = logging.getLogger(__name__)


def on_cluster(
    function: Callable[[_Task], _Result], tasks: Iterator[_Task], address: str
) -> Generator[tuple[_Task, _Result], None, None]:
    """Yield ``(task, function(task))`` as tasks finish. Dask reruns those of a lost worker."""
    distributed = _distributed()
    running: dict[Any, _Task] = {}
    with _connect(distributed, address) as client:
        if not client.nthreads():
            _LOG.warning("Waiting for a worker. Start one with: dask worker %s", address)
        finished = distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for task in islice(tasks, count):
                future = client.submit(_bind(pack(function, task)), pure=False)
                running[future] = task
                finished.add(future)

        try:
            submit(_QUEUED)
            for future in finished:
                yield running.pop(future), future.result()
                submit(1)
        except distributed.KilledWorker as error:
            raise ChildProcessError(
                "one task killed several Dask workers in turn; they may need more memory"
            ) from error
        except (
            CancelledError,
            distributed.client.ClosedClientError,
            distributed.comm.CommClosedError,
        ) as error:
            _close_quietly(client)
            raise ConnectionError(f"lost the Dask scheduler at {address}") from error


def _close_quietly(client: Any) -> None:
    """Stop a client's attempts to reconnect, without the traceback that it would log."""
    logger = logging.getLogger("distributed.client")
    disabled, logger.disabled = logger.disabled, True
    try:
        client.close()
    finally:
        logger.disabled = disabled


def _bind(packed: bytes) -> Callable[[], Any]:
    """Wrap a task so that only a worker opens it.

    The scheduler unpickles what it is sent, and would otherwise have to import the user's modules
    and ours. So the closure may name nothing of this package.
    """

    def mdr_bench() -> Any:  # Dask's dashboard shows this name.
        try:
            function, task = pickle.loads(packed)
        except Exception as error:
            raise ValueError(UNLOADABLE.format("Dask worker", error)) from None
        return function(task)

    return mdr_bench


def _distributed() -> Any:
    try:
        return import_module("distributed")
    except ImportError:
        raise ValueError(
            'a scheduler needs Dask: install the extra, with pip install ".[dask]" in a clone'
        ) from None


def _connect(distributed: Any, address: str) -> Any:
    if not isinstance(address, str) or not address.strip():
        raise ValueError(f"scheduler must be an address such as tcp://HOST:8786, not {address!r}")
    try:
        return distributed.Client(address, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {address}. Start one with: dask scheduler"
        ) from error
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"cannot use the scheduler address {address!r}: {error}") from error

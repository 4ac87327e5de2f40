"""The one way to map work: here, on a `concurrent.futures` executor, or on a Dask cluster.

A task carries its own random stream, and is run in the same way wherever it lands. So no result
depends on the executor, or on how many workers it has.
"""

import copy
import os
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from itertools import chain
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from pymc_sphere._progress import track
from pymc_sphere._threads import chain_threads
from pymc_sphere.data.messages import warn

T = TypeVar("T")
R = TypeVar("R")
Warned = list[tuple[str, type[Warning]]]

# A draw can take less time than its trip to a worker, so draws travel in batches.
_MOST_TASKS = 100
_LOCKS: dict[int, AbstractContextManager] = {}
# Runs that were stopped. A thread that is waiting its turn can no longer be cancelled.
_STOPPED: set[str] = set()


def check_executor(executor: Any) -> None:
    """Refuse what cannot run tasks."""
    if executor is None:
        return
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be one such as concurrent.futures.ProcessPoolExecutor(4), or a "
            f"dask.distributed.Client(cluster); got {executor!r}."
        )
    if _is_dask(executor) and executor.asynchronous:
        raise TypeError("executor is an asynchronous Dask client. Use asynchronous=False.")


def map_tasks(
    function: Callable[[T], R],
    tasks: Sequence[T],
    executor: Any = None,
    description: str = "",
    progressbar: bool = False,
) -> Iterator[R]:
    """Yield `function(task)` for each task in order, and give each distinct warning once.

    Bind what the tasks share to `function`, which a worker unpacks once, and keep the tasks small.
    The first error in their order is raised. It, or an interrupt, cancels those not yet begun.
    """
    check_executor(executor)
    run, futures, given = uuid.uuid4().hex, list[Any](), set[tuple[str, type[Warning]]]()
    done = 0
    try:
        if executor is not None:
            futures.extend(_submit(executor, run, _pack(function), tasks))
        for task in track(tasks, description, progressbar):
            result, warned = futures[done].result() if futures else _call(function, task)
            done += 1
            if fresh := [item for item in warned if item not in given]:
                given.update(fresh)
                # Out of turn, a worker thread would record these as its own.
                with _turn():
                    for message, category in fresh:
                        warn(category(message))
            yield result
    finally:
        if futures:
            _finish(run, futures[done:])


def map_draws(
    draw: Callable[[np.random.Generator], R],
    skip: Callable[[np.random.Generator], object],
    count: int,
    rng: np.random.Generator,
    executor: Any,
    description: str,
    progressbar: bool,
) -> list[R]:
    """Return `[draw(rng) for _ in range(count)]`, for draws whose random numbers cost little.

    `skip` takes from the stream just what `draw` does, to find where each task's share starts.
    """
    tasks, size = [], -(-count // _MOST_TASKS)
    for done in range(count):
        if done % size == 0:
            tasks.append((copy.deepcopy(rng), min(size, count - done)))
        skip(rng)
    batches = map_tasks(partial(_repeat, draw), tasks, executor, description, progressbar)
    return list(chain.from_iterable(batches))


def _repeat(draw: Callable[[np.random.Generator], R], task: tuple[Any, int]) -> list[R]:
    rng, count = task
    return [draw(rng) for _ in range(count)]


def _is_dask(executor: Any) -> bool:
    # Whoever has a client has imported its module.
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))


def _turn() -> AbstractContextManager:
    """Return the lock at which this process's threads queue.

    PyTensor's flags, BLAS's limits and the warning filters belong to the whole process. A forked
    worker gets a new lock, since its parent's may have been held at the fork.
    """
    return _LOCKS.setdefault(os.getpid(), threading.RLock())


def _pack(function: Callable) -> bytes:
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        error.add_note("The work cannot be pickled for the workers. Leave out executor=.")
        raise


def _submit(executor: Any, run: str, packed: bytes, tasks: Sequence) -> Iterator[Any]:
    if not _is_dask(executor):
        yield from (executor.submit(_work, run, packed, task) for task in tasks)
        return
    # Unlike scattered data, a task's result waits for workers to start, and survives their loss.
    with _turn(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = executor.submit(bytes, packed, key=f"pymc_sphere_data-{run}")
    for k, task in enumerate(tasks):
        yield executor.submit(_work, run, shared, task, key=f"pymc_sphere-{run}-{k}", priority=-k)


def _finish(run: str, unfinished: list[Any]) -> None:
    if unfinished:
        _STOPPED.add(run)
    for future in reversed(unfinished):
        future.cancel()
    # A worker thread must put the process's settings back before the caller goes on.
    with _turn():
        _unpack.cache_clear()


@lru_cache(maxsize=2)
def _unpack(run: str, packed: bytes) -> Callable:
    """Unpickle once for each run, since that can compile a PyTensor function."""
    return cloudpickle.loads(packed)


def _work(run: str, packed: bytes, task: Any) -> tuple[Any, Warned] | None:
    with _turn():
        return None if run in _STOPPED else _call(_unpack(run, packed), task)


def _call(function: Callable[[T], R], task: T) -> tuple[R, Warned]:
    with _turn(), chain_threads(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = function(task)
    return result, list(dict.fromkeys((str(item.message), item.category) for item in caught))

"""Control of threads: those of BLAS, and those that share a compiled loop."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# Threads cost more than they save on a matrix with fewer rows than this.
_LARGE = 800

_controller = cache(ThreadpoolController)
_allowed = ContextVar("threads", default=1)
_sharing = ContextVar[int | None]("sharing", default=None)


def available_cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_thread() -> AbstractContextManager:
    """Hold BLAS to one thread.

    Chains already fill the cores, and PyMC sets no limit in forked workers. NumPy and SciPy also
    bring a thread pool each, and the two fight when calls alternate.
    """
    pools = (pool for pool in _controller().lib_controllers if pool.user_api == "blas")
    # Asking costs far less than setting, and every sweep comes here.
    if all(pool.num_threads == 1 for pool in pools):
        return nullcontext()
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def chain_threads(count: int) -> Iterator[None]:
    """Hold BLAS to one thread, but let large factorisations and compiled loops use `count`."""
    token = _allowed.set(count)
    try:
        with one_thread(), sharing(count):
            yield
    finally:
        _allowed.reset(token)


@contextmanager
def sharing(count: int) -> Iterator[None]:
    """Let `share` use at most this many threads."""
    token = _sharing.set(count)
    try:
        yield
    finally:
        _sharing.reset(token)


def loop_threads() -> int:
    """Count the threads that `share` may use: by default, every core or OMP_NUM_THREADS."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return _sharing.get() or min(available_cores(), int(asked) if asked.isdigit() else 2**20) or 1


def share(function: Callable, parts: Sequence) -> list[Any]:
    """Map a function that releases the interpreter's lock. No thread outlives the call."""
    if len(parts) < 2 or (count := min(loop_threads(), len(parts))) < 2:
        return list(map(function, parts))
    errors, left, results = np.geterr(), deque(enumerate(parts)), [None] * len(parts)

    def work() -> None:
        try:
            with sharing(1), np.errstate(**errors):
                while item := _next(left):
                    results[item[0]] = function(item[1])
        finally:
            left.clear()

    # A thread can be slow to wake, so this one works too.
    with ThreadPoolExecutor(count - 1) as pool:
        helpers = [pool.submit(work) for _ in range(count - 1)]
        work()
    for helper in helpers:
        helper.result()
    return results


def _next(left: deque) -> Any:
    try:
        return left.popleft()
    except IndexError:
        return None


def factoring(rows: int) -> AbstractContextManager:
    """Give the chain's threads to SciPy's BLAS, if the matrix is large."""
    if rows < _LARGE or _allowed.get() == 1:
        return nullcontext()
    return _scipy_pool().limit(limits=_allowed.get())


@cache
def _scipy_pool() -> ThreadpoolController:
    pools = _controller().select(user_api="blas")
    paths = [pool.filepath for pool in pools.lib_controllers]
    own = [path for path in paths if {"scipy", "scipy.libs"} & set(Path(path).parts[-3:-1])]
    # Outside wheels, NumPy and SciPy share one library.
    return pools.select(filepath=own or paths)

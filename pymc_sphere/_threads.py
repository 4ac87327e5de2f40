"""Control of BLAS threads."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

# Threads cost more than they save on a matrix with fewer rows than this.
_LARGE = 800

_controller = cache(ThreadpoolController)
_allowed = ContextVar("threads", default=1)


def available_cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_thread() -> AbstractContextManager:
    """Hold BLAS to one thread.

    Chains already fill the cores, and PyMC sets no limit in forked workers. NumPy and SciPy also
    bring a thread pool each, and the two fight when calls alternate.
    """
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def chain_threads(count: int) -> Iterator[None]:
    """Hold BLAS to one thread, but let large factorisations use `count`."""
    token = _allowed.set(count)
    try:
        with one_thread():
            yield
    finally:
        _allowed.reset(token)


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

"""Control of BLAS threads."""

import os
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def available_cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_thread() -> AbstractContextManager:
    """Hold BLAS to one thread.

    Chains already fill the cores, and PyMC sets no limit in forked workers. NumPy and SciPy also
    bring a thread pool each, and the two fight when calls alternate.
    """
    return _controller().limit(limits=1, user_api="blas")


def factoring_threads(count: int) -> AbstractContextManager:
    """Give `count` threads to SciPy's BLAS, which does the factoring. Use inside `one_thread`."""
    pools = _controller().select(user_api="blas")
    paths = [pool.filepath for pool in pools.lib_controllers]
    # Outside wheels, NumPy and SciPy share one library.
    own = [
        path
        for path in paths
        if os.path.dirname(path).rpartition("site-packages")[2][1:6] == "scipy"
    ]
    return pools.select(filepath=own or paths).limit(limits=count)

"""Control of BLAS threads."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager:
    """Hold BLAS to one thread.

    Chains already fill the cores, and PyMC sets no limit in forked workers. NumPy and SciPy also
    bring a thread pool each, and the two fight when calls alternate.
    """
    return _controller().limit(limits=1, user_api="blas")

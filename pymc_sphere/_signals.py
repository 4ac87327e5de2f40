"""Ctrl-C and SIGTERM, caught so that finished work can be kept."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import FrameType


class Stop(BaseException):
    """An interrupt that PyMC lets through. After a KeyboardInterrupt it starts the next chain."""


@dataclass
class Watch:
    """What a signal does, and whether one has come."""

    #: Whether a sampler that is stopped returns its draws. If not, the interrupt goes on upwards.
    keep: bool
    #: What a signal raises. With None it is only noted.
    raises: type[BaseException] | None = Stop
    caught: bool = False
    process: int = field(default_factory=os.getpid)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self.process:
            # A forked worker inherited this handler. Its parent has the draws, and reports.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        self.caught = True
        if error := self.raises:
            # A second signal must not spoil the keeping. `timeout`, for one, always sends two.
            self.hold()
            raise error

    def hold(self) -> None:
        """From now on only note signals, if there is work to keep."""
        if self.keep:
            self.raises = None


_active: ContextVar[Watch | None] = ContextVar("watch", default=None)


def _unclaimed() -> list[signal.Signals]:
    """List the signals that the program neither ignores nor handles in its own way."""
    if threading.current_thread() is not threading.main_thread():
        return []
    # A pool ends its workers with SIGTERM, and then waits for them.
    numbers = [signal.SIGINT] + [signal.SIGTERM] * (multiprocessing.parent_process() is None)
    usual = signal.SIG_DFL, signal.default_int_handler
    return [number for number in numbers if signal.getsignal(number) in usual]


@contextmanager
def watching(*, keep: bool) -> Iterator[Watch]:
    """Watch for signals. One that nothing inside absorbs leaves as a KeyboardInterrupt.

    Where these are nested, the outermost decides, since it knows what the work is for.
    """
    if (outer := _active.get()) is not None and outer.process == os.getpid():
        yield outer
        return
    watch = Watch(keep)
    token = _active.set(watch)
    previous = {number: signal.signal(number, watch) for number in _unclaimed()}
    try:
        yield watch
    except Stop:
        raise KeyboardInterrupt from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        _active.reset(token)

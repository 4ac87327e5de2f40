"""Without a terminal, long work is never silent."""

import logging
import threading
from types import SimpleNamespace

import pytest

from pymc_sphere import _progress


@pytest.fixture
def lines(caplog):
    caplog.set_level(logging.DEBUG, "pymc.sphere")
    return caplog


def test_the_time_left_is_logged_ever_less_often(lines, monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(_progress, "time", clock)
    for _ in _progress.track(range(40), "Rotating", True):
        clock.now += 5
    assert lines.messages == [
        "Rotating: 2 of 40; about 3 min left.",
        "Rotating: 6 of 40; about 3 min left.",
        "Rotating: 14 of 40; about 2 min left.",
        "Rotating: 30 of 40; about 50 s left.",
    ]


def test_work_of_unknown_length_is_logged(lines, monkeypatch):
    heard = threading.Event()
    monkeypatch.setattr(_progress, "_FIRST_WAIT", 0.001)
    monkeypatch.setattr(_progress.log, "filters", [lambda record: heard.set() or True])
    with _progress.working("Searching", False):
        assert heard.wait(60)
    assert lines.messages[0].startswith("Searching: still at work")

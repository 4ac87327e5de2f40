"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file beside `path`, and rename it into place if all goes well.

    The file is made at once, so a place that cannot be written is found before any long work.
    """
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: give a file name in a folder that exists.")
    temporary = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        temporary.touch()
    except OSError as error:
        raise type(error)(
            f"Cannot save to {path}: {error.strerror}. Choose another folder."
        ) from error
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)

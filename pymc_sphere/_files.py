"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def _beside(path: str | PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Yield the file that `path` means, and an empty temporary one in its folder."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.isdir(target) or not os.path.isdir(target.parent) or str(path).endswith(os.sep):
        raise FileNotFoundError(f"Cannot save to {path}: give a file name in a folder that exists.")
    # Renaming would replace a device, a pipe or a protected file without complaint.
    if os.path.exists(target) and not (target.is_file() and os.access(target, os.W_OK)):
        raise PermissionError(
            f"Cannot save to {path}: it is read-only, or no ordinary file. Choose another name."
        )
    temporary = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with suppress(FileNotFoundError):
            target.stat()  # Finds a name that is too long.
        temporary.touch()
    except OSError as error:
        raise type(error)(
            f"Cannot save to {path}: {error.strerror}. Choose another place."
        ) from error
    try:
        yield target, temporary
    finally:
        temporary.unlink(missing_ok=True)


def check_writable(path: str | PathLike[str]) -> None:
    """Refuse a place that cannot be written, before any long work."""
    with _beside(path):
        pass


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file beside `path`, and rename it into place if all goes well."""
    with _beside(path) as (target, temporary):
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        # The NetCDF library reports a full disk as a RuntimeError.
        except (OSError, RuntimeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise OSError(f"Cannot save to {path}: {reason}. Is the disk full?") from error


@contextmanager
def replacing_folder(path: str | PathLike[str]) -> Iterator[Path]:
    """Yield the name for a new folder, and swap it with any at `path` if all goes well."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    with TemporaryDirectory(".partial", ".", target.parent) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        yield new
        try:
            if target.exists():
                target.rename(old)
            new.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)

"""Unpack a compressed file or a zip archive into a temporary folder."""

import bz2
import gzip
import lzma
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pymc_sphere.data.gridded.stores import is_zarr, signature
from pymc_sphere.data.messages import listing
from pymc_sphere.data.tables.libraries import is_workbook

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ZIP = b"PK\x03\x04"


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield the one file or Zarr store inside `path`, or `path` itself if it is not packed."""
    start = signature(path)
    if not start.startswith((_ZIP, *_OPENERS)) or is_workbook(path):
        yield path
        return
    with TemporaryDirectory() as folder:
        # The same name keeps later messages about the file that the user knows.
        target = Path(folder, path.name)
        try:
            if start.startswith(_ZIP):
                target = _unzip(path, target)
            else:
                opener = next(o for magic, o in _OPENERS.items() if start.startswith(magic))
                with opener(path) as source, target.open("wb") as copy:
                    shutil.copyfileobj(source, copy)
        except (
            OSError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            lzma.LZMAError,
            zlib.error,
        ) as e:
            raise ValueError(
                f"{path.name} cannot be unpacked ({e}). If it is damaged or incomplete, copy it "
                "again. Otherwise unpack it yourself."
            ) from e
        yield target


def _unzip(path: Path, target: Path) -> Path:
    with zipfile.ZipFile(path) as archive:
        archive.extractall(target)
    while target.is_dir() and not is_zarr(target):
        members = sorted(p for p in target.iterdir() if not p.name.startswith((".", "__MACOSX")))
        if len(members) != 1:
            raise ValueError(
                f"{path.name} holds {listing(p.name for p in members)}. Unpack it, and name one."
            )
        target = members[0]
    return target

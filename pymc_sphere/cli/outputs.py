"""Check a file that the command is to write, before any work."""

import os
from pathlib import Path

from pymc_sphere._files import check_writable
from pymc_sphere.data.writing import format_of


def _apart(out: str, inputs: tuple[str | None, ...]) -> Path:
    """Refuse a path that is an input under any name."""
    path = Path(os.path.expanduser(out))
    for source in (Path(os.path.expanduser(name)) for name in inputs if name):
        # A Zarr store is a folder, so either may lie inside the other.
        for one, other in (source, path), (path, source):
            places = [other, *Path(os.path.realpath(other)).parents]
            if os.path.exists(one) and any(os.path.exists(p) and one.samefile(p) for p in places):
                raise ValueError(f"--out would overwrite the input {source}. Choose another name.")
    return path


def check_output(out: str, *inputs: str | None) -> Path:
    """Refuse a file that cannot be written, or that is an input."""
    check_writable(out)
    return _apart(out, inputs)


def check_result_output(out: str, *inputs: str | None) -> tuple[Path, str]:
    """Check a file for `ps.write`. Return its format too."""
    path = _apart(out, inputs)
    return path, format_of(out)

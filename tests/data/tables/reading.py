"""Read a table that a test spells out."""

import tempfile
from pathlib import Path

import pymc_sphere as ps


def read(content, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.txt")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ps.read(path, **options)

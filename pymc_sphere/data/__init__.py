"""Fields from arrays and files, and bundled sample data."""

from .arrays import field
from .files import read
from .samples import winds

__all__ = ["field", "read", "winds"]

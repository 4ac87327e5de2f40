"""Fields from arrays and files, and bundled sample data."""

from .arrays import field
from .samples import winds

__all__ = ["field", "winds"]

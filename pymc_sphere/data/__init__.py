"""Fields from arrays and files, and bundled sample data."""

from pymc_sphere.data.arrays import field
from pymc_sphere.data.files import read
from pymc_sphere.data.samples import relief, winds

__all__ = ["field", "read", "relief", "winds"]

"""Bayesian random-field models for data on the globe, built on PyMC."""

import lazy_loader

from pymc_sphere._version import __version__ as __version__

# The names are listed in __init__.pyi. They load on first use, so that only work that needs PyMC
# pays for importing it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

"""Tests of isotropy on the sphere and on the plane, and variograms. Nothing here imports PyMC."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

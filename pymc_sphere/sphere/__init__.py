"""Sites, harmonics and needlets on the unit sphere."""

from pymc_sphere.sphere.needlets import NeedletFrame
from pymc_sphere.sphere.windows import window

__all__ = ["NeedletFrame", "window"]

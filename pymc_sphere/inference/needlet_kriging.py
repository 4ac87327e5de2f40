"""Kriging of the Gaussian needlet model."""

import numpy as np

from pymc_sphere.inference import linalg
from pymc_sphere.inference.regression import Group, Parameters
from pymc_sphere.sphere.basis import NeedletBasis
from pymc_sphere.sphere.sites import Array, Sites


class NeedletKriger:
    """Kriging through the harmonic coefficients, which are independent in the Gaussian model."""

    def __init__(self, basis: NeedletBasis, group: Group, new: Sites) -> None:
        self._basis, self._group = basis, group
        self._old, self._new = basis.harmonics(group.sites), basis.harmonics(new)

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        """Krige each column of data. Return shape (new site, column), and the variance."""
        sd = np.sqrt(parameters["sigma"] ** 2 @ self._basis.harmonic_windows**2)
        design = self._old * sd * (self._group.profile(parameters) / parameters["tau"])[:, None]
        # A QR factor keeps the digits that the normal equations lose when τ is tiny.
        q, r = np.linalg.qr(np.vstack([design, np.eye(len(sd))]))
        new = linalg.whiten(r.T, (self._new * sd).T)
        projected = q[: len(design)].T @ columns / parameters["tau"]
        return new.T @ projected, np.square(new).sum(axis=0)

"""The thesis's axial covariances, in parameters that are free of each other's bounds.

R is a latitude kernel times a function h of Θ = Δλ + u Δφ. With C the kernel's stationary part,

    c1 = σ² / (C(0) h(0)),        c2 = C(0) (1 + baseline),

so that σ is in the data's units whatever a and p are, and any baseline from 0 is valid.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from pymc_sphere.simulate import formulas
from pymc_sphere.solvers.circulant import CirculantFactor
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.solvers.ring_grid import RingGrid
from pymc_sphere.sphere.sites import Array, Sites


@dataclass(frozen=True)
class AxialForm:
    """A longitude model and a latitude kernel. Coordinates are in degrees.

    Methods with `xp` take NumPy values, or tensors with ``xp=pytensor.tensor``.
    """

    model: int
    kernel: str

    @property
    def parameters(self) -> list[str]:
        """The parameters that this form uses."""
        unused = {"baseline": self.kernel == "stationary", "p": self.model == 3}
        return [name for name in ("sigma", "baseline", "a", "p", "u") if not unused.get(name)]

    def scales(self, parameters: dict[str, Any], xp: Any = np) -> dict[str, Any]:
        """Return the thesis's c1, and its c2 if the kernel has one."""
        peak = formulas.smallest_c2(self.kernel, parameters["a"])
        crest = formulas.longitude_model(self.model, np.float64(0), p=parameters.get("p"), xp=xp)
        c1 = parameters["sigma"] ** 2 / (peak * crest)
        if "baseline" not in self.parameters:
            return {"c1": c1}
        return {"c1": c1, "c2": peak * (1 + parameters["baseline"])}

    def across(self, parameters: dict[str, Any], lat1: Any, lat2: Any, xp: Any = np) -> Any:
        """Return the latitude kernel."""
        phi1, phi2 = formulas.polar_angle(lat1), formulas.polar_angle(lat2)
        scales = {"c2": None} | self.scales(parameters, xp)
        return formulas.latitude_kernel(self.kernel, phi1, phi2, a=parameters["a"], xp=xp, **scales)

    def along(self, parameters: dict[str, Any], dlat: Any, dlon: Any, xp: Any = np) -> Any:
        """Return the longitude model."""
        theta = np.radians(dlon) + parameters["u"] * np.radians(dlat)
        return formulas.longitude_model(self.model, theta, p=parameters.get("p"), xp=xp)

    def between(self, parameters: dict[str, Any], rows: Sites, columns: Sites) -> Array:
        """Return the covariance matrix of two lists of sites."""
        lat, dlon = rows.lat[:, None], rows.lon[:, None] - columns.lon
        across = self.across(parameters, lat, columns.lat)
        return across * self.along(parameters, lat - columns.lat, dlon)

    def variance(self, parameters: Parameters, lat: Array) -> Array:
        """Return the variance at each latitude."""
        return self.across(parameters, lat, lat) * self.along(parameters, 0.0, 0.0)

    def factor(
        self, parameters: Parameters, grid: RingGrid, profile: Array, noise: Array
    ) -> CirculantFactor:
        """Factor the covariance on a grid, with each ring's profile and its noise's variance."""
        distance, pair = grid.separations
        # Transforming the values on the grid, rather than the series, keeps the aliased variance.
        # A distance is φ1 - φ2 in the lower triangle, which is the one that is read.
        spectrum = fft.rfft(self.along(parameters, distance, grid.lags[:, None]), axis=0)
        blocks = spectrum.take(pair, axis=1)
        blocks *= np.outer(profile, profile) * self.across(parameters, grid.lat[:, None], grid.lat)
        blocks.reshape(len(blocks), -1)[:, :: len(profile) + 1] += noise
        return CirculantFactor(grid, blocks)

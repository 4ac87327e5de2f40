"""Bases for a curve in one covariate. Each is made from the fitted values, and takes any others."""

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from pymc_sphere.sphere.sites import Array


def _knots(values: Array, count: int) -> Array:
    return np.quantile(np.unique(values), np.linspace(0, 1, count))


class Polynomials:
    """Those of degree 1 and up, orthonormal over the fitted values."""

    def __init__(self, values: Array, degree: int) -> None:
        self.size, self._mean, self._sd = degree, values.mean(), values.std()
        triangle = np.linalg.qr(self._powers(values) / np.sqrt(len(values)), mode="r")
        self._weights = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])[:, 1:]

    def _powers(self, values: Array) -> Array:
        return np.vander((values - self._mean) / self._sd, self.size + 1, increasing=True)

    def __call__(self, values: Array) -> Array:
        """Return a column for each polynomial."""
        return self._powers(values) @ self._weights


class BSplines:
    """Cubic B-splines but the first, with knots at quantiles. They level off beyond the data."""

    def __init__(self, values: Array, size: int) -> None:
        self.size, self._knots = size, np.pad(_knots(values, size - 1), 3, "edge")

    def __call__(self, values: Array) -> Array:
        """Return a column for each spline."""
        inside = values.clip(self._knots[0], self._knots[-1])
        return BSpline.design_matrix(inside, self._knots, 3).toarray()[:, 1:]


class Wiggles:
    """What a natural cubic spline adds to a straight line, which it becomes beyond the data.

    Independent coefficients of one variance penalise the integral of the squared second derivative
    (Wood 2017, Generalized Additive Models, sections 5.3.1 and 5.8). With a variance of 1, the
    curve has a mean square of 1 over the fitted values, and no mean or slope there.
    """

    def __init__(self, values: Array, knots: int) -> None:
        self._mean, self._sd = values.mean(), values.std()
        standard = (values - self._mean) / self._sd
        self._knots = _knots(standard, min(knots, len(np.unique(values))))
        self.size = len(self._knots) - 2
        self._spline = CubicSpline(self._knots, np.eye(self.size + 2), bc_type="natural")
        # The second derivative is linear between knots, so its square has a closed integral.
        second, gaps = self._spline(self._knots, 2), np.diff(self._knots)[:, None]
        middle, change = (second[1:] + second[:-1]) / 2, np.diff(second, axis=0) / np.sqrt(12)
        roots = np.vstack([middle * np.sqrt(gaps), change * np.sqrt(gaps)])
        _, sizes, ways = np.linalg.svd(roots, full_matrices=False)
        # The smoothest comes first. A fixed sign makes the coefficients the same on any machine.
        weights = (ways[: self.size].T / sizes[: self.size])[:, ::-1]
        weights = weights * np.sign(np.exp(np.linspace(0, 3, self.size + 2)) @ weights)
        columns = self._columns(standard)
        line = np.linalg.lstsq(columns[:, :2], columns[:, 2:] @ weights)[0]
        weights = np.vstack([-line, weights])
        self._weights = weights / np.sqrt(np.square(columns @ weights).sum(axis=1).mean())

    def _columns(self, standard: Array) -> Array:
        """Return a constant, the values, and a spline for each knot."""
        inside = standard.clip(self._knots[0], self._knots[-1])
        splines = self._spline(inside) + (standard - inside)[:, None] * self._spline(inside, 1)
        return np.column_stack([np.ones(len(standard)), standard, splines])

    def __call__(self, values: Array) -> Array:
        """Return a column for each wiggle."""
        return self._columns((values - self._mean) / self._sd) @ self._weights

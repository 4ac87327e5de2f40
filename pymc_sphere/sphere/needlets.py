"""Spherical needlets (Fan et al. 2018, section 2.1)."""

from collections.abc import Mapping

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from pymc_sphere.sphere.basis import NeedletBasis
from pymc_sphere.sphere.designs import NodeSource
from pymc_sphere.sphere.harmonics import harmonic_matrix, zonal_series
from pymc_sphere.sphere.sites import Array, Sites, as_floats


class NeedletFrame:
    """The needlets of a range of levels, ordered by level and then by node.

    Parameters
    ----------
    levels : (int, int)
        The first and last level, inclusive. Level j holds degrees 2**(j-1) + 1 to 2**(j+1) - 1.
    nodes : dict, optional
        For any level, a t-design to use instead of the bundled one: an array of x, y, z rows, or
        the path of a text file of them, as Womersley's are.

    Attributes
    ----------
    levels : tuple of int
        Every level.
    nodes : dict
        Each level's nodes, as rows of x, y, z. Their quadrature weights are equal.
    level : numpy.ndarray
        Each needlet's level.
    size : int
        The number of needlets.
    lmin, lmax : int
        The lowest and the highest harmonic degree.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> frame = ps.sphere.NeedletFrame(levels=(2, 3))
    >>> frame.lmin, frame.lmax
    (3, 15)
    """

    def __init__(
        self, levels: tuple[int, int], *, nodes: Mapping[int, NodeSource] | None = None
    ) -> None:
        self._basis = basis = NeedletBasis(levels, nodes)
        self.levels, self.nodes, self.level = basis.levels, basis.nodes, basis.level
        self.size, self.lmin, self.lmax = basis.size, basis.lmin, basis.lmax

    def __repr__(self) -> str:
        return f"NeedletFrame(levels=({self.levels[0]}, {self.levels[-1]}))"

    def evaluate(self, *, lat: ArrayLike, lon: ArrayLike) -> Array:
        """Evaluate every needlet: Fan's design matrix A.

        Parameters
        ----------
        lat, lon : array_like
            The sites, in degrees.

        Returns
        -------
        numpy.ndarray
            Shape (site, needlet).

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> ps.sphere.NeedletFrame(levels=(2, 2)).evaluate(lat=[0, 45], lon=[10, 20]).shape
        (2, 156)
        """
        harmonics = self._basis.harmonics(Sites.from_degrees(lat=lat, lon=lon))
        return self._basis.to_needlets(harmonics)

    def gradient(self, *, lat: ArrayLike, lon: ArrayLike) -> tuple[Array, Array]:
        """Differentiate every needlet along the unit sphere, poles included.

        Parameters
        ----------
        lat, lon : array_like
            The sites, in degrees.

        Returns
        -------
        east, north : numpy.ndarray
            Derivatives per radian of arc, each with shape (site, needlet).

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> east, north = ps.sphere.NeedletFrame(levels=(2, 2)).gradient(lat=[90], lon=[0])
        >>> east.shape
        (1, 156)
        """
        sites = Sites.from_degrees(lat=lat, lon=lon)
        slopes = []
        for nodes, weights in zip(self.nodes.values(), self._basis.windows, strict=True):
            series = legendre.legder(zonal_series(weights)) * np.sqrt(4 * np.pi / len(nodes))
            slopes.append(legendre.legval(sites.vectors @ nodes.T, series))
        slope, centres = np.hstack(slopes), np.vstack(list(self.nodes.values()))
        east, north = sites.tangents
        return slope * (east @ centres.T), slope * (north @ centres.T)

    def analyze(self, values: ArrayLike, *, lat: ArrayLike, lon: ArrayLike) -> Array:
        """Find a function's needlet coefficients, its inner products with the needlets.

        The function is taken to be the least-squares fit of the harmonics up to `lmax`, so the
        result is exact for any function of that degree.

        Parameters
        ----------
        values : array_like
            The function at the sites, with shape (..., site).
        lat, lon : array_like
            The sites, in degrees. They must cover the sphere, and number (lmax + 1)**2 or more.

        Returns
        -------
        numpy.ndarray
            Shape (..., needlet).

        Examples
        --------
        >>> import numpy as np
        >>> import pymc_sphere as ps
        >>> rng = np.random.default_rng(1)
        >>> lat, lon = rng.uniform(-90, 90, 200), rng.uniform(0, 360, 200)
        >>> frame, values = ps.sphere.NeedletFrame(levels=(0, 1)), np.sin(np.radians(lat))
        >>> coefficients = frame.analyze(values, lat=lat, lon=lon)
        >>> np.allclose(frame.synthesize(coefficients, lat=lat, lon=lon), values)
        True
        """
        sites = Sites.from_degrees(lat=lat, lon=lon)
        values = _vectors(values, "values", len(sites), "site")
        harmonics = harmonic_matrix(sites, self.lmax)
        series, _, rank, _ = np.linalg.lstsq(harmonics, values.reshape(-1, len(sites)).T, 1e-8)
        if rank < harmonics.shape[1]:
            raise ValueError(
                f"The sites determine only {rank} of the {harmonics.shape[1]} harmonics up to "
                f"degree {self.lmax}. Cover the sphere with more sites, or lower the last level."
            )
        coefficients = self._basis.to_needlets(series[self.lmin**2 :].T)
        return coefficients.reshape(*values.shape[:-1], self.size)

    def synthesize(self, coefficients: ArrayLike, *, lat: ArrayLike, lon: ArrayLike) -> Array:
        """Sum the needlets times their coefficients, in time and memory linear in the sites.

        Parameters
        ----------
        coefficients : array_like
            Shape (..., needlet).
        lat, lon : array_like
            The sites, in degrees.

        Returns
        -------
        numpy.ndarray
            Shape (..., site).

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> frame = ps.sphere.NeedletFrame(levels=(2, 3))
        >>> frame.synthesize(np.ones((5, frame.size)), lat=[0, 45], lon=[10, 20]).shape
        (5, 2)
        """
        sites = Sites.from_degrees(lat=lat, lon=lon)
        coefficients = _vectors(coefficients, "coefficients", self.size, "needlet")
        return self._basis.synthesize(coefficients, sites)

    def covariance(self, angle: ArrayLike, *, variance: ArrayLike = 1.0) -> Array:
        """Evaluate the covariance of a field with independent coefficients (Fan's Theorem 1).

        Parameters
        ----------
        angle : array_like
            Great-circle distances, in degrees.
        variance : float or array_like
            The coefficients' variance at each level: σ² ν / (ν - 2) for t coefficients.

        Returns
        -------
        numpy.ndarray
            The covariance, in the shape of `angle`.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> ps.sphere.NeedletFrame(levels=(2, 3)).covariance([0, 10], variance=[1, 0.1]).round(2)
        array([3.35, 2.25])
        """
        variance = as_floats(variance, "variance")
        if variance.shape not in [(), (len(self.levels),)] or not np.all(variance >= 0):
            raise ValueError(
                f"variance must be one non-negative number, or one for each of the levels "
                f"{self.levels}; got {variance}."
            )
        spectrum = np.broadcast_to(variance, len(self.levels)) @ self._basis.windows**2
        cosine = np.cos(np.radians(as_floats(angle, "angle")))
        return np.asarray(legendre.legval(cosine, zonal_series(spectrum)), dtype=float)


def _vectors(values: ArrayLike, name: str, length: int, axis: str) -> Array:
    array = as_floats(values, name)
    if array.shape[-1:] != (length,):
        raise ValueError(
            f"{name} has shape {array.shape}, but its last axis must have {length} entries, one "
            f"for each {axis}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has missing or infinite entries. Remove or replace them.")
    return array

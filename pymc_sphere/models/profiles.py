"""Variance profiles: the field's standard deviation is g(s) = exp(b(s)'η) times a constant."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, CubicSpline

from pymc_sphere import _checks
from pymc_sphere.inference.regression import LatitudeBasis
from pymc_sphere.models.observations import Covariates, Points, points_at
from pymc_sphere.models.settings import Settings
from pymc_sphere.sphere.sites import Array, as_floats


class Profile(Settings, ABC):
    """A basis b for the logarithm of the standard deviation. It has no intercept: σ is that."""

    def basis(
        self, *, lat: ArrayLike, lon: ArrayLike | None = None, covariates: Covariates | None = None
    ) -> Array:
        """Evaluate the basis, so that ``np.exp(basis @ eta)`` is g.

        Parameters
        ----------
        lat : array_like
            Latitudes, in degrees.
        lon : array_like, optional
            Longitudes. No built-in profile depends on them.
        covariates : dict, optional
            The values at these sites, for a `CovariateProfile`. Take that profile from
            ``fit.model.profile``, which holds the centre and scale that the fit used.

        Returns
        -------
        numpy.ndarray
            Shape (site, term).

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> ps.LatitudeSpline(knots=[0]).basis(lat=[90, 0])
        array([[0.  , 0.  , 0.  , 0.  ],
               [0.25, 0.5 , 0.25, 0.  ]])
        """
        lon = np.zeros(np.shape(lat)) if lon is None else lon
        points = points_at(lat, lon, covariates, self._covariates)
        return self._resolved(points)._basis(points)

    @property
    def _covariates(self) -> tuple[str, ...]:
        return ()

    @property
    def _terms(self) -> range:
        """The labels of η. They start at 1, as the paper's do."""
        origin = points_at(0, 0, dict.fromkeys(self._covariates, 0), self._covariates)
        return range(1, self._basis(origin).shape[1] + 1)

    @property
    def _knots(self) -> Sequence[float] | None:
        """Where the pieces of a spline in latitude meet. None for any other profile."""
        return None

    @property
    def _latitude_basis(self) -> LatitudeBasis | None:
        if self._knots is None:
            return None
        return LatitudeBasis(self._knots, lambda lat: self.basis(lat=lat))

    def _resolved(self, points: Points) -> Self:
        """Fix whatever depends on the data."""
        return self

    @abstractmethod
    def _basis(self, points: Points) -> Array: ...


@dataclass(frozen=True)
class ConstantProfile(Profile):
    """The same variance everywhere, which makes the field isotropic. This is the default.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.Needlet().profile
    ConstantProfile()
    """

    def _basis(self, points: Points) -> Array:
        return np.empty((len(points), 0))


@dataclass(frozen=True)
class LatitudeSpline(Profile):
    """Cubic B-splines in latitude, from pole to pole, with g = 1 at the north pole.

    η has three more entries than there are knots, and runs from north to south.

    Parameters
    ----------
    knots : sequence of float, default (0,)
        The interior knots, in degrees north. The default is that of Fan's simulations.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> model = ps.Needlet(profile=ps.LatitudeSpline(knots=[-30, 30]))
    >>> model.profile.basis(lat=[45]).shape
    (1, 5)
    """

    knots: Sequence[float] = (0.0,)

    def __post_init__(self) -> None:
        self._set(knots=_interior_knots(self.knots, -90, 90))

    @property
    def _knots(self) -> Sequence[float]:
        return self.knots

    def _basis(self, points: Points) -> Array:
        knots = np.concatenate([[0] * 4, 90 - np.array(self.knots[::-1]), [180] * 4])
        return BSpline.design_matrix(90 - points.sites.lat, knots, 3).toarray()[:, 1:]


@dataclass(frozen=True)
class NaturalSpline(Profile):
    """A natural cubic spline in latitude, linear beyond its boundary knots.

    g is 1 at the northern boundary. η holds log g at the other knots, from north to south.

    Parameters
    ----------
    knots : sequence of float, default (0,)
        The interior knots, in degrees north.
    boundary : (float, float), default (-90, 90)
        The southern and northern boundary knots.

    Examples
    --------
    Fan's profile for the ionosphere, in stretched latitude:

    >>> import pymc_sphere as ps
    >>> ps.NaturalSpline(knots=[50, 10], boundary=(-30, 90)).basis(lat=[90, 50])
    array([[0., 0., 0.],
           [1., 0., 0.]])
    """

    knots: Sequence[float] = (0.0,)
    boundary: Sequence[float] = (-90.0, 90.0)

    def __post_init__(self) -> None:
        ends = np.sort(as_floats(self.boundary, "boundary"), axis=None)
        if ends.shape != (2,) or not -90 <= ends[0] < ends[1] <= 90:
            raise ValueError(
                f"boundary must be two different latitudes from -90 to 90; got {self.boundary!r}."
            )
        self._set(boundary=tuple(ends.tolist()), knots=_interior_knots(self.knots, *ends))

    @property
    def _knots(self) -> Sequence[float]:
        return *self.knots, *self.boundary

    def _basis(self, points: Points) -> Array:
        knots = 90 - np.sort(self._knots)[::-1]
        spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
        colatitude = 90 - points.sites.lat
        inside = np.clip(colatitude, knots[0], knots[-1])
        return spline(inside) + (colatitude - inside)[:, None] * spline(inside, 1)


@dataclass(frozen=True)
class CovariateProfile(Profile):
    """A log standard deviation that is linear in the user's covariates.

    Parameters
    ----------
    names : sequence of str
        Coordinates of the field. Predictions need their values at the new sites.
    center, scale : sequence of float, optional
        The basis is (covariate - center) / scale. The defaults are the mean and the standard
        deviation over the fitted sites, so that η is the effect of one standard deviation.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> profile = ps.CovariateProfile(["land"], center=[0], scale=[1])
    >>> profile.basis(lat=[10, 20], covariates={"land": [0, 1]})
    array([[0.],
           [1.]])
    """

    names: Sequence[str]
    center: Sequence[float] | None = field(default=None, kw_only=True)
    scale: Sequence[float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set(names=_checks.names(self.names, "names"))
        for option, above in ("center", -np.inf), ("scale", 0):
            if (given := getattr(self, option)) is not None:
                values = tuple(_checks.number(v, option, above) for v in np.ravel(given))
                if len(values) != len(self.names):
                    raise ValueError(f"{option} needs one number for each of {self.names}.")
                self._set(**{option: values})

    @property
    def _covariates(self) -> tuple[str, ...]:
        return tuple(self.names)

    def _resolved(self, points: Points) -> Self:
        center = self.center or points.matrix(self._covariates).mean(axis=0).tolist()
        return replace(self, center=center, scale=self.scale or spreads(points, self._covariates))

    def _basis(self, points: Points) -> Array:
        return (points.matrix(self._covariates) - np.array(self.center)) / np.array(self.scale)


def spreads(points: Points, names: tuple[str, ...]) -> list[float]:
    """Return the covariates' standard deviations, none of which may be zero."""
    if constant := [name for name in names if np.ptp(points.covariates[name]) == 0]:
        raise ValueError(f"The covariates {constant} are the same at every site. Leave them out.")
    return points.matrix(names).std(axis=0).tolist()


def _interior_knots(knots: Sequence[float], south: float, north: float) -> tuple[float, ...]:
    values = np.sort(as_floats(knots, "knots"), axis=None)
    if np.ndim(knots) != 1 or not np.all(np.diff([south, *values, north]) > 0):
        raise ValueError(
            f"knots must be a list of different latitudes strictly between {south:g} and "
            f"{north:g} degrees; got {knots!r}."
        )
    return tuple(values.tolist())

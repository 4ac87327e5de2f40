"""Variance profiles: the field's standard deviation is g(s) = exp(b(s)'η) times a constant."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, CubicSpline

from pymc_sphere import _checks
from pymc_sphere._display import listed
from pymc_sphere.data.rows import Rows
from pymc_sphere.data.targets import Covariates, points_at
from pymc_sphere.engine.options import expression, settle
from pymc_sphere.engine.priors import (
    FAN_ETA_SD,
    POSITIVE,
    SIGNED,
    Priors,
    Scope,
    Tensors,
    random_walk,
    walk_log_density,
)
from pymc_sphere.solvers import expansion
from pymc_sphere.sphere.sites import Array, as_floats

# Over this many degrees of latitude, a `LatitudeSpline` changes log g by a prior sd of 1.
_WALK_DEGREES = 90


class Profile(ABC):
    """A basis b for the logarithm of the standard deviation. It has no intercept: σ is that."""

    def __repr__(self) -> str:
        return expression(self)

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
        rows = points_at(lat, lon, covariates, self._covariates)
        return self._resolved(rows)._basis(rows)

    @property
    def _covariates(self) -> tuple[str, ...]:
        return ()

    @property
    def _knots(self) -> Sequence[float] | None:
        """Where the pieces of a spline in latitude meet. None for any other profile."""
        return None

    @property
    def _steps(self) -> Array | None:
        """The prior sd of each step from one entry of η to the next, if η is a random walk."""
        return None

    def _resolved(self, rows: Rows) -> Self:
        """Fix whatever depends on the data."""
        return self

    @abstractmethod
    def _basis(self, rows: Rows) -> Array: ...


@dataclass(frozen=True, repr=False)
class ConstantProfile(Profile):
    """The same variance everywhere, which makes the field isotropic. This is the default.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.Needlet().profile
    ps.ConstantProfile()
    """

    def _basis(self, rows: Rows) -> Array:
        return np.empty((len(rows), 0))


@dataclass(frozen=True, repr=False)
class LatitudeSpline(Profile):
    """Cubic B-splines in latitude, from pole to pole, with g = 1 at the north pole.

    η has three more entries than there are knots, and runs from north to south. By default it is
    a random walk with an sd of 1 over 90°, so that g levels off where few sites hold it. That prior
    penalises `fit_mle` too. ``priors="fan"``, or a prior of your own on "eta", replaces it.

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
        settle(self, knots=_interior_knots(self.knots, -90, 90))

    @property
    def _knots(self) -> Sequence[float]:
        return self.knots

    @property
    def _colatitudes(self) -> Array:
        return np.concatenate([[0] * 4, 90 - np.array(self.knots[::-1]), [180] * 4])

    @property
    def _steps(self) -> Array:
        # A cubic B-spline's coefficient belongs at the mean of its three inner knots.
        knots = self._colatitudes
        return np.sqrt((knots[4:-1] - knots[1:-4]) / 3 / _WALK_DEGREES)

    def _basis(self, rows: Rows) -> Array:
        return BSpline.design_matrix(90 - rows.sites.lat, self._colatitudes, 3).toarray()[:, 1:]


@dataclass(frozen=True, repr=False)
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
        settle(self, boundary=tuple(ends.tolist()), knots=_interior_knots(self.knots, *ends))

    @property
    def _knots(self) -> Sequence[float]:
        return *self.knots, *self.boundary

    def _basis(self, rows: Rows) -> Array:
        knots = 90 - np.sort(self._knots)[::-1]
        spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
        colatitude = 90 - rows.sites.lat
        inside = np.clip(colatitude, knots[0], knots[-1])
        return spline(inside) + (colatitude - inside)[:, None] * spline(inside, 1)


@dataclass(frozen=True, repr=False)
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
        settle(self, names=_checks.names(self.names, "names"))
        for option, above in ("center", -np.inf), ("scale", 0):
            if (given := getattr(self, option)) is not None:
                values = tuple(_checks.number(v, option, above) for v in np.ravel(given))
                if len(values) != len(self.names):
                    raise ValueError(f"{option} needs one number for each of {self.names}.")
                settle(self, **{option: values})

    @property
    def _covariates(self) -> tuple[str, ...]:
        return tuple(self.names)

    def _resolved(self, rows: Rows) -> Self:
        values = rows.matrix(self._covariates)
        center = self.center or values.mean(axis=0).tolist()
        return replace(self, center=center, scale=self.scale or spreads(values, self._covariates))

    def _basis(self, rows: Rows) -> Array:
        return (rows.matrix(self._covariates) - np.array(self.center)) / np.array(self.scale)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LocalVariance(Profile):
    """A standard deviation that varies smoothly from place to place, as the data say.

    log g is itself a Gaussian random field, with a mean of zero over the data's sites. Its standard
    deviation `eta_sd` and its range `eta_range` are learned, and the default prior of the first
    pulls it toward zero, where the term is stationary. `fit.predict_profile` maps g.

    Parameters
    ----------
    noise : bool, default True
        Whether g scales the noise too, as suits real fields, whose noise is mostly detail too fine
        to resolve. In a sum, the noise follows the first term that asks for it.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> model = ps.Matern(kappa=1.5, profile=ps.LocalVariance())
    >>> mle = model.fit_mle(ps.data.winds()[0, 2::4, ::8], progressbar=False)
    >>> list(mle.summary().index)
    ['beta[intercept]', 'eta_sd', 'eta_range', 'sigma', 'length_scale', 'tau']
    """

    noise: bool = True
    #: The functions that span log g, and a checksum of the sites that they were made for.
    functions: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.noise, bool):
            raise TypeError(f"noise must be True or False; got {self.noise!r}.")

    def basis(
        self, *, lat: ArrayLike, lon: ArrayLike | None = None, covariates: Covariates | None = None
    ) -> Array:
        """Evaluate the basis, as for any profile. Take this one from a fit's model."""
        if self.functions is None or lon is None:
            raise ValueError(
                "This basis needs lon= and a fit: use fit.predict_profile(lat=, lon=)."
            )
        return self._basis(points_at(lat, lon, covariates, ()))

    def _resolved(self, rows: Rows) -> Self:
        checksum = zlib.crc32(np.array([rows.sites.lat, rows.sites.lon]).data)
        if self.functions is not None and self.functions["sites"] == checksum:
            return self
        return replace(
            self, functions=expansion.expand(rows.sites.distinct()[0]) | {"sites": checksum}
        )

    def _basis(self, rows: Rows) -> Array:
        own = self.functions or {}
        key = zlib.crc32(np.ascontiguousarray(own["offsets"]).data), own["sites"]
        return rows.derived(key, lambda at: expansion.functions(own, at.sites.vectors))


class LatitudeBasis(NamedTuple):
    """A profile's basis, where it is a function of latitude that is smooth between knots."""

    knots: Sequence[float]
    at: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Scale:
    """A profile at fixed sites, whose coefficients are the parameter `name`, times any `factor`."""

    basis: Array
    name: str
    factor: Array | None = None

    @property
    def constant(self) -> bool:
        """Whether g is 1 everywhere."""
        return not self.basis.shape[1] and self.factor is None

    def __call__(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Return g along a last axis, of length 1 if g is constant. Sets may be stacked.

        Coefficients of None stand for zeros.
        """
        if not self.basis.shape[1] or parameters[self.name] is None:
            return np.ones(1) if self.factor is None else self.factor
        g = xp.exp(xp.dot(parameters[self.name], self.basis.T))
        return g if self.factor is None else g * self.factor

    def __getitem__(self, run: slice) -> "Scale":
        return Scale(self.basis[run], self.name, None if self.factor is None else self.factor[run])


class Scaling:
    """What the rest of the package needs of a profile."""

    #: Whether η is itself a random field, and whether g then scales the noise.
    local = with_noise = False

    def __init__(self, profile: Profile) -> None:
        self.profile, self.covariates = profile, profile._covariates
        #: The parameters that take a prior, with the values that they can take.
        self.ranges = {} if isinstance(profile, ConstantProfile) else {"eta": SIGNED}

    @property
    def description(self) -> str:
        """How the variance changes, as the end of a sentence, or nothing if it does not."""
        if self.local:
            return "changes from place to place"
        return f"changes with {listed(self.covariates) or 'latitude'}" if self.ranges else ""

    def settled(self, rows: Rows) -> Profile:
        """Return the profile with whatever depends on the data fixed."""
        return self.profile._resolved(rows)

    def basis(self, rows: Rows) -> Array:
        """Return the basis of log g, with shape (site, term)."""
        return self.profile._basis(rows)

    @property
    def labels(self) -> range:
        """The labels of η. They start at 1, as the paper's do."""
        origin = points_at(0, 0, dict.fromkeys(self.covariates, 0), self.covariates)
        return range(1, self.basis(origin).shape[1] + 1)

    @property
    def layout(self) -> dict[str, dict[str, Any]]:
        """The parameters, with the labels along their dims."""
        return {"eta": {"profile_term": self.labels}}

    @property
    def in_latitude(self) -> LatitudeBasis | None:
        """The basis of a spline in latitude. None for any other profile."""
        if (knots := self.profile._knots) is None:
            return None
        return LatitudeBasis(knots, lambda lat: self.profile.basis(lat=lat))

    def declare(self, scope: Scope) -> Tensors:
        """Declare η, and whatever lies behind it."""
        if not self.ranges:
            return {"eta": pt.zeros(0)}
        dims = (scope.dim("profile_term", self.labels),)
        steps = self.profile._steps
        if steps is None or scope.replaced("eta") or scope.priors == "fan":
            return {"eta": scope.parameter("eta", pm.Normal.dist(0, 2), dims)}
        return {"eta": random_walk(scope.prefix + "eta", steps, dims)}

    def replaced_prior(self, priors: Priors) -> dict[str, Any]:
        """Return the prior that takes the place of a random walk, if there is one."""
        if self.profile._steps is None or priors is None:
            return {}
        if isinstance(priors, str):
            return {"eta": pm.Normal.dist(0, FAN_ETA_SD)}
        return {"eta": priors["eta"]} if "eta" in priors else {}

    def log_penalty(self, parameters: dict[str, Any]) -> float:
        """Return what a point estimate adds to the log-likelihood: a random walk's log density."""
        steps = self.profile._steps
        return 0.0 if steps is None else float(walk_log_density(parameters["eta"], steps))


class LocalScaling(Scaling):
    """The same for a local variance, whose η is a latent variable."""

    local = True

    def __init__(self, profile: LocalVariance) -> None:
        super().__init__(profile)
        self.with_noise, self._functions = profile.noise, profile.functions or {}
        self.ranges = {"eta_sd": POSITIVE, "eta_range": POSITIVE}

    @property
    def labels(self) -> range:
        """The labels of η."""
        return range(1, len(self._functions["offsets"]) + 1)

    @property
    def layout(self) -> dict[str, dict[str, Any]]:
        """The parameters."""
        return {name: {} for name in self.ranges}

    def sd(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Return the prior standard deviations of η."""
        return expansion.spectrum(
            self._functions, parameters["eta_sd"], parameters["eta_range"], xp
        )

    def declare(self, scope: Scope) -> Tensors:
        """Declare η, non-centred."""
        dims, centre = (scope.dim("profile_term", self.labels),), np.log(self._functions["reach"])
        parameters = {
            "eta_sd": scope.parameter("eta_sd", pm.Exponential.dist(2)),
            "eta_range": scope.parameter("eta_range", pm.LogNormal.dist(centre, 1)),
            "eta_raw": pm.Normal(scope.prefix + "eta_raw", shape=scope.shape(dims), dims=dims),
        }
        eta = self.sd(parameters, pt) * parameters["eta_raw"]
        return parameters | {"eta": pm.Deterministic(scope.prefix + "eta", eta, dims=dims)}


def scaling_of(profile: Profile) -> Any:
    """Return a profile's `Scaling`."""
    return LocalScaling(profile) if isinstance(profile, LocalVariance) else Scaling(profile)


def spreads(columns: Array, names: Sequence[str]) -> list[float]:
    """Return the standard deviations of the covariates' columns, none of which may be zero."""
    if constant := [name for name, x in zip(names, columns.T, strict=True) if np.ptp(x) == 0]:
        raise ValueError(f"The covariates {constant} are the same at every site. Leave them out.")
    return columns.std(axis=0).tolist()


def _interior_knots(knots: Sequence[float], south: float, north: float) -> tuple[float, ...]:
    values = np.sort(as_floats(knots, "knots"), axis=None)
    if np.ndim(knots) != 1 or not np.all(np.diff([south, *values, north]) > 0):
        raise ValueError(
            f"knots must be a list of different latitudes strictly between {south:g} and "
            f"{north:g} degrees; got {knots!r}."
        )
    return tuple(values.tolist())

"""The Gaussian axially symmetric models of Vanlangenberg (2016), for gridded fields."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.component import Company, Layout, Rugged, component_of
from pymc_sphere.engine.kernel import KernelComponent
from pymc_sphere.engine.options import settle
from pymc_sphere.engine.pairs import Pairs
from pymc_sphere.engine.priors import (
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    SIGNED,
    Range,
    Scope,
    Tensors,
    fixed_values,
)
from pymc_sphere.engine.profiles import scaling_of
from pymc_sphere.models.axial import gridded
from pymc_sphere.models.axial.covariance import RingCovariance
from pymc_sphere.models.axial.form import AxialForm
from pymc_sphere.models.term import Term
from pymc_sphere.simulate.covariances import AxialCovariance
from pymc_sphere.solvers.regression import Regression
from pymc_sphere.solvers.ring_grid import RingGrid
from pymc_sphere.sphere.sites import Sites

_RANGES = {"baseline": NOT_NEGATIVE, "p": SHARE, "u": SIGNED}
# The automatic zonal mean has this degree from pole to pole, if there are enough rings for it.
_ZONAL_DEGREE, _RINGS_A_DEGREE = 12, 3
# The scan for modes in u has steps of twice this near 0, and of this share of a large u.
_SCAN_STEP = 0.025


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Axial(Term):
    """A Gaussian field whose law is the same at every longitude, for data on a grid.

    The covariance is `ps.simulate.AxialCovariance` times the profile. The likelihood is exact, and
    needs only an FFT along longitude and a small factor for each order. The longitudes must be
    equally spaced and go all the way round. The latitudes may be any, and some values missing.
    In a sum, with counts or t noise, or with a `noise_sd` that changes with longitude, it takes any
    sites, but by the dense solver, which suits up to a few thousand. The fit then says so.

    `a`, `p` and `u` are the thesis's. In place of c1 and c2, whose scale and bound depend on the
    others, the priors are on `sigma` and `baseline`: the variance is σ² baseline at the south pole,
    and rises toward σ² (baseline + 2). Under the stationary kernel it is σ² everywhere. A fit
    reports `c1` and `c2` too.

    Parameters
    ----------
    model : {1, 2, 3}, default 1
        The longitude model. Model 3 has no `p`. In models 2 and 3 the field's mean round every
        ring is zero, so the data's must be explained by the model's mean.
    kernel : {"exponential", "inverse-multiquadric", "stationary"}, default "exponential"
        The latitude kernel. The stationary one has no `baseline` or `c2`.
    mean_degree : int, "auto" or None, default "auto"
        The mean holds the harmonics up to this degree. "auto" is 0, an intercept.
    zonal_degree : int or "auto", default "auto"
        The mean also holds the harmonics of order 0, which depend on latitude alone, up to this
        degree. "auto" takes up to 12 if `mean_degree` is "auto", and otherwise adds none.
    profile, by, formula, covariates, name
        As for `Needlet`. In a fit, the profile must not vary with longitude.
    priors : dict or "fan", optional
        As for `Needlet`, on "sigma", "baseline", "a", "p", "u", "tau", "eta" and "beta".
        ``{"u": 0}`` gives a longitudinally reversible model.

    References
    ----------
    C. D. Vanlangenberg (2016), *Data Generation and Estimation for Axially Symmetric Processes on
    the Sphere*, PhD thesis, University of North Carolina at Greensboro, section 4.3.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> model = ps.Axial(kernel="stationary", priors={"u": 0})
    >>> model.build(ps.data.winds()[0, 3::6, ::8]).free_RVs
    [beta_raw, sigma, a, p, tau]
    """

    model: int = 1
    kernel: str = "exponential"
    zonal_degree: int | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if callable(self.kernel):
            raise ValueError(
                "ps.Axial fits the named kernels. For your own, derive a term from ps.KernelTerm."
            )
        settle(self, model=AxialCovariance(model=self.model, kernel=self.kernel).model)
        if str(self.zonal_degree) != "auto":
            name = 'zonal_degree, unless "auto",'
            settle(self, zonal_degree=_checks.integer(self.zonal_degree, name, 0))
            if self.zonal_degree and self.mean_degree is None:
                raise ValueError(
                    "mean_degree=None leaves out the mean. Leave out zonal_degree too."
                )
        super().__post_init__()

    def covariance(
        self, parameters: Mapping[str, Any] | xr.Dataset | xr.DataTree
    ) -> AxialCovariance:
        """Return the field's covariance at some parameters, without the profile and the noise.

        Parameters
        ----------
        parameters : xarray.Dataset or dict
            One value for each parameter that the priors do not fix, such as ``mle.estimates`` or
            ``fit.idata.posterior.median()``.

        Returns
        -------
        AxialCovariance

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> cov = ps.Axial().covariance({"sigma": 3, "baseline": 1, "a": 2, "p": 0.5, "u": -1})
        >>> cov.c1, cov.c2
        (3.0, 2.0)
        """
        form, values = AxialForm(self.model, self.kernel), dict[str, Any]()
        for name in form.parameters:
            value = fixed_values(self.priors).get(name, parameters.get(name))
            if value is None or np.size(value) != 1:
                raise ValueError(
                    f"covariance needs one value of {name}. Pass mle.estimates, or one draw or the "
                    "median of fit.idata.posterior."
                )
            values[name] = _RANGES.get(name, POSITIVE).check(name, np.ravel(value)[0])
        shape = {name: values[name] for name in ("a", "p", "u") if name in values}
        return AxialCovariance(model=self.model, kernel=self.kernel, **form.scales(values), **shape)


class AxialComponent(KernelComponent):
    """The axial term at work."""

    solver = RingCovariance
    # With less noise, a smooth kernel's likelihood is too rough with rounding to be maximised.
    noise_floor = 1e-4
    meanings = KernelComponent.meanings | {
        "a": "how fast the latitude kernel falls",
        "baseline": "variance at the south pole, over σ²",
        "p": "smoothness along longitude",
        "u": "tilt of the features",
    }

    @property
    def description(self) -> str:
        """What the term is, as the end of a sentence."""
        return "an axially symmetric field, whose law may change with latitude but not longitude"

    @property
    def form(self) -> AxialForm:
        """The covariance's formulas."""
        return AxialForm(self.term.model, self.term.kernel)

    @property
    def neighbors(self) -> None:
        """The term is always exact."""

    @cached_property
    def ranges(self) -> dict[str, Range]:
        """The parameters that take a prior."""
        return {name: _RANGES.get(name, POSITIVE) for name in self.form.parameters}

    @property
    def layout(self) -> Layout:
        """A fit reports the thesis's scales too."""
        return super().layout | {
            name: {} for name in ["c1", "c2"][: 1 + ("baseline" in self.ranges)]
        }

    def declare(self, scope: Scope, rows: Rows) -> Tensors:
        """Declare the parameters, and the thesis's scales."""
        defaults = {
            "sigma": pm.HalfNormal.dist(scope.scale),
            "baseline": pm.HalfCauchy.dist(1),
            "a": pm.LogNormal.dist(0, 1.5),
            "p": pm.Beta.dist(2, 2),
            "u": pm.Normal.dist(0, 2),
        }
        parameters = {name: scope.parameter(name, defaults[name]) for name in self.ranges}
        scales = self.form.scales(parameters, pt)
        return parameters | {k: pm.Deterministic(scope.prefix + k, v) for k, v in scales.items()}

    def within_category(self, parameters: dict[str, Any], pairs: Pairs, xp: Any) -> Any:
        """Return the covariance within each pair, without the profile."""
        first, second, own = pairs.first, pairs.second, self.own(parameters)
        across = self.form.across(own, first.lat, second.lat, xp)
        return across * self.form.along(own, first.lat - second.lat, first.lon - second.lon, xp)

    def alone(self, data: Observations, *, quiet: bool) -> Observations:
        """Put the data on their grid."""
        data = gridded.on_rings(data, quiet=quiet)
        basis = scaling_of(self.scaling.settled(data.rows)).basis(data.rows)
        gridded.check_profile(RingGrid.of(data.rows.sites), basis)
        return data

    def settled(self, company: Company) -> Any:
        """Choose the zonal mean."""
        if (degree := self.term.zonal_degree) == "auto":
            # The field gives order 0 about as much variance as order 1, or none. Real zonal means
            # have far more, which would otherwise inflate σ or τ.
            rings = np.unique(company.rows.sites.lat)
            most = min(round(_ZONAL_DEGREE * np.ptp(rings) / 180), len(rings) // _RINGS_A_DEGREE)
            degree = most if company.automatic_mean else 0
        return replace(super().settled(company), zonal_degree=degree)

    @property
    def mean_degrees(self) -> tuple[int, int]:
        """An intercept, and the zonal terms."""
        return 0, self.term.zonal_degree

    def rugged(self, sites: Sites, data: Callable[[], Regression]) -> Rugged | None:
        """Scan u."""
        # Half a turn from ring to ring is the largest tilt that evenly spaced rings can show.
        gaps = np.diff(np.unique(sites.lat))
        spacing = (
            np.median(gaps) if RingGrid.find(sites) and len(gaps) else 180 / np.sqrt(len(sites))
        )
        steps = int(np.arcsinh(max(180 / spacing, 8) / 2) / _SCAN_STEP)
        tilts, rough = 2 * np.sinh(_SCAN_STEP * np.arange(-steps, steps + 1)), data()
        spread = np.sqrt(np.nanmean((rough.values - rough.mean_basis @ rough.rough) ** 2))
        # The shortest waves can be noise or field, and a calm south pole can make each a mode.
        noisy = {self.prefix + "sigma": spread, "tau": spread / 3}
        exact = noisy | {
            "tau": spread / 300,
            self.prefix + "baseline": 0.01,
            self.prefix + "p": 0.8,
        }
        return Rugged(self.prefix + "u", tilts, [noisy, exact])


component_of.register(Axial, AxialComponent)

"""The Gaussian axially symmetric models of Vanlangenberg (2016), for gridded fields."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.inference.axial_form import AxialForm
from pymc_sphere.inference.axial_kriging import AxialKriger
from pymc_sphere.inference.axial_likelihood import AxialLikelihood
from pymc_sphere.inference.axial_series import AxialSeries
from pymc_sphere.inference.marginal_step import MarginalStep
from pymc_sphere.inference.regression import Group, Regression
from pymc_sphere.inference.ring_grid import RingGrid
from pymc_sphere.inference.structure import Rugged
from pymc_sphere.models import axial_declaration, gridded
from pymc_sphere.models.axial_predictor import AxialPredictor
from pymc_sphere.models.declaration import Extend, Layout, Surface, Tensors
from pymc_sphere.models.gaussian import GaussianModel
from pymc_sphere.models.mean import LinearMean
from pymc_sphere.models.observations import Observations, Points
from pymc_sphere.models.priors import NOT_NEGATIVE, POSITIVE, SHARE, SIGNED, Range, Scope
from pymc_sphere.simulate.covariances import AxialCovariance
from pymc_sphere.sphere.sites import Sites

# The automatic zonal mean has this degree from pole to pole, if there are enough rings for it.
_ZONAL_DEGREE, _RINGS_A_DEGREE = 12, 3
# The scan for modes in u has steps of twice this near 0, and of this share of a large u.
_SCAN_STEP = 0.025


@dataclass(frozen=True, kw_only=True, eq=False)
class Axial(GaussianModel):
    """A Gaussian field whose law is the same at every longitude, for data on a grid.

    The covariance is `ps.simulate.AxialCovariance` times the profile. The likelihood is exact, and
    needs only an FFT along longitude and a small factor for each order. The longitudes must be
    equally spaced and go all the way round. The latitudes may be any, and some values missing.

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
    profile, covariates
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

    _steps: ClassVar[dict[str, type]] = {"collapsed": MarginalStep}
    _ranges: ClassVar[dict[str, Range]] = {"baseline": NOT_NEGATIVE, "p": SHARE, "u": SIGNED}
    # With less noise, a smooth kernel's likelihood is too rough with rounding to be climbed.
    _noise_floor: ClassVar[float] = 1e-4
    _kriging: ClassVar[type] = AxialPredictor

    def __post_init__(self) -> None:
        self._set(model=AxialCovariance(model=self.model, kernel=self.kernel).model)
        if str(self.zonal_degree) != "auto":
            name = 'zonal_degree, unless "auto",'
            self._set(zonal_degree=_checks.integer(self.zonal_degree, name, 0))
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
        values: dict[str, Any] = {}
        for name in self._form.parameters:
            value = self._fixed().get(name, parameters.get(name))
            if value is None or np.size(value) != 1:
                raise ValueError(
                    f"covariance needs one value of {name}. Pass mle.estimates, or one draw or the "
                    "median of fit.idata.posterior."
                )
            values[name] = self._ranges.get(name, POSITIVE).check(name, np.ravel(value)[0])
        shape = {name: values[name] for name in ("a", "p", "u") if name in values}
        return AxialCovariance(
            model=self.model, kernel=self.kernel, **self._form.scales(values), **shape
        )

    @property
    def _form(self) -> AxialForm:
        return AxialForm(self.model, self.kernel)

    @property
    def _mean(self) -> LinearMean:
        assert self.zonal_degree != "auto"
        return replace(super()._mean, zonal_degree=self.zonal_degree)

    def _observations(self, field: xr.DataArray, *, quiet: bool = False) -> Observations:
        data = gridded.on_rings(super()._observations(field, quiet=quiet), quiet=quiet)
        basis = self.profile._resolved(data.points)._basis(data.points)
        gridded.check_profile(RingGrid.of(data.points.sites), basis)
        return data

    def _resolved(self, points: Points) -> Self:
        degree = self.zonal_degree
        if degree == "auto":
            # The field gives order 0 about as much variance as order 1, or none. Real zonal means
            # have far more, which would otherwise inflate σ or τ.
            rings = np.unique(points.sites.lat)
            most = min(round(_ZONAL_DEGREE * np.ptp(rings) / 180), len(rings) // _RINGS_A_DEGREE)
            degree = most if self.mean_degree == "auto" else 0
        return GaussianModel._resolved(replace(self, zonal_degree=degree), points)

    def _own_parameters(self) -> list[str]:
        return self._form.parameters

    def _parameter_layout(self) -> Layout:
        scales = ["c1", "c2"] if "baseline" in self._form.parameters else ["c1"]
        return super()._parameter_layout() | {name: {} for name in scales}

    def _declare_own_parameters(self, scope: Scope, sites: Sites) -> Tensors:
        defaults = {
            "sigma": pm.HalfNormal.dist(scope.scale),
            "baseline": pm.HalfCauchy.dist(1),
            "a": pm.LogNormal.dist(0, 1.5),
            "p": pm.Beta.dist(2, 2),
            "u": pm.Normal.dist(0, 2),
        }
        parameters = {name: scope.parameter(name, defaults[name]) for name in self._form.parameters}
        scales = self._form.scales(parameters, pt)
        return parameters | {k: pm.Deterministic(scope.prefix + k, v) for k, v in scales.items()}

    def _declare_field(
        self, scope: Scope, parameters: Tensors, at: Surface, leading: tuple[str, ...]
    ) -> tuple[pt.TensorVariable, Extend]:
        return axial_declaration.latent(self._form, scope, parameters, at, leading)

    def _declare_data(
        self, scope: Scope, parameters: Tensors, at: Surface, data: Observations, leading: tuple
    ) -> tuple[Tensors, Extend]:
        return {}, axial_declaration.observed(self._form, scope, parameters, at, data, leading)

    def _rugged(self, data: Observations) -> Rugged:
        # Half a turn from ring to ring is the largest tilt that evenly spaced rings can show.
        spacing = np.median(np.diff(np.unique(data.points.sites.lat)))
        steps = int(np.arcsinh(max(180 / spacing, 8) / 2) / _SCAN_STEP)
        tilts = 2 * np.sinh(_SCAN_STEP * np.arange(-steps, steps + 1))
        rough = self._regression(data)
        spread = np.sqrt(np.nanmean((rough.values - rough.mean_basis @ rough.rough) ** 2))
        # The shortest waves can be noise or field, and a calm south pole can make each a mode.
        noisy = {"sigma": spread, "tau": spread / 3}
        exact = {"sigma": spread, "tau": spread / 300, "baseline": 0.01, "p": 0.8}
        return Rugged("u", tilts, [noisy, exact])

    def _likelihood(self, data: Regression) -> AxialLikelihood:
        return AxialLikelihood(self._form, data)

    def _simulator(self, sites: Sites) -> AxialSeries:
        return AxialSeries(self._form, sites)

    def _kriger(self, data: Regression, group: Group, new: Sites) -> AxialKriger:
        return AxialKriger(self._form, data, group, new)

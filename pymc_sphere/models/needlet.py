"""The needlet models of Fan et al. (2018), with t and with Gaussian coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.inference.gibbs_step import GibbsStep
from pymc_sphere.inference.needlet_likelihood import NeedletLikelihood
from pymc_sphere.inference.needlet_step import NeedletStep
from pymc_sphere.inference.regression import Parameters, Regression, gap_patterns
from pymc_sphere.models.base import SphereModel
from pymc_sphere.models.declaration import Extend, Layout, Surface, Tensors
from pymc_sphere.models.gaussian import GaussianModel
from pymc_sphere.models.levels import choose_levels
from pymc_sphere.models.needlet_predictor import NeedletPredictor
from pymc_sphere.models.observations import Observations, Points
from pymc_sphere.models.predictors import SeriesPredictor
from pymc_sphere.models.priors import SIGNED, Range, Scope, fixed_values
from pymc_sphere.models.specification import Simulator
from pymc_sphere.models.synthesis import synthesize
from pymc_sphere.sphere.basis import NeedletBasis
from pymc_sphere.sphere.designs import MAX_LEVEL, NodeSource
from pymc_sphere.sphere.sites import Array, Sites


def _check_size(levels: Any, values: int, patterns: int, fields: int) -> None:
    """Refuse a fit of which one chain would exceed the memory."""
    harmonics = 4.0 ** min(levels[1] + 1, 100)
    # Square matrices: for M, for each pattern of gaps, and for each field with its own weights.
    matrices = 5 + 6 * patterns + 4 * fields
    _checks.fits_in_memory(
        matrices * harmonics**2 + 20 * values,
        f"Level {levels[1]}, with {harmonics:,.0f} harmonics"
        + (f" for each of {fields} replicates," if fields > 1 else ","),
        "Use fewer replicates or a lower last level. For finer detail than level 5, use ps.Matern.",
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class _NeedletModel(SphereModel):
    """A sum of needlets with independent coefficients."""

    levels: tuple[int, int] | Literal["auto"] = field(default="auto", kw_only=False)
    alpha: float | Literal["infer"] | None = None
    nodes: Mapping[int, NodeSource] | None = field(default=None, repr=False)

    _steps: ClassVar[dict[str, type]] = {"collapsed": NeedletStep}
    _ranges: ClassVar[dict[str, Range]] = {"alpha": SIGNED}

    def __post_init__(self) -> None:
        if self.alpha is not None:
            self._set(alpha=_checks.number(self.alpha, "alpha", -np.inf, inferable=True))
        if str(self.levels) != "auto":
            self._set(levels=(levels := _checks.level_range(self.levels)))
            if levels[1] > MAX_LEVEL + 1:
                try:
                    _check_size(levels, 0, 1, 1)
                except MemoryError as error:
                    # Like any other level that cannot be had, this is a bad option.
                    raise ValueError(f"The nodes end at level {MAX_LEVEL}. {error}") from None
            # Making the basis checks the nodes. Holding arrays frees the model from their files.
            nodes = self._basis.nodes
            self._set(nodes=self.nodes and {level: nodes[level] for level in self.nodes})
        elif self.nodes is not None:
            raise ValueError("nodes= needs the levels stated too, as in levels=(2, 3).")
        super().__post_init__()

    @cached_property
    def _basis(self) -> NeedletBasis:
        assert self.levels != "auto"
        return NeedletBasis(self.levels, self.nodes)

    def _resolved(self, points: Points) -> Self:
        levels = choose_levels(points.sites) if self.levels == "auto" else self.levels
        # The mean takes the degrees below the first level's band.
        degree = 2 ** levels[0] // 2 if self.mean_degree == "auto" else self.mean_degree
        return SphereModel._resolved(replace(self, levels=levels, mean_degree=degree), points)

    def _describe(self) -> dict[str, Any]:
        return {name: value for name, value in super()._describe().items() if name != "nodes"}

    def _arrays(self) -> dict[str, tuple[tuple[str, ...], Array]]:
        # Bundled nodes too, since a later release may bundle others.
        return {f"nodes_{j}": ((f"node_{j}", "xyz"), xyz) for j, xyz in self._basis.nodes.items()}

    @classmethod
    def _array_options(cls, arrays: dict[str, Array]) -> dict[str, Any]:
        return {"nodes": {int(name.removeprefix("nodes_")): xyz for name, xyz in arrays.items()}}

    def _own_parameters(self) -> list[str]:
        return ["sigma", "alpha"] if self.alpha == "infer" else ["sigma"]

    def _declare_own_parameters(self, scope: Scope, sites: Sites) -> Tensors:
        dims = (scope.dim("level", self._basis.levels),)
        # A priori, any one level could account for all the variance.
        widths = scope.scale / np.sqrt(self._basis.level_variance)
        if self.alpha is None:
            return {"sigma": scope.parameter("sigma", pm.HalfNormal.dist(widths), dims)}
        first = scope.parameter("sigma", pm.HalfNormal.dist(widths[0]), name="sigma_first")
        alpha = (
            pt.constant(np.float64(self.alpha))
            if self.alpha != "infer"
            else scope.parameter("alpha", pm.Normal.dist(3, 2))
        )
        sigma = first * 2.0 ** (-alpha * np.arange(len(widths)) / 2)
        return {"sigma": pm.Deterministic(scope.prefix + "sigma", sigma, dims=dims), "alpha": alpha}

    def _parameter_layout(self) -> Layout:
        layout = super()._parameter_layout()
        return layout | ({"sigma": {"level": self._basis.levels}} if "sigma" in layout else {})

    def _latent_layout(self, data: Observations) -> Layout:
        times = {} if data.times is None else {"time": data.times}
        return {"c": times | {"needlet": range(self._basis.size)}}

    def _fixed(self) -> dict[str, Any]:
        fixed = super()._fixed()
        if self.alpha is not None:
            fixed.pop("sigma", None)  # That is the first level's; the posterior has them all.
        elif "sigma" in fixed:
            fixed["sigma"] = np.broadcast_to(fixed["sigma"], len(self._basis.levels))
        return fixed

    def _declare_scales(
        self, scope: Scope, parameters: Tensors, dims: tuple[str, ...]
    ) -> tuple[pt.TensorVariable, Tensors]:
        """Return each coefficient's standard deviation, and the latent variables behind it."""
        return parameters["sigma"][self._basis.level_index], {}

    def _declare_needlets(
        self, scope: Scope, parameters: Tensors, at: Surface, leading: tuple[str, ...]
    ) -> tuple[pt.TensorVariable, Tensors, Extend]:
        basis = self._basis
        dims = (*leading, scope.dim("needlet", range(basis.size)))
        sd, latents = self._declare_scales(scope, parameters, dims)
        # Non-centred, so that NUTS meets unit scales whatever the data's units.
        raw = pm.Normal(scope.prefix + "c_raw", shape=scope.shape(dims), dims=dims)
        c = pm.Deterministic(scope.prefix + "c", sd * raw, dims=dims)
        series = pt.zeros((*scope.shape(leading), basis.rank))
        for rows, columns, matrix in basis.blocks:
            series = series[..., rows].inc(pt.dot(c[..., columns], matrix.T))

        def values(at: Surface) -> pt.TensorVariable:
            return at.mean + at.profile * synthesize(series, basis, at.sites)

        def extend(name: str, new: Surface, dims: tuple[str, ...]) -> pt.TensorVariable:
            return pm.Deterministic(name, values(new), dims=dims)

        return values(at), latents | {"c_raw": raw}, extend

    def _declare_field(
        self, scope: Scope, parameters: Tensors, at: Surface, leading: tuple[str, ...]
    ) -> tuple[pt.TensorVariable, Extend]:
        values, _, extend = self._declare_needlets(scope, parameters, at, leading)
        return values, extend

    def _declare_data(
        self, scope: Scope, parameters: Tensors, at: Surface, data: Observations, leading: tuple
    ) -> tuple[Tensors, Extend]:
        fields = len(data.values) if self._mixing else 1
        _check_size(self.levels, data.values.size, len(gap_patterns(data.values)), fields)
        values, latents, extend = self._declare_needlets(scope, parameters, at, leading)
        observed, dims = data.values.reshape(*scope.shape(leading), -1), (*leading, "site")
        if np.isnan(observed).any():
            present = np.flatnonzero(~np.isnan(observed))
            values, observed = values.ravel()[present], observed.ravel()[present]
            dims = (scope.dim("observation", present),)
        pm.Normal("y", values, parameters["tau"], observed=observed, dims=dims)
        return latents, extend

    def _likelihood(self, data: Regression) -> NeedletLikelihood:
        return NeedletLikelihood(self._basis, data)

    def _draw_standardized(
        self, parameters: Parameters, shape: tuple, rng: np.random.Generator
    ) -> Array:
        """Draw c / σ."""
        return rng.standard_normal(shape)

    def _simulator(self, sites: Sites) -> Simulator:
        def simulate(parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
            standardized = self._draw_standardized(parameters, (count, self._basis.size), rng)
            sigma = parameters["sigma"][self._basis.level_index]
            return self._basis.synthesize(sigma * standardized, sites)

        return simulate

    def _predictor(
        self, data: Observations, draws: Parameters, posterior: xr.Dataset
    ) -> SeriesPredictor:
        c = posterior["c"].transpose("chain", "draw", ..., "needlet").to_numpy()
        basis, c = self._basis, c.reshape(-1, self._basis.size)
        series = np.zeros(((basis.lmax + 1) ** 2, len(c)))
        series[basis.lmin**2 :] = basis.to_harmonics(c).T
        return SeriesPredictor(self, draws, series.reshape(len(series), -1, len(data.values)))


@dataclass(frozen=True, kw_only=True, eq=False)
class Needlet(_NeedletModel):
    """A heavy-tailed field: needlets with Student-t coefficients (Fan et al. 2018).

    The data are mean + g A c + noise, where A holds the needlets and g is the variance profile.
    Each coefficient is σ times a t variable, declared as a scale mixture: given V, c is normal with
    variance V, and V is inverse gamma with shape ν/2 and scale νσ²/2.

    Parameters
    ----------
    levels : (int, int) or "auto", default "auto"
        The first and last level, inclusive, from 0 to 5. Level j holds the harmonic degrees
        2**(j-1) + 1 to 2**(j+1) - 1. "auto" takes (2, 3), or (2, 4) if the sites are dense enough.
    nu : float or "infer", default 4
        The degrees of freedom, above 2. Smaller means heavier tails.
    alpha : float, "infer" or None, default None
        With None each level has its own σ. Otherwise σ falls by 2**(-alpha / 2) from level to
        level, and a prior on "sigma" applies to the first level.
    profile : ConstantProfile, LatitudeSpline, NaturalSpline or CovariateProfile, optional
        How the standard deviation varies. The default is constant.
    mean_degree : int, "auto" or None, default "auto"
        The mean holds the harmonics up to this degree: 0 is an intercept, and None is Fan's zero
        mean. "auto" takes every degree below the first level's.
    covariates : sequence of str, optional
        Coordinates of the field to add to the mean.
    priors : dict or "fan", optional
        For any of "sigma", "tau", "eta", "beta", "nu" and "alpha": a distribution such as
        ``pm.HalfNormal.dist(1)``, or a value to fix it at. The defaults are weak, and scale with
        the data. "fan" gives the paper's improper priors.
    nodes : dict, optional
        For any level, a t-design to use instead of the bundled one: an array of x, y, z rows, or
        the path of a text file of them.

    References
    ----------
    Fan, M., Paul, D., Lee, T. C. M. and Matsuo, T. (2018). A multi-resolution model for
    non-Gaussian random fields on a sphere with application to ionospheric electrostatic
    potentials. Annals of Applied Statistics 12(1), 459-489.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[0, 2::4, ::8]
    >>> model = ps.Needlet(levels=(2, 2), nu=3)
    >>> fit = model.fit(field, random_seed=1, progressbar=False)
    >>> fit.predict(lat=[51.5, -33.9], lon=[0, 151.2], rng=1).shape
    (4, 1000, 2)
    """

    nu: float | Literal["infer"] = 4.0

    _steps: ClassVar[dict[str, type]] = {"collapsed": NeedletStep, "gibbs": GibbsStep}
    _mixing: ClassVar[tuple[str, ...]] = ("V_raw",)

    def __post_init__(self) -> None:
        self._set(nu=_checks.number(self.nu, "nu", 2, inferable=True))
        super().__post_init__()
        _checks.number(fixed_values(self.priors).get("nu", "infer"), "nu", 2, inferable=True)

    def _own_parameters(self) -> list[str]:
        return super()._own_parameters() + (["nu"] if self.nu == "infer" else [])

    def _declare_own_parameters(self, scope: Scope, sites: Sites) -> Tensors:
        parameters = super()._declare_own_parameters(scope, sites)
        if self.nu != "infer":
            nu = pt.constant(np.float64(self.nu))
        elif scope.replaced("nu"):
            nu = scope.parameter("nu", None)
        else:
            excess = pm.LogNormal(scope.prefix + "nu_raw", np.log(3), 1)
            nu = pm.Deterministic(scope.prefix + "nu", 2 + excess)
        return parameters | {"nu": nu}

    def _fixed(self) -> dict[str, Any]:
        return super()._fixed() | ({} if self.nu == "infer" else {"nu": self.nu})

    def _declare_scales(
        self, scope: Scope, parameters: Tensors, dims: tuple[str, ...]
    ) -> tuple[pt.TensorVariable, Tensors]:
        half, shape = parameters["nu"] / 2, scope.shape(dims)
        weights = pm.InverseGamma(scope.prefix + "V_raw", half, half, shape=shape, dims=dims)
        variance = parameters["sigma"][self._basis.level_index] ** 2 * weights
        return pt.sqrt(pm.Deterministic(scope.prefix + "V", variance, dims=dims)), {
            "V_raw": weights
        }

    def _draw_standardized(
        self, parameters: Parameters, shape: tuple, rng: np.random.Generator
    ) -> Array:
        return rng.standard_t(parameters["nu"], shape)


@dataclass(frozen=True, kw_only=True, eq=False)
class GaussianNeedlet(_NeedletModel, GaussianModel):
    """The needlet model with normal coefficients, whose standard deviation at level j is σ_j.

    Parameters
    ----------
    levels, alpha, profile, mean_degree, covariates, priors, nodes
        As for `Needlet`.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[0, 2::4, ::8]
    >>> mle = ps.GaussianNeedlet(levels=(2, 3)).fit_mle(field)
    >>> mle.estimates["sigma"].level.values
    array([2, 3])
    """

    _kriging: ClassVar[type] = NeedletPredictor

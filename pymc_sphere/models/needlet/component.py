"""The needlet terms at work."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.basis import BasisComponent, Fields, nu_of
from pymc_sphere.engine.component import Company, Layout
from pymc_sphere.engine.priors import POSITIVE, SIGNED, Range, Scope, Tensor, Tensors
from pymc_sphere.engine.series.component import SeriesComponent
from pymc_sphere.models.needlet.forms import choose_form, node_grams
from pymc_sphere.models.needlet.gibbs import GibbsStep
from pymc_sphere.models.needlet.levels import choose_levels, warn_if_tiny
from pymc_sphere.models.needlet.synthesis import synthesize
from pymc_sphere.solvers.low_rank import Form, Gram, Spread
from pymc_sphere.solvers.regression import Parameters, Regression, gap_patterns
from pymc_sphere.sphere.basis import Block, NeedletBasis
from pymc_sphere.sphere.sites import ANTIPODE, Array, Sites
from pymc_sphere.sphere.syntheses import Syntheses


def check_size(levels: Any, values: int, patterns: int, fields: int) -> None:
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


class NeedletComponent(BasisComponent):
    """Needlets with normal coefficients. F holds the harmonics, and each level is a block of M."""

    dim = "needlet"
    meanings = BasisComponent.meanings | {
        "alpha": "how fast σ falls from level to level",
        "nu": "degrees of freedom: fewer mean heavier tails",
        "sigma": "scale of that level's coefficients",
    }

    @property
    def description(self) -> str:
        """What the term is, as the end of a sentence."""
        kind = (
            f"a sum of needlets with {'heavy-tailed t' if self.mixing else 'normal'} coefficients"
        )
        if self.term.levels == "auto":
            return kind
        first, last = self.term.levels
        levels = f"level {first}" if first == last else f"levels {first} to {last}"
        # Half a wavelength at the highest degree.
        finest = float(f"{ANTIPODE / (2 ** (last + 1) - 1):.2g}")
        return f"{kind}, at {levels}, which show features down to about {finest:,.0f} km wide"

    @cached_property
    def basis(self) -> NeedletBasis:
        """The nodes, the windows and M."""
        return NeedletBasis(self.term.levels, self.term.nodes)

    @cached_property
    def size(self) -> int:
        """The number of needlets."""
        return self.basis.size

    @property
    def rank(self) -> int:
        """The number of harmonics."""
        return self.basis.rank

    @property
    def level_index(self) -> Any:
        """Each needlet's position among the levels."""
        return self.basis.level_index

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks of M."""
        return self.basis.blocks

    @cached_property
    def grams(self) -> list[Gram]:
        """For each level, the map from weights to its part of the harmonics' covariance."""
        return node_grams(self.basis)

    def matrix(self, sites: Sites) -> Array:
        """Return the harmonics."""
        return self.basis.harmonics(sites)

    def settled(self, company: Company) -> Any:
        """Choose the levels."""
        sites, levels = company.rows.sites, self.term.levels
        beside_kernel = company.beside_kernel
        levels = choose_levels(sites, beside_kernel=beside_kernel) if levels == "auto" else levels
        if not (company.quiet or beside_kernel):
            warn_if_tiny(sites, levels[1])
        return replace(super().settled(company), levels=levels)

    @property
    def mean_degrees(self) -> tuple[int, int]:
        """An automatic mean takes the degrees below the first level's band."""
        return 2 ** self.term.levels[0] // 2, 0

    @property
    def saved(self) -> dict[str, Any]:
        """Bundled nodes are saved too, since a later release may bundle others."""
        return super().saved | {"nodes": self.basis.nodes}

    @cached_property
    def ranges(self) -> dict[str, Range]:
        """The parameters that take a prior."""
        return {"sigma": POSITIVE} | ({"alpha": SIGNED} if self.term.alpha == "infer" else {})

    @property
    def layout(self) -> Layout:
        """Each level has its σ, even under decay."""
        return super().layout | {"sigma": {"level": self.basis.levels}}

    @property
    def fixed(self) -> dict[str, Any]:
        """Under decay a fixed σ is the first level's, and the posterior has them all."""
        decays = self.term.alpha is not None
        return {k: v for k, v in super().fixed.items() if not (decays and k == "sigma")}

    def declare(self, scope: Scope, rows: Rows) -> Tensors:
        """Declare σ, and its decay."""
        dims, given = (scope.dim("level", self.basis.levels),), self.term.alpha
        # A priori, any one level could account for all the variance.
        widths = scope.scale / np.sqrt(self.basis.level_variance)
        if given is None:
            return {"sigma": scope.parameter("sigma", pm.HalfNormal.dist(widths), dims)}
        first = scope.parameter("sigma", pm.HalfNormal.dist(widths[0]), name="sigma_first")
        alpha = scope.parameter("alpha", pm.Normal.dist(3, 2) if given == "infer" else given)
        sigma = first * 2.0 ** (-alpha * np.arange(len(widths)) / 2)
        return {"sigma": pm.Deterministic(scope.prefix + "sigma", sigma, dims=dims), "alpha": alpha}

    def declare_sd(
        self, scope: Scope, parameters: Tensors, dims: tuple[str, ...]
    ) -> tuple[Tensor, Tensors]:
        """Return each coefficient's standard deviation."""
        return parameters[self.prefix + "sigma"][self.level_index], {}

    @cached_property
    def _ones(self) -> Array:
        return np.ones((1, self.size))

    def by_level(self, sigma: Array, weights: Array | None = None) -> list[Spread]:
        """Split the coefficients' variances among the levels."""
        weights = self._ones if weights is None else weights.reshape(-1, self.size)
        return [Spread(x, weights[:, b.columns]) for x, b in zip(sigma, self.blocks, strict=True)]

    def spreads(self, parameters: Parameters) -> list[Spread]:
        """Return the coefficients' variances, level by level."""
        return self.by_level(parameters[self.prefix + "sigma"])

    def draw(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw fresh coefficients."""
        sigma = parameters[self.prefix + "sigma"][self.level_index]
        return sigma * rng.standard_normal((count, self.size))

    def synthesize(self, coefficients: Any, sites: Sites, xp: Any = np) -> Any:
        """Sum the needlets, without a matrix of them."""
        if xp is np:
            return self.basis.synthesize(coefficients, sites)
        return synthesize(self.series(coefficients), self.basis, sites)

    def series(self, coefficients: Tensor) -> Tensor:
        """Apply M along the last axis."""
        series = pt.zeros((*tuple(coefficients.shape)[:-1], self.rank))
        for rows, columns, matrix in self.blocks:
            series = series[..., rows].inc(pt.dot(coefficients[..., columns], matrix.T))
        return series

    def fresh_variances(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw the variances of a new replicate's coefficients."""
        return parameters[self.prefix + "sigma"][self.level_index] ** 2

    def _syntheses(self, sets: Parameters) -> Syntheses:
        coefficients = sets[self.prefix + "c"].reshape(-1, self.size)
        series = np.zeros(((self.basis.lmax + 1) ** 2, len(coefficients)))
        series[self.basis.lmin**2 :] = self.basis.to_harmonics(coefficients).T
        return Syntheses(series)

    def fields(self, sets: Parameters) -> Fields:
        """Go to the harmonics once."""
        syntheses = self._syntheses(sets)
        return lambda rows: syntheses(rows.sites)

    def with_harmonics(self, sets: Parameters, series: Array) -> Fields | None:
        """Add the series to the needlets' own, unless they reach a higher degree."""
        both = self._syntheses(sets).plus(series)
        return None if both is None else lambda rows: both(rows.sites)

    @property
    def derivations(self) -> list[tuple[list[str], Callable]]:
        """`c_raw` and V follow from c, the weights and σ."""
        return [([self.prefix + name for name in ("c", *self.mixing)], self._derive)]

    def _derive(self, posterior: xr.Dataset) -> dict[str, xr.Variable]:
        own, level = self.own(dict[Any, Any](posterior.variables)), self.prefix + "level"
        sigma = own.get("sigma")
        if "sigma" in self.fixed:
            sigma = xr.Variable(level, self.fixed["sigma"] * np.ones(len(self.blocks)))
        if sigma is None or own["c"].sizes.get(self.prefix + self.dim) != self.size:
            return {}
        variance = sigma.isel({level: xr.Variable(self.prefix + self.dim, self.level_index)}) ** 2
        found = {"V": own["V_raw"] * variance} if self.mixing else {}
        found["c_raw"] = own["c"] / np.sqrt(found.get("V", variance))
        return {self.prefix + name: values for name, values in found.items()}

    def forms(self, rows: Rows, data: Regression) -> list[Form] | None:
        """Return forms that need no matrix of the harmonics, and work however small τ is."""
        shared = self.basis, self.scaling.in_latitude, self.grams
        parts = ((group, rows[group.present]) for group in data.groups)
        return [choose_form(group, own.sites, self.scale(own), *shared) for group, own in parts]

    def check_size(self, values: Array) -> None:
        """Refuse data that one chain could not hold."""
        fields = len(values) if self.mixing else 1
        check_size(self.term.levels, values.size, len(gap_patterns(values)), fields)


class HeavyComponent(NeedletComponent):
    """Needlets with t coefficients, which are normal given the mixing weights w = V / σ²."""

    steps: ClassVar[dict[str, type]] = {"gibbs": GibbsStep}
    mixing = ("V_raw",)

    @cached_property
    def ranges(self) -> dict[str, Range]:
        """The parameters that take a prior."""
        inferred = [name for name in ("alpha", "nu") if isinstance(getattr(self.term, name), str)]
        return {name: SIGNED if name == "alpha" else POSITIVE for name in ("sigma", *inferred)}

    @property
    def layout(self) -> Layout:
        """Each level may have its ν."""
        by_level = self.term.nu == "by_level" or isinstance(self.term.nu, tuple)
        return super().layout | ({"nu": {"level": self.basis.levels}} if by_level else {})

    @property
    def fixed(self) -> dict[str, Any]:
        """The parameters that have a fixed value."""
        return super().fixed | ({} if isinstance(self.term.nu, str) else {"nu": self.term.nu})

    def declare(self, scope: Scope, rows: Rows) -> Tensors:
        """Declare ν too."""
        parameters = super().declare(scope, rows)
        dims = tuple(scope.dim(*pair) for pair in self.layout.get("nu", {}).items())
        if not isinstance(self.term.nu, str) or scope.replaced("nu"):
            return parameters | {"nu": scope.parameter("nu", self.term.nu, dims)}
        shape, name = scope.shape(dims), scope.prefix + "nu"
        excess = pm.LogNormal(f"{name}_raw", np.log(3), 1, shape=shape, dims=dims or None)
        return parameters | {"nu": pm.Deterministic(name, 2 + excess, dims=dims or None)}

    def declare_sd(
        self, scope: Scope, parameters: Tensors, dims: tuple[str, ...]
    ) -> tuple[Tensor, Tensors]:
        """Declare the scale mixture."""
        half, shape = nu_of(self, parameters) / 2, scope.shape(dims)
        weights = pm.InverseGamma(scope.prefix + "V_raw", half, half, shape=shape, dims=dims)
        variance = parameters[self.prefix + "sigma"][self.level_index] ** 2 * weights
        return pt.sqrt(pm.Deterministic(scope.prefix + "V", variance, dims=dims)), {
            "V_raw": weights
        }

    def spreads(self, parameters: Parameters) -> list[Spread]:
        """Without weights, take normal coefficients with the t distribution's variance."""
        own = self.own(parameters)
        if "V_raw" in own:
            return self.by_level(own["sigma"], own["V_raw"])
        # The variance diverges as ν falls to 2, while that of any actual sample stays modest.
        nu = np.maximum(own["nu"], 2.7)
        return self.by_level(own["sigma"] * np.sqrt(nu / (nu - 2)))

    def draw(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw fresh coefficients."""
        sigma = parameters[self.prefix + "sigma"][self.level_index]
        return sigma * rng.standard_t(nu_of(self, parameters), (count, self.size))

    def fresh_variances(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw the variances of a new replicate's coefficients."""
        nu = nu_of(self, parameters)
        return super().fresh_variances(parameters, rng) * nu / rng.chisquare(nu, self.size)


class NeedletSeries(SeriesComponent):
    """Needlets in time, with normal innovations."""

    layer_class: ClassVar[type] = NeedletComponent
    dim = "needlet"
    meanings = NeedletComponent.meanings | {
        "memory": "lag at which correlation is 37%",
        "rho": "correlation over one step of time",
    }


class HeavySeries(NeedletSeries):
    """Needlets in time, with t innovations."""

    layer_class, mixing = HeavyComponent, HeavyComponent.mixing

"""The Gaussian Matérn model in chordal distance."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sphere import _checks
from pymc_sphere.inference import linalg
from pymc_sphere.inference.kriging import MaternKriger
from pymc_sphere.inference.marginal_step import MarginalStep
from pymc_sphere.inference.matern_likelihood import (
    JITTER,
    DistanceTable,
    MaternLikelihood,
    SiteCovariance,
)
from pymc_sphere.inference.regression import Group, Likelihood, Parameters, Regression
from pymc_sphere.inference.vecchia import VecchiaField, VecchiaLikelihood
from pymc_sphere.models import conditioning, vecchia_declaration
from pymc_sphere.models.conditioning import Known
from pymc_sphere.models.declaration import Extend, Surface, Tensors
from pymc_sphere.models.gaussian import GaussianModel
from pymc_sphere.models.observations import Observations, Points
from pymc_sphere.models.predictors import KrigingPredictor
from pymc_sphere.models.priors import Scope
from pymc_sphere.models.sampling import log
from pymc_sphere.models.specification import Simulator
from pymc_sphere.models.vecchia_predictor import VecchiaPredictor
from pymc_sphere.sphere.sites import Array, Sites

# What neighbors="auto" takes beyond this many sites. docs/vecchia.md has the errors behind it.
_MOST_EXACT, _NEIGHBORS = 2000, 48


@dataclass(frozen=True, kw_only=True, eq=False)
class Matern(GaussianModel):
    """A Gaussian field with Matérn correlation in chordal distance.

    The covariance of two sites a chord r apart is σ² g(s) g(t) 2^(1-κ) / Γ(κ) x^κ K_κ(x), with
    x = r / length_scale. Lengths are in radii of the sphere. Fan's `a` is 1 / length_scale, and his
    η₀ is log σ.

    Parameters
    ----------
    kappa : float or "infer", default "infer"
        The smoothness. 0.5 gives the exponential correlation. Values above 25, where the shape has
        all but stopped changing, count as 25.
    neighbors : int, "auto" or None, default "auto"
        None gives the exact likelihood, whose cost grows with the cube of the number of sites. A
        number gives Vecchia's approximation, whose cost is linear: each site is conditioned on
        that many others. "auto" is exact up to 2,000 sites, and takes 48 neighbours beyond.
    mean_degree : int, "auto" or None, default "auto"
        The mean holds the harmonics up to this degree. "auto" is 0, an intercept.
    profile, covariates
        As for `Needlet`.
    priors : dict or "fan", optional
        As for `Needlet`, on "sigma", "length_scale", "kappa", "tau", "eta" and "beta".

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[0, 40:60:2, :20:2]
    >>> fit = ps.Matern().fit(field, random_seed=1, progressbar=False)
    >>> list(fit.summary().index)
    ['beta[intercept]', 'sigma', 'length_scale', 'kappa', 'tau']
    >>> fit.model.neighbors is None
    True
    """

    kappa: float | Literal["infer"] = "infer"
    neighbors: int | Literal["auto"] | None = "auto"

    _steps: ClassVar[dict[str, type]] = {"collapsed": MarginalStep}
    _if_unsaved: ClassVar[dict[str, Any]] = {"neighbors": None}

    def __post_init__(self) -> None:
        self._set(kappa=_checks.number(self.kappa, "kappa", 0, inferable=True))
        if self.neighbors is not None and str(self.neighbors) != "auto":
            name = 'neighbors, unless "auto" or None,'
            self._set(neighbors=_checks.integer(self.neighbors, name, 1))
        super().__post_init__()

    def _resolved(self, points: Points) -> Self:
        neighbors = self.neighbors
        if neighbors == "auto":
            neighbors = None if len(points) <= _MOST_EXACT else _NEIGHBORS
            kind = f"a Vecchia approximation with {neighbors} neighbours to " if neighbors else ""
            log.info(
                f"Chose {kind}the exact Matérn for {len(points):,} sites. Pass neighbors= to "
                "change this."
            )
        return GaussianModel._resolved(replace(self, neighbors=neighbors), points)

    def _own_parameters(self) -> list[str]:
        return ["sigma", "length_scale"] + (["kappa"] if self.kappa == "infer" else [])

    def _declare_own_parameters(self, scope: Scope, sites: Sites) -> Tensors:
        self._check_size(len(sites))
        # The root-mean-square distance of the sites from their centre: 1 for global data.
        extent = max(np.sqrt(sites.vectors.var(axis=0).sum()), 1e-8)
        parameters = {
            "sigma": scope.parameter("sigma", pm.HalfNormal.dist(scope.scale)),
            "length_scale": scope.parameter(
                "length_scale", pm.LogNormal.dist(np.log(extent / 3), 1.25)
            ),
        }
        if self.kappa == "infer":
            return parameters | {
                "kappa": scope.parameter("kappa", pm.LogNormal.dist(np.log(1.5), 0.75))
            }
        return parameters | {"kappa": pt.constant(np.float64(self.kappa))}

    def _fixed(self) -> dict[str, Any]:
        return super()._fixed() | ({} if self.kappa == "infer" else {"kappa": self.kappa})

    def _declare_field(
        self, scope: Scope, parameters: Tensors, at: Surface, leading: tuple[str, ...]
    ) -> tuple[pt.TensorVariable, Extend]:
        if isinstance(self.neighbors, int):
            return vecchia_declaration.latent(self.neighbors, scope, parameters, at, leading)
        covariance, size = _covariance(parameters, at), len(at.sites)
        residual = conditioning.dense_field(scope, covariance, size, leading)
        count = int(np.prod(scope.shape(leading)))
        known = [Known(np.arange(count), np.arange(size), conditioning.dense_whiten(covariance))]
        return at.mean + residual, _extension(
            parameters, at, residual.reshape((count, size)), known
        )

    def _declare_data(
        self, scope: Scope, parameters: Tensors, at: Surface, data: Observations, leading: tuple
    ) -> tuple[Tensors, Extend]:
        if isinstance(count := self.neighbors, int):
            return {}, vecchia_declaration.observed(count, scope, parameters, at, data, leading)
        covariance = _covariance(parameters, at) + parameters["tau"] ** 2 * pt.eye(len(at.sites))
        known = []
        for name, rows, present, observed, dims in conditioning.patterns(scope, data, leading):
            mean, own = at.mean, covariance
            if len(present) < len(at.sites):
                mean, own = mean[present], own[present][:, present]
            pm.MvNormal(name, mean, own, observed=observed, dims=dims)
            known.append(Known(rows, present, conditioning.dense_whiten(own)))
        return {}, _extension(parameters, at, np.nan_to_num(data.values) - at.mean, known)

    def _likelihood(self, data: Regression) -> Likelihood:
        if isinstance(self.neighbors, int):
            return VecchiaLikelihood(data, self.neighbors)
        return MaternLikelihood(data)

    def _simulator(self, sites: Sites) -> Simulator:
        self._check_size(len(sites))
        if isinstance(self.neighbors, int):
            return VecchiaField(sites, self.neighbors)
        covariance = SiteCovariance(sites)

        def simulate(parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
            factor = np.tril(linalg.cholesky(covariance(parameters, np.ones(len(sites)))))
            return rng.standard_normal((count, len(sites))) @ factor.T

        return simulate

    @property
    def _kriging(self) -> type[KrigingPredictor]:
        return KrigingPredictor if self.neighbors is None else VecchiaPredictor

    def _kriger(self, data: Regression, group: Group, new: Sites) -> MaternKriger:
        return MaternKriger(group, new)

    def _check_size(self, sites: int) -> None:
        if not isinstance(self.neighbors, int):
            return _check_exact_size(sites)
        _checks.fits_in_memory(
            6 * sites * min(self.neighbors, sites),
            f"A Matérn with {self.neighbors:,} neighbours at {sites:,} sites",
            f"Use fewer sites or fewer neighbours: the default is {_NEIGHBORS}.",
        )


def _check_exact_size(sites: int) -> None:
    _checks.fits_in_memory(
        12 * sites**2,
        f"An exact Matérn at {sites:,} sites",
        f"Use ps.Matern(neighbors={_NEIGHBORS}), whose cost is linear in the sites, or "
        "predict_summary for a map.",
    )


def _covariance(
    parameters: Tensors, rows: Surface, columns: Surface | None = None
) -> pt.TensorVariable:
    """Return the covariance between two surfaces' sites, or among those of one."""
    other = rows if columns is None else columns
    table = DistanceTable(rows.sites.chords(other.sites).ravel())
    correlation = table.correlation(parameters, pt).reshape((len(rows.sites), len(other.sites)))
    if columns is None:
        correlation += JITTER * pt.eye(len(rows.sites))
    return parameters["sigma"] ** 2 * rows.profile[:, None] * other.profile * correlation


def _extension(
    parameters: Tensors, at: Surface, residual: pt.TensorVariable, known: list[Known]
) -> Extend:
    def covariances(new: Surface) -> tuple[pt.TensorVariable, pt.TensorVariable]:
        _check_exact_size(len(new.sites))
        return _covariance(parameters, at, new), _covariance(parameters, new)

    return conditioning.extension(covariances, residual, known)

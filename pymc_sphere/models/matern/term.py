"""The Gaussian Matérn term in chordal distance."""

from dataclasses import dataclass
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm

from pymc_sphere import _checks
from pymc_sphere.models.matern.correlation import DistanceTable
from pymc_sphere.models.options import settle
from pymc_sphere.models.pairs import Pairs
from pymc_sphere.models.term import KernelTerm

_TABLES = WeakKeyDictionary[Pairs, DistanceTable]()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Matern(KernelTerm):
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
        that many others. "auto" is exact up to 2,000 sites, and takes 48 neighbours beyond. The
        kernel terms of a sum share one solver, which is the most exact that any of them asks for.
    mean_degree : int, "auto" or None, default "auto"
        The mean holds the harmonics up to this degree. "auto" is 0, an intercept.
    profile, covariates, name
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

    def __post_init__(self) -> None:
        settle(self, kappa=_checks.number(self.kappa, "kappa", 0, inferable=True))
        super().__post_init__()

    def default_priors(self, scale: float, extent: float) -> dict[str, Any]:
        """Return the priors of σ, the length scale and κ. See `KernelTerm.default_priors`."""
        priors = {
            "sigma": pm.HalfNormal.dist(scale),
            "length_scale": pm.LogNormal.dist(np.log(extent / 3), 1.25),
        }
        inferred = self.kappa == "infer"
        return priors | ({"kappa": pm.LogNormal.dist(np.log(1.5), 0.75)} if inferred else {})

    def evaluate(self, parameters: dict[str, Any], pairs: Pairs, xp: Any) -> Any:
        """Return the covariance within each pair of sites. See `KernelTerm.evaluate`."""
        if pairs not in _TABLES:
            _TABLES[pairs] = DistanceTable(pairs.chord)
        kappa = parameters["kappa"] if self.kappa == "infer" else np.float64(self.kappa)
        return _TABLES[pairs](parameters["sigma"] ** 2, parameters["length_scale"], kappa, xp)

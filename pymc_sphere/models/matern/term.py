"""The Gaussian Matérn term in chordal distance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pymc as pm

from pymc_sphere import _checks
from pymc_sphere.engine.component import component_of
from pymc_sphere.engine.options import settle
from pymc_sphere.engine.pairs import Pairs
from pymc_sphere.models.matern.component import (
    KAPPA_LOG_SD,
    KAPPA_MEDIAN,
    MaternComponent,
    covariance,
)
from pymc_sphere.models.term import KernelTerm


def _checked_kappa(kappa: Any) -> float | str | tuple[float, ...]:
    if not isinstance(kappa, tuple | list):
        return _checks.number(kappa, "kappa", 0, inferable=True)
    bounds = tuple(_checks.number(x, "Each bound of kappa", 0) for x in kappa)
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise ValueError(f"kappa's bounds must be a lower and an upper one; got {kappa!r}.")
    return bounds


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Matern(KernelTerm):
    """A Gaussian field with Matérn correlation in chordal distance.

    The covariance of two sites a chord r apart is σ² g(s) g(t) 2^(1-κ) / Γ(κ) x^κ K_κ(x), with
    x = r / length_scale. Lengths are in radii of the sphere. Fan's `a` is 1 / length_scale, and his
    η₀ is log σ.

    Parameters
    ----------
    kappa : float, "infer" or (float, float), default "infer"
        The smoothness. 0.5 gives the exponential correlation. Values above 25, where the shape has
        all but stopped changing, count as 25. A pair infers it between those bounds, and its prior
        then penalises `fit_mle` too.
    along : sequence of str, optional
        Further coordinates, each with a length scale of its own in `along_scale`, in its own units:
        x² = (r / length_scale)² + Σ (Δu / along_scale)². "lat" stretches features east-west, and
        "time" lets the field change: dates count in days. In a region, a point of the compass from
        "north-northeast" to "south-southeast", such as "east" or "southeast", counts the degrees
        in that direction, and stretches features across it. Any other name is a covariate.
    neighbors : int, "auto" or None, default "auto"
        None gives the exact likelihood, whose cost grows with the cube of the number of sites. A
        number gives Vecchia's approximation, whose cost is linear: each site is conditioned on
        that many others. "auto" is exact up to 2,000 sites, and takes 48 neighbours beyond. Where
        the field is sampled, as for counts and in `prior`, those numbers are 400 and 24. The kernel
        terms of a sum share one solver, which is the most exact that any of them asks for.
        Predictions from up to 4,000 values are exact in any case.
    refine : bool, default False
        Whether a number of `neighbors` is only where the fit starts, as it is for "auto". Then
        predictions from more values use inducing points and large neighbourhoods, which grow until
        they are as good as exact, and `fit_mle` takes more neighbours if it needs them. The fit's
        `plan` gives the measured errors. Otherwise each site is kriged from its own neighbours.
    mean_degree : int, "auto" or None, default "auto"
        The mean holds the harmonics up to this degree. "auto" is 0, an intercept.
    by : str, optional
        A covariate that multiplies the term, which is then a coefficient that varies in space. With
        "time", labels or ``"C(year)"``, each time or category has an independent field instead.
    profile, formula, covariates, name
        As for `Needlet`.
    priors : dict or "fan", optional
        As for `Needlet`, on "sigma", "length_scale", "kappa", "along_scale", "tau",
        "eta" and "beta".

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

    kappa: float | Literal["infer"] | tuple[float, float] = "infer"
    along: Sequence[str] = ()
    #: For each of them, the radii that one unit counts for in choosing Vecchia's neighbours.
    stretch: Mapping[str, float] | None = field(default=None, repr=False)
    #: The latitude and longitude at which any point of the compass among them is taken.
    centre: Sequence[float] | None = field(default=None, repr=False)
    #: A checksum of the data from which a fit took those two. Other data get their own.
    settled_for: int | None = field(default=None, repr=False)

    @property
    def _also_shown(self) -> tuple[str, ...]:
        """The options that a fit would settle, if they were given and so hold for any data."""
        return ("stretch", "centre") if self.stretch and self.settled_for is None else ()

    def __post_init__(self) -> None:
        settle(self, kappa=_checked_kappa(self.kappa))
        settle(self, along=_checks.names(self.along, "along"))
        if refused := sorted({"lon", "site", ""} & set(self.along)):
            raise ValueError(
                f'along cannot hold {refused}. It takes "lat", which stretches features east-west, '
                '"time", points of the compass such as "east", '
                "and covariates that hold numbers."
            )
        super().__post_init__()

    def default_priors(self, scale: float, extent: float) -> dict[str, Any]:
        """Return the priors of σ, the length scale and κ. See `KernelTerm.default_priors`."""
        priors = {
            "sigma": pm.HalfNormal.dist(scale),
            "length_scale": pm.LogNormal.dist(np.log(extent / 3), 1.25),
        }
        if isinstance(self.kappa, float):
            return priors
        kappa = pm.LogNormal.dist(np.log(KAPPA_MEDIAN), KAPPA_LOG_SD)
        if isinstance(self.kappa, tuple):
            kappa = pm.Truncated.dist(kappa, *self.kappa)
        return priors | {"kappa": kappa}

    def evaluate(self, parameters: dict[str, Any], pairs: Pairs, xp: Any) -> Any:
        """Return the covariance within each pair of sites. See `KernelTerm.evaluate`."""
        return covariance(self, parameters, pairs, xp)


component_of.register(Matern, MaternComponent)

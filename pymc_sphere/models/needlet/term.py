"""The needlet terms of Fan et al. (2018), with t and with Gaussian coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from pymc_sphere import _checks
from pymc_sphere._progress import log
from pymc_sphere.engine.component import component_of, gaussian_twin
from pymc_sphere.engine.options import settle
from pymc_sphere.engine.priors import fixed_values
from pymc_sphere.engine.series.options import AR1
from pymc_sphere.models.needlet.component import (
    HeavyComponent,
    HeavySeries,
    NeedletComponent,
    NeedletSeries,
    check_size,
)
from pymc_sphere.models.term import Term
from pymc_sphere.sphere.basis import NeedletBasis
from pymc_sphere.sphere.designs import MAX_LEVEL, NodeSource


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Needlets(Term):
    """A sum of needlets with independent coefficients."""

    levels: tuple[int, int] | Literal["auto"] = field(default="auto", kw_only=False)
    alpha: float | Literal["infer"] | None = None
    nodes: Mapping[int, NodeSource] | None = field(default=None, repr=False)
    time: AR1 | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.time, AR1 | None):
            raise TypeError(f"time must be ps.AR1() or None; got {self.time!r}.")
        if self.alpha is not None:
            settle(self, alpha=_checks.number(self.alpha, "alpha", -np.inf, inferable=True))
        if str(self.levels) != "auto":
            settle(self, levels=(levels := _checks.level_range(self.levels)))
            if levels[1] > MAX_LEVEL + 1:
                try:
                    check_size(levels, 0, 1, 1)
                except MemoryError as error:
                    # Like any other level that cannot be had, this is a bad option.
                    raise ValueError(f"The nodes end at level {MAX_LEVEL}. {error}") from None
            # Making the basis checks the nodes. Holding arrays frees the model from their files.
            nodes = NeedletBasis(levels, self.nodes).nodes
            settle(self, nodes=self.nodes and {level: nodes[level] for level in self.nodes})
        elif self.nodes is not None:
            raise ValueError("nodes= needs the levels stated too, as in levels=(2, 3).")
        super().__post_init__()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Needlet(_Needlets):
    """A heavy-tailed field: needlets with Student-t coefficients (Fan et al. 2018).

    The data are mean + g A c + noise, where A holds the needlets and g is the variance profile.
    Each coefficient is σ times a t variable, declared as a scale mixture: given V, c is normal with
    variance V, and V is inverse gamma with shape ν/2 and scale νσ²/2.

    Parameters
    ----------
    levels : (int, int) or "auto", default "auto"
        The first and last level, inclusive, from 0 to 5. Level j holds the harmonic degrees
        2**(j-1) + 1 to 2**(j+1) - 1. "auto" takes (2, 3), or (2, 4) if the sites are dense enough.
        Beside a kernel term, such as `Matern`, it takes (2, 2).
    nu : float, sequence of float, "infer" or "by_level", default 4
        The degrees of freedom, above 2. Smaller means heavier tails. A sequence gives each level
        its own. "infer" learns one for all the levels, and "by_level" one for each.
    alpha : float, "infer" or None, default None
        With None each level has its own σ. Otherwise σ falls by 2**(-alpha / 2) from level to
        level, and a prior on "sigma" applies to the first level.
    time : AR1, optional
        Gives the coefficients a memory. Without it, times are independent replicates, unless
        another part of the model has time: then the term is the same at all times.
    profile : ConstantProfile, LatitudeSpline, NaturalSpline or CovariateProfile, optional
        How the standard deviation varies. The default is constant.
    mean_degree : int, "auto" or None, default "auto"
        The mean holds the harmonics up to this degree: 0 is an intercept, and None is Fan's zero
        mean. "auto" takes every degree below the first level's.
    by : str, optional
        A covariate that multiplies the term, which is then a coefficient that varies in space. It
        may be transformed, as in a formula.
    formula, covariates, trend, season
        As for `Model`.
    priors : dict or "fan", optional
        For any of "sigma", "tau", "eta", "beta", "nu", "alpha" and "rho": a distribution such as
        ``pm.HalfNormal.dist(1)``, or a value to fix it at. The defaults are weak, and scale with
        the data. "fan" gives the paper's improper priors.
    nodes : dict, optional
        For any level, a t-design to use instead of the bundled one: an array of x, y, z rows, or
        the path of a text file of them.
    name : str, optional
        What the term is called in a sum. The default is "needlet": the class's name in lower case.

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

    nu: float | tuple[float, ...] | Literal["infer", "by_level"] = 4.0

    def __post_init__(self) -> None:
        settle(self, nu=_checked_nu(self.nu, self.levels))
        super().__post_init__()
        _checked_nu(fixed_values(self.priors).get("nu", "infer"), self.levels)


def _checked_nu(nu: Any, levels: Any) -> Any:
    if isinstance(nu, str):
        return _checks.choice(nu, "nu, unless a number,", ("infer", "by_level"))
    if not np.ndim(nu):
        return _checks.number(nu, "nu", 2, inferable=True)
    if str(levels) == "auto":
        raise ValueError("A nu for each level needs the levels stated too, as in levels=(2, 3).")
    first, last = _checks.level_range(levels)
    if len(nu) != last - first + 1:
        raise ValueError(
            f"nu must be one number, or one for each of the levels {first} to {last}; got {nu!r}."
        )
    return tuple(_checks.number(value, "nu", 2) for value in nu)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GaussianNeedlet(_Needlets):
    """The needlet model with normal coefficients, whose standard deviation at level j is σ_j.

    Parameters
    ----------
    levels, alpha, time, profile, by, priors, nodes, name
        As for `Needlet`.
    mean_degree, formula, covariates, trend, season
        As for `Needlet`.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[0, 2::4, ::8]
    >>> mle = ps.GaussianNeedlet(levels=(2, 3)).fit_mle(field)
    >>> mle.estimates["sigma"].level.values
    array([2, 3])
    """


@component_of.register(GaussianNeedlet)
def _gaussian(term: GaussianNeedlet, *place: Any) -> Any:
    return (NeedletSeries if term.time else NeedletComponent)(term, *place)


@component_of.register(Needlet)
def _heavy(term: Needlet, *place: Any) -> Any:
    return (HeavySeries if term.time else HeavyComponent)(term, *place)


@gaussian_twin.register(Needlet)
def _twin(term: Needlet, name: str) -> GaussianNeedlet:
    log.info(
        f"Maximum likelihood takes the coefficients of {name!r} to be normal. fit keeps them t."
    )
    options = {option.name: getattr(term, option.name) for option in fields(GaussianNeedlet)}
    priors = {key: value for key, value in fixed_values(term.priors).items() if key != "nu"}
    options.update(priors=priors or None, name=name)
    return GaussianNeedlet(**options)

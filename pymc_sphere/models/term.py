"""Terms, and the two kinds that users derive their own from."""

import inspect
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Literal

from pymc_sphere import _checks
from pymc_sphere.engine.basis import BasisComponent
from pymc_sphere.engine.component import component_of
from pymc_sphere.engine.kernel import KernelComponent
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.engine.multipliers import by_formula
from pymc_sphere.engine.options import settle
from pymc_sphere.engine.pairs import Pairs
from pymc_sphere.engine.profiles import ConstantProfile, Profile
from pymc_sphere.models.model import Declarable
from pymc_sphere.sphere.sites import Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Term(Declarable):
    """A zero-mean field, times a variance profile. On its own it stands for a model of one term."""

    profile: Profile = field(default_factory=ConstantProfile)
    by: str | None = None
    name: str | None = None

    def __init_subclass__(cls) -> None:
        # A dataclass gets its own later. Settling and loading make a term anew from its options.
        own = inspect.signature(vars(cls).get("__init__", lambda **options: None)).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values()):
            raise TypeError(
                f"{cls.__name__} defines __init__. Declare its options as fields instead, under "
                "@dataclasses.dataclass(frozen=True, kw_only=True)."
            )

    def __post_init__(self) -> None:
        if self.profile is None:
            settle(self, profile=ConstantProfile())
        if not isinstance(self.profile, Profile):
            raise TypeError(
                "profile must be ps.ConstantProfile(), ps.LatitudeSpline(...), "
                "ps.NaturalSpline(...), ps.CovariateProfile(...) or ps.LocalVariance(); got "
                f"{self.profile!r}."
            )
        by_formula(self.by)
        word = isinstance(self.name, str) and self.name.isidentifier() and self.name != MEAN
        if self.name is not None and not word:
            raise ValueError(
                f'name must be a word of letters, digits and underscores, other than "{MEAN}", '
                f"since variables are named after it; got {self.name!r}."
            )
        super().__post_init__()


class _OwnParameters(ABC):
    @abstractmethod
    def default_priors(self, scale: float, extent: float) -> dict[str, Any]:
        """Name the term's parameters, and give each a prior.

        Parameters
        ----------
        scale : float
            A generous guess at the field's standard deviation, in the data's units.
        extent : float
            The size of the region, in radii of the sphere: 1 for the globe. Each further term of
            the same class in a sum is given a tenth of the last, so that it takes finer detail.

        Returns
        -------
        dict
            A distribution of one number for each name, such as ``pm.HalfNormal.dist(scale)``.
            Users replace or fix them through `priors`.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> list(ps.Matern().default_priors(scale=1, extent=1))
        ['sigma', 'length_scale', 'kappa']
        """


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KernelTerm(Term, _OwnParameters):
    """A Gaussian field that is known by its covariance. Derive from this to define your own.

    Write `default_priors` and `evaluate`. Any options are fields of a frozen dataclass. The term
    can then be fitted, added to others, checked and saved, as `Matern` can.

    Parameters
    ----------
    neighbors : int, "auto" or None, default "auto"
        As for `Matern`. A covariance that reads more than `pairs.chord` takes neighbours too. It
        is evaluated pair by pair, which is slower than a table of distance.
    refine : bool, default False
        As for `Matern`.
    profile, by, mean_degree, formula, covariates, priors, name
        As for `Needlet`.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_sphere as ps
    >>> class Cauchy(ps.KernelTerm):
    ...     def default_priors(self, scale, extent):
    ...         return {"sigma": pm.HalfNormal.dist(scale), "width": pm.HalfNormal.dist(extent)}
    ...
    ...     def evaluate(self, parameters, pairs, xp):
    ...         return parameters["sigma"] ** 2 / (1 + (pairs.chord / parameters["width"]) ** 2)
    >>> list(Cauchy().fit_mle(ps.data.winds()[0, 40:60:2, :20:2]).estimates)
    ['beta', 'sigma', 'width', 'tau']
    """

    neighbors: int | Literal["auto"] | None = "auto"
    refine: bool = False

    def __post_init__(self) -> None:
        if self.neighbors is not None and str(self.neighbors) != "auto":
            name = 'neighbors, unless "auto" or None,'
            settle(self, neighbors=_checks.integer(self.neighbors, name, 1))
        if not isinstance(self.refine, bool):
            raise TypeError(f"refine must be True or False; got {self.refine!r}.")
        super().__post_init__()

    @abstractmethod
    def evaluate(self, parameters: dict[str, Any], pairs: Pairs, xp: Any) -> Any:
        """Return the covariance within each pair of sites, without the profile and the noise.

        Parameters
        ----------
        parameters : dict
            One value for each name in `default_priors`.
        pairs
            Has `chord`, the straight-line distances in radii of the sphere, as a flat array. It
            also has the sites themselves, `first` and `second`, each with `lat` and `lon` in
            degrees. A function that is a covariance in three dimensions is one in the chord.
        xp : module
            NumPy, or `pytensor.tensor` if the parameters are tensors. Take functions such as `exp`
            from it, so that one formula serves the package's samplers and PyMC's.

        Returns
        -------
        array or tensor
            In the shape of `pairs.chord`.

        Examples
        --------
        See `KernelTerm`.
        """


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BasisTerm(Term, _OwnParameters):
    """Fixed functions with independent normal coefficients. Derive from this to define your own.

    Write `default_priors`, `basis` and `coefficient_sd`. Any options are fields of a frozen
    dataclass. The coefficients are the variable `c`. A fit's time grows with the square of their
    number, and in proportion to the sites.

    Parameters
    ----------
    profile, by, mean_degree, formula, covariates, priors, name
        As for `Needlet`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_sphere as ps
    >>> class Belts(ps.BasisTerm):
    ...     def default_priors(self, scale, extent):
    ...         return {"sigma": pm.HalfNormal.dist(scale)}
    ...
    ...     def basis(self, lat, lon):
    ...         return np.exp(-(((lat[:, None] - np.arange(-90, 91, 15)) / 15) ** 2))
    ...
    ...     def coefficient_sd(self, parameters, xp):
    ...         return parameters["sigma"]
    >>> list(Belts().fit_mle(ps.data.winds()[0, 2::4, ::8]).estimates)
    ['beta', 'sigma', 'tau']
    """

    @abstractmethod
    def basis(self, lat: Array, lon: Array) -> Array:
        """Evaluate the functions, which may not depend on the parameters or on the other sites.

        Parameters
        ----------
        lat, lon : numpy.ndarray
            The sites, in degrees. Longitudes come in any convention.

        Returns
        -------
        numpy.ndarray
            Shape (site, function).

        Examples
        --------
        See `BasisTerm`.
        """

    @abstractmethod
    def coefficient_sd(self, parameters: dict[str, Any], xp: Any) -> Any:
        """Return the coefficients' standard deviations.

        Parameters
        ----------
        parameters, xp
            As for `KernelTerm.evaluate`.

        Returns
        -------
        array or tensor
            One number, or one for each function.

        Examples
        --------
        See `BasisTerm`.
        """


component_of.register(KernelTerm, KernelComponent)
component_of.register(BasisTerm, BasisComponent)

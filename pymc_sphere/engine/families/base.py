"""Families, and sources: values with their rows and their family.

The *link* is the mean plus the terms. A family is the distribution of one observation given its
link. It knows nothing of rows or of a model, and a source supplies those.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size

from pymc_sphere.data.messages import listing
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.component import Component
from pymc_sphere.engine.distributions import is_distribution
from pymc_sphere.engine.families.derived import Derived
from pymc_sphere.engine.families.predictive import OverNodes
from pymc_sphere.engine.joint import Joint
from pymc_sphere.engine.mixtures import Mixture, Predictive
from pymc_sphere.engine.options import expression
from pymc_sphere.engine.priors import Range, Scope, Tensor, Tensors, indices, range_under
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

#: The options of `Model` that name a coordinate for its family, each with its default value.
KNOWN = {"noise_sd": 0.0, "trials": 1.0, "exposure": 1.0}


def refuse(wrong: Any, problem: str, remedy: str) -> None:
    """Name the rows, or the cells of an array, at which something is wrong."""
    if (cells := np.argwhere(np.atleast_1d(wrong))).size:
        rows = cells[:, 0].tolist() if cells.shape[1] == 1 else list(map(tuple, cells.tolist()))
        where = "row" if cells.shape[1] == 1 else "cell"
        raise ValueError(
            f"{problem} in {len(rows):,} {where}{'s' * (len(rows) > 1)}: {listing(rows)}, counting "
            f"from 0. {remedy}"
        )


class Wording(NamedTuple):
    """How messages, labels and the report speak of a family."""

    name: str
    #: How the data arise, with {} for the sum of the mean and the terms.
    story: str
    #: What a map without noise shows, and the link's name unless it is in the data's own units.
    expectation: str = "The expected value"
    link: str | None = "link"
    #: What some of the parameters mean.
    meanings: Mapping[str, str] = {}
    #: Whether a mean and an sd describe a prediction well enough to score it by.
    bell_shaped: bool = False


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Family(ABC):
    """The distribution of an observation given its link. Derive from this to define your own.

    The link is the mean plus the terms. Write `distribution` and `to_link`, and `default_priors`
    if the family has parameters. Any options are fields of a frozen dataclass. Pass an instance as
    `family=`, and the model can be fitted, checked, reported and saved like any other.

    The other methods are worked out from `distribution`. Override one only to make it faster, or
    where PyMC has no formula for it. They take NumPy arrays that broadcast against each other.

    Attributes
    ----------
    option : {None, "trials", "exposure", "noise_sd"}
        Set this on the class to take that option of `Model`. Each observation's value is then
        among the `parameters`, under the option's name.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_sphere as ps
    >>> class Gamma(ps.Family):
    ...     def default_priors(self, scale):
    ...         return {"shape": pm.LogNormal.dist(1, 1)}
    ...
    ...     def distribution(self, link, parameters):
    ...         return pm.Gamma.dist(parameters["shape"], parameters["shape"] / pm.math.exp(link))
    ...
    ...     def to_link(self, values, parameters):
    ...         return np.log(values)
    >>> Gamma().mean(np.log([1, 5]), {"shape": 2}).round(6)
    array([1., 5.])
    >>> speeds = 0.1 + abs(ps.data.winds()[0, 2::8, ::16])
    >>> ps.Model(ps.Matern(kappa=1.5), family=Gamma()).build(speeds).free_RVs
    [beta_raw, sigma, length_scale, shape, raw]
    """

    option: ClassVar[str | None] = None

    def __repr__(self) -> str:
        return expression(self)

    def default_priors(self, scale: float) -> dict[str, Any]:
        """Name the family's parameters, and give each a prior. By default it has none.

        Parameters
        ----------
        scale : float
            A generous guess at the link's standard deviation.

        Returns
        -------
        dict
            A distribution of one number for each name. Users replace or fix them by `priors`.

        Examples
        --------
        See `Family`.
        """
        return {}

    @abstractmethod
    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return the distribution of the observations, which are independent given their links.

        Parameters
        ----------
        link : pytensor.tensor.TensorVariable
            The mean plus the terms, at each observation.
        parameters : dict
            A tensor for each name in `default_priors`, and for any `option`.

        Returns
        -------
        pytensor.tensor.TensorVariable
            What a PyMC distribution's `dist` returns. It may be continuous or discrete.

        Examples
        --------
        See `Family`.
        """

    @abstractmethod
    def to_link(self, values: Array, parameters: Parameters) -> Array:
        """Return a rough value of the link for each observation.

        This scales the default priors, starts the sampler and feeds the predictive checks. It must
        be finite for every value that the family can give, as ``np.log(values + 0.5)`` is for
        counts.

        Parameters
        ----------
        values : numpy.ndarray
            The observations, with NaN where they are missing.
        parameters : dict
            The values of the family's `option`, if it has one. Nothing else is known yet.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        See `Family`.
        """

    def log_density(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return each value's log density, or its log probability. See `Family`."""
        return self._derived.log_density(values, link, parameters)

    def derivatives(
        self, values: Array, link: Array, parameters: Parameters
    ) -> tuple[Array, Array, Array]:
        """Return the log density, its derivative in the link, and minus its second derivative.

        The first may leave out terms that do not depend on the link. See `Family`.
        """
        return self._derived.derivatives(values, link, parameters)

    def survival(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the probability of exceeding each value. See `Family`."""
        return self._derived.survival(values, link, parameters)

    def mean(self, link: Array, parameters: Parameters) -> Array:
        """Return the expected value. See `Family`."""
        return self._derived.mean(link, parameters)

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw an observation for each link. See `Family`."""
        return self._derived.draw(link, parameters, rng)

    # The package's own families override the rest, which `Source` calls.

    def _distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        whole = {k: x.astype("int64") for k, x in parameters.items() if k == "trials"}
        return self.distribution(link, parameters | whole)

    @cached_property
    def _derived(self) -> Derived:
        return Derived(self._distribution, [*self._ranges, *filter(None, [self.option])], self)

    @cached_property
    def _ranges(self) -> dict[str, Range]:
        priors, reserved = self.default_priors(1.0), ["beta", "mean", "raw", *KNOWN]
        if not isinstance(priors, Mapping) or not all(
            isinstance(name, str) and name not in reserved and is_distribution(x) and x.ndim == 0
            for name, x in priors.items()
        ):
            raise TypeError(
                f"{type(self).__name__}.default_priors must map names, other than {reserved}, to "
                'distributions of one number, as in {"shape": pm.LogNormal.dist(1, 1)}.'
            )
        return {name: range_under(prior) for name, prior in priors.items()}

    @property
    def _wording(self) -> Wording:
        name = type(self).__name__
        return Wording(name, f"The data follow the family {name}, whose link is {{}}.")

    @property
    def _discrete(self) -> bool:
        return self._derived.discrete

    def _rate_attrs(self, name: str, column: str | None) -> dict[str, str] | None:
        """Label the expected value for the default of the `option`, unless it is as the data."""
        return None

    def _declare(self, scope: Scope, dims: tuple[str, ...], floor: float) -> Tensors:
        """Declare the parameters, and any latent variables along the data's `dims`."""
        return {k: scope.parameter(k, x) for k, x in self.default_priors(scope.scale).items()}

    def _declared(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return the distribution given any latent variables too."""
        return self._distribution(link, parameters)

    def _noise_sd(self, parameters: dict[str, Any], xp: Any) -> Any:
        """Return the sd of the normal noise that is added to the link. By default none is."""
        return np.zeros(1)

    def _declare_joint(self, name: str, joint: Joint, **keywords: Any) -> Tensor:
        """Declare correlated observations, from their normal distribution on the link's scale."""
        return joint.declare(name, **keywords)

    def _log_jacobian(self, values: Array) -> float:
        """Return what takes a density of `to_link` of the values to one of the values."""
        return 0.0

    def _predictive(self, link: Mixture, parameters: Parameters, noise: bool) -> Predictive:
        """Return the distribution of new observations, or of their expected value."""
        return OverNodes(self, link, parameters, noise, self._discrete)

    def _check_known(self, known: Array, used: Any, label: str) -> None:  # noqa: B027
        """Refuse values of the `option` that the family cannot take."""

    def _check_values(self, values: Array, known: Parameters, named: bool) -> None:
        """Refuse values that the family cannot give. `named` says if the `option` was given."""
        name, present = type(self).__name__, ~np.isnan(values)
        if self._discrete:
            remedy = f"{name} is discrete. Correct them, or set them to NaN."
            refuse(values % 1 > 0, "The field is no whole number", remedy)
        with np.errstate(all="ignore"):
            link = np.asarray(self.to_link(values, known), float)
        if link.shape != values.shape:
            raise ValueError(f"{name}.to_link must return one number for each value.")
        remedy = "Correct them, set them to NaN, or use another family."
        refuse(present & ~np.isfinite(link), f"{name}.to_link is not finite for the field", remedy)
        typical = self._derived.typical(self.default_priors(3 * float(np.nanstd(link)) or 1.0))
        density = self.log_density(np.nan_to_num(values), np.nan_to_num(link), typical | known)
        refuse(present & ~np.isfinite(density), f"{name} cannot give the field's value", remedy)


@dataclass(frozen=True, eq=False)
class Source:
    """Values, their rows and their family. It gives the family its parameters at any rows."""

    family: Family
    #: The coordinate that holds the family's option, or one number for all the rows.
    known: str | float | None = None
    #: None until the model is bound to data.
    data: Observations | None = None
    #: The least τ by default, as a share of the priors' scale. It keeps the posterior proper for
    #: data that the model can fit exactly.
    floor: float = 0.0
    #: The term whose profile multiplies τ too.
    follows: Component | None = None
    #: The variables, with one value for each observation, given which the noise is normal.
    mixing: tuple[str, ...] = ()
    prefix: str = ""

    @property
    def ranges(self) -> dict[str, Range]:
        """The parameters that take a prior, with the values that they can take."""
        return {self.prefix + name: values for name, values in self.family._ranges.items()}

    @property
    def column(self) -> str | None:
        """The coordinate of the field that the family reads."""
        return self.known if isinstance(self.known, str) else None

    @property
    def default(self) -> float:
        """The value of the family's option at rows that lack its coordinate."""
        return (
            self.known if isinstance(self.known, float) else KNOWN.get(str(self.family.option), 1)
        )

    @property
    def is_size(self) -> bool:
        """Whether the coordinate scales the expected value. A known sd only adds to the noise."""
        return self.column is not None and self.family.option != "noise_sd"

    @property
    def discrete(self) -> bool:
        """Whether the values are whole numbers."""
        return self.family._discrete

    @property
    def wording(self) -> Wording:
        """How to speak of the family."""
        return self.family._wording

    def rate_attrs(self, name: str) -> dict[str, str] | None:
        """Label the expected value without the family's coordinate, unless it is as the data."""
        return self.family._rate_attrs(name, self.column)

    def known_at(self, rows: Rows) -> Array:
        """Return each row's sd, trials or exposure, or one default for all."""
        given = self.column is not None and self.column in rows.covariates
        return rows.column(str(self.column)) if given else np.full(1, self.default)

    def _option(self, known: Array) -> Parameters:
        return {} if self.family.option is None else {self.family.option: known}

    def at(self, parameters: dict[str, Any], rows: Rows, xp: Any = np) -> dict[str, Any]:
        """Return the family's parameters along a last axis, of length 1 if all rows share one.

        Sets of parameters may be stacked. Mixing variables exist only at the data's own rows.
        """
        own = {name: parameters[self.prefix + name] for name in self.family._ranges}
        own = {k: np.asarray(x)[..., None] if xp is np else x[..., None] for k, x in own.items()}
        if self.follows is not None:
            own["tau"] = own["tau"] * self.follows.scale(rows)(parameters, xp)
        for name in filter(parameters.__contains__, self.mixing):
            if self.data is not None and (place := rows.rows_in(self.data.rows)) is not None:
                values = parameters[name]
                own[name] = (
                    np.atleast_2d(values)[0, place] if xp is np else values[..., indices(place)]
                )
        return own | self._option(self.known_at(rows))

    def check(self, field: xr.DataArray) -> None:
        """Refuse data that the family cannot have given."""
        values, known = field.to_numpy(), np.full(field.shape, self.default)
        if self.column is not None and self.column in field.coords:
            known = field[self.column].broadcast_like(field).transpose(*field.dims).to_numpy()
            self.check_known(known, ~np.isnan(values))
        self.family._check_values(values, self._option(known), self.column is not None)

    def check_known(self, known: np.ndarray, used: Any = True) -> None:
        """Refuse an impossible sd, number of trials or exposure."""
        label = f"{self.family.option}={self.column!r}"
        if known.dtype.kind != "f":
            raise ValueError(f"{label} must name a coordinate that holds numbers.")
        remedy = "Correct it, or set the value there to NaN to leave it out."
        refuse(used & ~np.isfinite(known), f"The coordinate of {label} is missing", remedy)
        refuse(used & (known < 0), f"The coordinate of {label} is negative", remedy)
        self.family._check_known(known, used, label)

    def to_link(self, values: Array, rows: Rows) -> Array:
        """Put values on the scale of the link: exactly if the noise is normal, and else roughly."""
        return self.family.to_link(values, self._option(self.known_at(rows)))

    def log_jacobian(self, values: Array) -> float:
        """Return what takes a joint density on the link's scale to one of the values."""
        return self.family._log_jacobian(values)

    def noise_sd(self, parameters: dict[str, Any], rows: Rows, xp: Any = np) -> Any:
        """Return the sd of the normal noise on the link's scale, given any mixing variables."""
        return self.family._noise_sd(self.at(parameters, rows, xp), xp)

    def log_density(self, values: Array, link: Array, parameters: Parameters, rows: Rows) -> Array:
        """Return each value's log density."""
        return self.family.log_density(values, link, self.at(parameters, rows))

    def derivatives(
        self, values: Array, link: Array, parameters: Parameters, rows: Rows
    ) -> tuple[Array, Array, Array]:
        """Return the log density up to a constant, its gradient in the link, and its curvature."""
        return self.family.derivatives(values, link, self.at(parameters, rows))

    def mean(self, link: Array, parameters: Parameters, rows: Rows) -> Array:
        """Return the expected value."""
        return self.family.mean(link, self.at(parameters, rows))

    def draw(
        self, link: Array, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Array:
        """Draw observations."""
        return np.asarray(self.family.draw(link, self.at(parameters, rows), rng), float)

    def predictive(self, link: Mixture, sets: Parameters, rows: Rows, noise: bool) -> Predictive:
        """Return the distribution of new observations, or of their expected value."""
        fresh = {name: x for name, x in sets.items() if name not in self.mixing}
        own = {name: np.atleast_2d(x)[:, None] for name, x in self.at(fresh, rows).items()}
        return self.family._predictive(link, own, noise)

    def declare(self, scope: Scope, dims: tuple[str, ...]) -> Tensors:
        """Declare the family's parameters, and any mixing variables along the data's `dims`."""
        declared = self.family._declare(scope.within(self.prefix), dims, self.floor)
        return {self.prefix + name: tensor for name, tensor in declared.items()}

    def observe(self, scope: Scope, link: Tensor, parameters: Tensors, dims: tuple) -> None:
        """Declare the values as `y`, independent given their links. With gaps, `y` is flat."""
        assert self.data is not None
        values = self.data.values.reshape(*scope.shape(dims[:-1]), -1)
        own = self.at(parameters, self.data.rows, pt)
        if np.isnan(values).any():
            present, ones = np.flatnonzero(~np.isnan(values)), np.ones(values.shape)
            link = (link * ones).ravel()[indices(present)]
            own = {k: pt.flatten(x * ones)[indices(present)] for k, x in own.items()}
            values, dims = values.flat[present], (scope.dim(self.prefix + "observation", present),)
        law = self.family._declared(link, {k: pt.as_tensor(x) for k, x in own.items()})
        law = change_dist_size(law, values.shape)
        name, observed = self.prefix + "y", values.astype(law.dtype)
        pm.modelcontext(None).register_rv(law, name, observed=observed, dims=dims)

    def observe_jointly(self, name: str, joint: Joint, **keywords: Any) -> Tensor:
        """Declare values that are jointly normal on the link's scale, and return them on that."""
        y = self.family._declare_joint(name, joint, **keywords)
        return self.family.to_link(pm.modelcontext(None).rvs_to_values[y], {})

"""What every family does.

The *link* is the mean plus the terms. A family is the distribution of one observation given its
link. It knows nothing of rows or of a model, and a source supplies those.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_sphere.data.messages import refuse
from pymc_sphere.engine.distributions import is_distribution
from pymc_sphere.engine.families.derived import Derived
from pymc_sphere.engine.families.predictive import OverNodes
from pymc_sphere.engine.joint import Joint
from pymc_sphere.engine.mixtures import Mixture, Predictive
from pymc_sphere.engine.options import expression
from pymc_sphere.engine.priors import POSITIVE, Range, Scope, Tensor, Tensors, range_under
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

#: The options of `Model` that name a coordinate for its family, each with its default value.
KNOWN = {"noise_sd": 0.0, "trials": 1.0, "exposure": 1.0}
#: The parameters that hold the limits of censored values.
LIMITS = "lower", "upper"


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
    # Whether a continuous family has exact zeros.
    _zeros: ClassVar[bool] = False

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

    @property
    def _dispersion(self) -> str | None:
        """The parameter that `noise_formula` multiplies: the first that is positive."""
        return next((name for name, values in self._ranges.items() if values == POSITIVE), None)

    @property
    def _link_function(self) -> str | None:
        """What takes the expected value to the link: "identity", "log" or "logit", if one does."""
        return None

    @property
    def _mean_reads_dispersion(self) -> bool:
        return True

    def _log_tail(self, values: Array, link: Array, parameters: Parameters, upper: bool) -> Array:
        """Return the log probability of at most these values, or with `upper` of at least."""
        above = self.survival(values - (upper and self._discrete), link, parameters)
        return np.log((above if upper else 1 - above) + 1e-300)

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

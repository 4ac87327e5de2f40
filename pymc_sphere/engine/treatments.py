"""The two ways to treat the field: integrate it out, or sample it.

With normal noise the field is integrated out. Under any other family it is sampled.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.component import Layout
from pymc_sphere.engine.covariances.base import Covariance, KernelCovariance, Known
from pymc_sphere.engine.priors import Scope, Tensors, indices
from pymc_sphere.solvers.regression import Likelihood, Parameters, log_likelihood
from pymc_sphere.sphere.sites import Array

#: The variable that holds the kernel terms' sum, where it is sampled.
FIELD = "kernel_field"
#: Takes a set of parameters, and a mask of the rows that are wanted, to the mean and the variance
#: of each observation's link given the other observations, with shape (replicate, row).
LeftOutLinks = Callable[[Parameters, np.ndarray], tuple[Array, Array]]


class Treatment(ABC):
    """How a model declares its data, and conditions on them: by one of the two ways."""

    #: The variables of its own that a fit keeps for a few draws, with their dims.
    latents: Layout
    #: The sampled variables on which the likelihood conditions.
    given: list[str]

    @abstractmethod
    def observe(self, scope: Scope, parameters: Tensors, leading: tuple[str, ...]) -> list[Known]:
        """Declare the data. Return the values on which `conditional` conditions."""

    @abstractmethod
    def log_likelihood(self) -> Callable[[Parameters], float]:
        """Prepare to give the joint log-likelihood of a set that has the `given` variables."""

    @abstractmethod
    def left_out(self) -> LeftOutLinks:
        """Prepare to condition each observation's link on the other observations."""

    def standardizers(self) -> dict[str, tuple[str, Callable[[Parameters], Array]]]:
        """Map each of its free variables to the one that a fit keeps, and to the way back."""
        return {}


class Integrated(Treatment):
    """The data are jointly normal on the link's scale, given any mixing variables."""

    def __init__(
        self, model: BoundModel, covariance: Covariance, likelihood: Callable[[], Likelihood]
    ) -> None:
        self._model, self._covariance, self._likelihood = model, covariance, likelihood
        dims = model.replicates | {"site": model.data.positions}
        self.latents = dict.fromkeys(model.source.mixing, dims)
        self.given = [*model.mixing, *model.source.mixing]

    def observe(self, scope: Scope, parameters: Tensors, leading: tuple[str, ...]) -> list[Known]:
        """Declare the data about the mean and the basis terms."""
        mean = self._model.explicit_tensor(parameters, self._model.rows)
        return self._covariance.observe(scope, parameters, mean, leading)

    def log_likelihood(self) -> Callable[[Parameters], float]:
        """Prepare to give the density with every term integrated out."""
        likelihood, model = self._likelihood(), self._model
        jacobian = model.source.log_jacobian(model.data.values)
        return lambda at: (
            log_likelihood(likelihood.data, likelihood.solve(at), at["beta"]) + jacobian
        )

    def left_out(self) -> LeftOutLinks:
        """Use the data's precision Q and their residuals r (Bürkner, Gabry and Vehtari 2021).

        Given the others, value i has the variance 1 / Q_ii, and misses its mean by (Q r)_i / Q_ii.
        """
        data = (likelihood := self._likelihood()).data

        def links(at: Parameters, wanted: Array) -> tuple[Array, Array]:
            residuals = data.values - data.mean_basis @ at["beta"]
            weighted, diagonal = likelihood.precision(at, residuals, wanted)
            variance = 1 / diagonal
            for group in data.groups:
                variance[group.replicates] -= self._covariance.noise(group.own(at))
            return data.values - weighted / diagonal, np.maximum(variance, 0)

        return links


class Sampled(Treatment):
    """The basis terms' coefficients and the kernel terms' sum are variables of the model."""

    def __init__(self, model: BoundModel, covariance: KernelCovariance | None) -> None:
        """`covariance` is that of any kernel terms at the model's places, without noise."""
        self._model, self._covariance, self.latents = model, covariance, {}
        if covariance is not None:
            self.latents[FIELD] = model.replicates | {"place": range(len(covariance.rows))}
        self.given = [*(part.prefix + "c" for part in model.bases), *self.latents]

    def observe(self, scope: Scope, parameters: Tensors, leading: tuple[str, ...]) -> list[Known]:
        """Declare the kernel terms' field, and the data given their links."""
        model, known = self._model, []
        link = model.explicit_tensor(parameters, model.link_rows)
        if self._covariance is not None:
            places, place = model.places
            dims = (*leading, scope.dim("place", range(len(places))))
            field = self._covariance.latent(scope, parameters, dims)
            field = pm.Deterministic(FIELD, field, dims=dims)
            link = link + field[..., indices(place)]
            whole = field + model.explicit_tensor(parameters, places)
            known = [Known(np.arange(len(model.data.values)), np.arange(len(places)), whole)]
        link = model.source.pool(link, model.rows, pt)
        model.source.observe(scope, link, parameters, (*leading, "site"))
        return known

    def _link(self) -> Callable[[Parameters], Array]:
        """Prepare to give the link at the data's rows, from a set that has the whole field."""
        model, explicit = self._model, self._model.explicit(self._model.link_rows)

        def link(at: Parameters) -> Array:
            field = at[FIELD][..., model.places[1]] if self.latents else 0
            return model.source.pool(explicit(at) + field, model.rows)

        return link

    def log_likelihood(self) -> Callable[[Parameters], float]:
        """Prepare to give the density given the whole field."""
        model, values = self._model, self._model.data.values
        link, present = self._link(), ~np.isnan(values)

        def total(at: Parameters) -> float:
            terms = model.source.log_density(np.nan_to_num(values), link(at), at, model.rows)
            return float(terms[present].sum())

        return total

    def left_out(self) -> LeftOutLinks:
        """Condition the kernel terms' field at each place on that at the others."""
        model, covariance = self._model, self._covariance
        zeros = np.zeros(model.data.values.shape)
        # The link of a pooled cell is not normal given the others, so it is kept too.
        if covariance is None or model.link_rows is not model.rows:
            link = self._link()
            return lambda at, wanted: (link(at) + zeros, zeros)
        explicit = model.explicit(model.rows)
        # Where several rows share a place, the others hold its field, which is then kept.
        alone = np.bincount(place := model.places[1]) == 1

        def links(at: Parameters, wanted: Array) -> tuple[Array, Array]:
            field = np.atleast_2d(at[FIELD])
            solved, diagonal = covariance.factor(at, np.arange(len(alone))).precision(field.T)
            others = field - alone * solved.T / diagonal
            return explicit(at) + others[:, place], (alone / diagonal)[place] + zeros

        return links

    def standardizers(self) -> dict[str, Any]:
        """Whiten the field."""
        if (covariance := self._covariance) is None:
            return {}
        return {"raw": (FIELD, lambda at: covariance.root(at).apply(np.atleast_2d(at[FIELD]).T).T)}

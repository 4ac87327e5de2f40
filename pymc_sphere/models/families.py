"""How observations scatter about the field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_sphere.data.observations import Points
from pymc_sphere.models.priors import Scope, Tensors


@dataclass(frozen=True)
class Normal:
    """Independent normal noise, whose standard deviation is τ, or τ times a local variance's g."""

    #: The least τ by default, as a share of the priors' scale. It keeps the posterior proper for
    #: data that the model can fit exactly.
    floor: float

    #: The component whose profile scales the noise too, if there is one.
    follows: Any = None

    #: The parameters.
    names = ("tau",)

    @property
    def uniform(self) -> bool:
        """Whether the noise has one variance everywhere."""
        return self.follows is None

    def declare(self, scope: Scope) -> Tensors:
        """Declare the parameters."""
        default = pm.Truncated.dist(pm.HalfNormal.dist(scope.scale), lower=self.floor * scope.scale)
        return {"tau": scope.parameter("tau", default)}

    def sd(self, parameters: dict[str, Any], points: Points, xp: Any = np) -> Any:
        """Return the noise's sd along a last axis, of length 1 if uniform. Sets may be stacked."""
        tau = np.expand_dims(parameters["tau"], -1) if xp is np else parameters["tau"]
        return tau * (np.ones(1) if self.uniform else self.follows.scale(points)(parameters, xp))

"""A multivariate distribution of observations, ready to be declared in a `pm.Model`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt

from pymc_sphere.engine.priors import Tensor


class Joint(NamedTuple):
    """A distribution whose first input is its mean, in the terms of `pm.CustomDist`."""

    inputs: list[Tensor]
    draw: Callable[..., Tensor]
    log_density: Callable[..., Tensor]
    signature: str
    class_name: str
    #: PyMC's own distribution of these inputs, if it has one.
    standard: type | None = None
    #: Takes the mean to a value at which the density is positive.
    typical: Callable[[Tensor], Tensor] = pt.as_tensor

    def exponentiated(self) -> "Joint":
        """Return the distribution of the exponential."""

        def log_density(values: Tensor, *inputs: Tensor) -> Tensor:
            return self.log_density(logs := pt.log(values), *inputs) - logs.sum(axis=-1)

        return self._replace(
            draw=lambda *arguments: pt.exp(self.draw(*arguments)),
            log_density=log_density,
            class_name=self.class_name.replace("Normal", "LogNormal"),
            standard=None,
            typical=pt.exp,
        )

    def declare(self, name: str, **keywords: Any) -> Tensor:
        """Declare an observed variable."""
        if self.standard is not None:
            return self.standard(name, *self.inputs, **keywords)
        return pm.CustomDist(
            name,
            *self.inputs,
            dist=self.draw,
            logp=self.log_density,
            support_point=lambda y, size, mean, *_: pt.zeros_like(y) + self.typical(mean),
            signature=self.signature,
            class_name=self.class_name,
            shape=keywords["observed"].shape,
            **keywords,
        )

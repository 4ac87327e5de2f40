"""What counts and amounts share: a rate for each unit of exposure."""

from typing import Any

import numpy as np

from pymc_sphere.data.cells import AREA
from pymc_sphere.data.messages import refuse
from pymc_sphere.engine.families.base import Family
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array


class PerExposure(Family):
    """A value whose mean is the exposure times exp(link)."""

    option = "exposure"
    _link_function = "log"
    _verb = "measured"

    def mean(self, link: Array, parameters: Parameters) -> Array:
        """Return the expected value."""
        return parameters["exposure"] * np.exp(link)

    def _rate_attrs(self, name: str, column: str | None) -> dict[str, str] | None:
        unit = "km²" if column == AREA else f"unit of {column}"
        return {"long_name": f"{name} per {unit}"} if column else None

    def _check_known(self, known: Array, used: Any, label: str) -> None:
        remedy = f"Nothing can be {self._verb} there: set the value to NaN to leave it out."
        refuse(used & (known == 0), f"The coordinate of {label} is zero", remedy)

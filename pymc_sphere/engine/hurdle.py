"""A hurdle model bound to its data: the model of the amounts, with that of presence beside it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from pymc_sphere.data.observations import Observations
from pymc_sphere.engine.bound import BoundModel, prefixed
from pymc_sphere.engine.families.base import Family
from pymc_sphere.engine.formulas.values import Levels
from pymc_sphere.solvers.regression import Parameters

#: The names of the parts. The variables of the first, and their dims, begin with the prefix.
PARTS, PREFIX = ("presence", "amount"), "presence_"
# What a bound model works out from its own rows and formulas, and keeps.
_CACHED = "places", "lookups", "_roles"


def split(variables: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return each part's variables, by their own names."""
    presence = {k.removeprefix(PREFIX): x for k, x in variables.items() if k.startswith(PREFIX)}
    return presence, {k: x for k, x in variables.items() if not k.startswith(PREFIX)}


def merged(presence: Mapping[str, Any], amount: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `split`."""
    return {PREFIX + name: x for name, x in presence.items()} | dict(amount)


class HurdleModel(BoundModel):
    """It has the mean and the terms of the amounts, but all the data and both parts' parameters."""

    def __init__(
        self,
        options: Any,
        presence: BoundModel,
        amount: BoundModel,
        family: Family,
        data: Observations,
    ) -> None:
        vars(self).update({name: x for name, x in vars(amount).items() if name not in _CACHED})
        self.options, self.presence, self.amount = options, presence, amount
        self.data, self.rows = data, data.rows
        self.source = replace(amount.source, family=family, data=data)
        self.covariates = tuple(dict.fromkeys(presence.covariates + amount.covariates))
        both = presence.field_covariates + amount.field_covariates
        self.field_covariates, self.designs = (
            tuple(dict.fromkeys(both)),
            presence.designs + amount.designs,
        )
        self.layout = prefixed(presence.layout, PREFIX) | amount.layout
        self.unlisted = prefixed(presence.unlisted, PREFIX) | amount.unlisted
        self.free_mean = presence.free_mean and amount.free_mean

    @property
    def parts(self) -> dict[str, BoundModel]:
        """The two models, by the prefix of their variables."""
        return {PREFIX: self.presence, "": self.amount}

    @property
    def factors(self) -> list[Levels]:
        """Those of both parts."""
        return self.presence.factors + self.amount.factors

    def complete(self, learned: Parameters, count: int) -> Parameters:
        """Complete each part's sets."""
        pairs = zip(self.parts.values(), split(learned), strict=True)
        return merged(*(part.complete(own, count) for part, own in pairs))

    def log_penalty(self, parameters: Parameters) -> float:
        """Add up the parts'."""
        pairs = zip(self.parts.values(), split(parameters), strict=True)
        return sum(part.log_penalty(own) for part, own in pairs)

    def describe(
        self, arrays: dict[str, xr.Variable] | None = None, prefix: str = ""
    ) -> dict[str, Any]:
        """Return the options as JSON values."""
        own = {"family": self.options.family, "presence": self.presence.describe(arrays, PREFIX)}
        return self.amount.describe(arrays) | own

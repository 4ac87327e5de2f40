"""The plan of a hurdle model: one plan for each of its two parts."""

from dataclasses import replace
from textwrap import indent
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sphere.data.messages import listing
from pymc_sphere.data.observations import Observations
from pymc_sphere.engine import declaration
from pymc_sphere.engine.bound import prefixed
from pymc_sphere.engine.families.choice import FAMILIES, source_of
from pymc_sphere.engine.families.hurdle import Hurdle
from pymc_sphere.engine.families.noise import noise_terms
from pymc_sphere.engine.formulas.values import Levels, Values
from pymc_sphere.engine.hurdle import PREFIX, HurdleModel, merged, split
from pymc_sphere.engine.mean import formula_of
from pymc_sphere.engine.prediction import Predictor
from pymc_sphere.inference.accuracy import Accuracy
from pymc_sphere.inference.plan import Plan
from pymc_sphere.solvers.regression import Parameters

#: The options of a model that its part for presence does not share.
OF_AMOUNTS = "noise_sd", "exposure", "noise_formula", "priors", "presence"
_FEWEST = 10


def amount_family(options: Any) -> str | None:
    """Name the family of a hurdle model's positive values. Any other model has none."""
    family = source_of(options).family
    return options.family.removeprefix("hurdle_") if isinstance(family, Hurdle) else None


def part_models(model: Any) -> tuple[Any, Any]:
    """Return the model of presence, by default with the same terms and mean, and of the amounts."""
    alike = replace(model, family="binomial", **dict.fromkeys(OF_AMOUNTS))
    return model.presence or alike, replace(model, family=amount_family(model), presence=None)


def part_fields(field: xr.DataArray, data: Observations) -> tuple[xr.DataArray, xr.DataArray]:
    """Return whether each value that is used is above zero, and those values that are."""
    values = np.full(field.size, np.nan)
    values[data.cells(field)] = data.values[~np.isnan(data.values)]
    values = values.reshape(field.shape)
    if not np.any(values == 0):
        raise ValueError(
            'The field has no zeros for a hurdle to describe. Pass family="gamma" or "lognormal".'
        )
    presence = field.copy(data=np.sign(values)).drop_attrs(deep=False)
    name = f"{field.name or 'a value'} above zero"
    return presence.rename(name), field.copy(data=np.where(values > 0, values, np.nan))


def check_positive_values(model: Any, data: Observations) -> None:
    """Refuse data whose positive values are too few, or lack one of the amounts' categories."""
    positive = data.rows[np.any(data.values > 0, axis=0)]
    if len(positive) < _FEWEST:
        raise ValueError(
            f"Only {len(positive)} values are positive, and a model of their amounts needs "
            f'{_FEWEST}. Pass family="tweedie", or fit their presence with family="binomial".'
        )
    values = Values(data.rows)
    terms = (*formula_of(model).terms, *noise_terms(model.noise_formula).terms)
    for factor in (x for term in terms if not term.groups for x in term.factors):
        levels = Levels(values, [factor]) if values.is_factor(factor) else None
        if levels and (new := set(levels.keys(data.rows)) - set(levels.keys(positive))):
            raise ValueError(
                f"The categories {listing(sorted(new))} of {levels.title!r} have no positive "
                f"value, so their amounts are unknown. Give them a group effect, as in "
                f"(1|{levels.title}), or merge them with others."
            )


class HurdlePlan(Plan):
    """The parts are fitted apart. This joins what is done with their sets of parameters."""

    sampled, holds_field, refines = True, False, False

    def __init__(self, family: str, presence: Plan, amount: Plan, data: Observations) -> None:
        self._parts, self._arguments = (presence, amount), (family, presence, amount, data)
        options = replace(amount.model.options, family=family, presence=presence.model.options)
        self.model = HurdleModel(options, presence.model, amount.model, FAMILIES[family], data)
        self.heavy = presence.heavy + amount.heavy
        self.latents = prefixed(presence.latents, PREFIX) | amount.latents
        given = [*(PREFIX + name for name in presence.treatment.given), *amount.treatment.given]
        self.treatment = SimpleNamespace(given=given)  # type: ignore[assignment]
        self._check()

    def __reduce__(self) -> tuple:
        return type(self), self._arguments

    def _check(self) -> None:
        whole, amount = self.model, self._parts[1].model
        if clash := [name for name in amount.layout if name.startswith(PREFIX)]:
            raise ValueError(f"{clash[0]!r} is named like a variable of presence. Rename its term.")
        if len(amount.data.values) < len(whole.data.values):
            raise ValueError(
                "Some replicates have no positive value, and so no field of amounts. Leave them "
                'out, give the model time, or pass family="tweedie".'
            )

    @property
    def parts(self) -> tuple[Plan, ...]:
        """The plans of presence and of the amounts."""
        return self._parts

    def split(self, sets: Parameters) -> list[tuple[Plan, Parameters]]:
        """Give each part its own parameters."""
        return list(zip(self._parts, split(sets), strict=True))

    def with_parts(self, *parts: Any) -> Plan:
        """Return the same plan, with parts that a fit has refined."""
        presence, amount = parts
        return HurdlePlan(self.model.options.family, presence, amount, self.model.data)

    @property
    def predicted_from(self) -> list[str]:
        """The latent variables that prediction reads."""
        return list(merged(*(dict.fromkeys(part.predicted_from) for part in self._parts)))

    def predictor(self, sets: Parameters, mean_factor: Any = None, area: Any = None) -> Predictor:
        """Prepare to predict the amounts, and presence with them."""
        presence, amount = (part.predictor(own, None, area) for part, own in self.split(sets))
        return amount.after(presence)

    def standardizers(self) -> dict[str, Any]:
        """Return none, since the declared model has the amounts' field at the zeros too."""
        return {}

    def build(self, owner: Any = None, *, observed: bool = True) -> pm.Model:
        """Declare both links, and one observed variable."""
        return declaration.build_hurdle(self.model, [part.covariance_at for part in self._parts])

    @property
    def measures(self) -> bool:  # type: ignore[override]
        """Whether a fit measures the error of either part's predictions."""
        return any(part.measures for part in self._parts)

    @property
    def accuracy(self) -> Accuracy | None:  # type: ignore[override]
        """What was measured of the part whose predictions are the less accurate."""
        measured = [part.accuracy for part in self._parts if part.measures]
        return max(measured, key=lambda x: x.mean) if measured and all(measured) else None  # type: ignore[union-attr]

    @property
    def prediction(self) -> str:
        """How predictions are computed, for the part that has all the values."""
        return self._parts[0].prediction

    @property
    def computation(self) -> list[str]:
        """The lines of each part's plan on its field, its solver and its predictions."""
        names = "Presence", "Amounts"
        return [
            f"{k}. {line}"
            for k, x in zip(names, self._parts, strict=True)
            for line in x.computation
        ]

    def _lines(self) -> list[str]:
        presence, amount = (indent(repr(part), "  ") for part in self._parts)
        return ["Whether a value is above zero:", presence, "The positive values:", amount]

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def __hash__(self) -> int:
        return hash(self._parts)

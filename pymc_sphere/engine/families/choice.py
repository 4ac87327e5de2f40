"""The families by name, and the options that go with them."""

from numbers import Real
from typing import Any

from pymc_sphere import _checks
from pymc_sphere.engine.families.base import Family
from pymc_sphere.engine.families.continuous import LogNormal, Normal, StudentT
from pymc_sphere.engine.families.counts import Binomial, NegativeBinomial, Poisson

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind for kind in (Normal, StudentT, LogNormal, Binomial, Poisson, NegativeBinomial)
}
#: The options of `Model` that name a coordinate for its family.
COLUMNS = "noise_sd", "trials", "exposure"


def family_of(model: Any, *details: Any) -> Family:
    """Return a model's family. A term on its own has normal noise."""
    kind = FAMILIES[_checks.choice(getattr(model, "family", "normal"), "family", FAMILIES)]
    for option in COLUMNS:
        if (name := getattr(model, option, None)) is None:
            continue
        one_number = option == Normal.option and isinstance(name, Real)
        if not isinstance(name, str) and not one_number:
            raise TypeError(
                f"{option} must name a coordinate of the field. Attach the values with "
                f'ps.field(..., covariates={{"name": values}}), and pass {option}="name".'
            )
        # A coordinate would be in the data's units, and not in those of their logarithm.
        if option != kind.option or (kind.logged and not one_number):
            takers = [x.name for x in FAMILIES.values() if x.option == option and not x.logged]
            raise ValueError(
                f"{option}= is for the family {' or '.join(map(repr, takers))}, and this model's "
                f"is {kind.name!r}. Leave it out, or change family=."
            )
    return kind(getattr(model, kind.option, None), *details)

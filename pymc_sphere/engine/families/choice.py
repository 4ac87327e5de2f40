"""The families by name, and the options that go with them."""

from numbers import Real
from typing import Any

from pymc_sphere import _checks
from pymc_sphere.engine.families.base import KNOWN, Family, Source
from pymc_sphere.engine.families.continuous import LogNormal, Normal, StudentT
from pymc_sphere.engine.families.counts import Binomial, NegativeBinomial, Poisson

FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "student_t": StudentT(),
    "lognormal": LogNormal(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
}
# A coordinate of known sds would be in the data's units, and not in those of their logarithm.
_NUMBER_ONLY = {"lognormal"}


def source_of(model: Any) -> Source:
    """Return a model's family with its option, as yet without data. A lone term's is normal."""
    family = name = getattr(model, "family", "normal")
    if isinstance(family, type) and issubclass(family, Family):
        raise TypeError(f"family takes an instance. Write family={family.__name__}().")
    if isinstance(family, Family):
        name = type(family).__name__
    else:
        if not isinstance(name, str) or name not in FAMILIES:
            raise ValueError(
                f"family must be one of {', '.join(map(repr, FAMILIES))}, or an instance of your "
                f"own ps.Family; got {name!r}."
            )
        family = FAMILIES[name]
    if family.option not in (None, *KNOWN):
        raise ValueError(f"{name}.option must be None or one of {list(KNOWN)}.")
    known = None
    for option in (option for option in KNOWN if getattr(model, option, None) is not None):
        known = getattr(model, option)
        one_number = option == "noise_sd" and isinstance(known, Real)
        if not isinstance(known, str) and not one_number:
            raise TypeError(
                f"{option} must name a coordinate of the field. Attach the values with "
                f'ps.field(..., covariates={{"name": values}}), and pass {option}="name".'
            )
        if option != family.option or (name in _NUMBER_ONLY and not one_number):
            takers = [
                k for k, x in FAMILIES.items() if x.option == option and k not in _NUMBER_ONLY
            ]
            raise ValueError(
                f"{option}= is for the family {' or '.join(map(repr, takers))}, and this model's "
                f"is {name!r}. Leave it out, or change family=."
            )
        known = float(_checks.number(known, option, 0)) if one_number else known
    return Source(family, known)

"""The families by name, and the options that go with them."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pymc_sphere import _checks
from pymc_sphere.engine.families.amounts import Gamma, Tweedie
from pymc_sphere.engine.families.base import KNOWN, Family
from pymc_sphere.engine.families.censored import Censored
from pymc_sphere.engine.families.continuous import LogNormal, Normal, StudentT
from pymc_sphere.engine.families.counts import Binomial, NegativeBinomial, Poisson
from pymc_sphere.engine.families.hurdle import HurdleGamma, HurdleLogNormal
from pymc_sphere.engine.families.noise import noise_terms
from pymc_sphere.engine.families.roots import SqrtNormal
from pymc_sphere.engine.families.source import Source

FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "student_t": StudentT(),
    "lognormal": LogNormal(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gamma": Gamma(),
    "tweedie": Tweedie(),
    "sqrt_normal": SqrtNormal(),
    "hurdle_gamma": HurdleGamma(),
    "hurdle_lognormal": HurdleLogNormal(),
}
#: The options of `Model` that describe its family, with their defaults.
OPTIONS = {"family": "normal"} | dict.fromkeys([*KNOWN, "noise_formula", "censored"])
# A coordinate of known sds would be in the data's units, and not in those of their logarithm.
_NUMBER_ONLY = {"lognormal", "hurdle_lognormal"}


def limits_of(censored: Any) -> tuple[Any, Any] | None:
    """Return the option `censored` in its plain form."""
    if censored is None:
        return None
    if not isinstance(censored, tuple | list) or len(censored) != 2:
        raise TypeError(
            "censored must be a lower and an upper limit, as in (0, None). Each is a number, the "
            f"name of a coordinate, or None; got {censored!r}."
        )
    lower, upper = (
        None
        if x is None or x == end
        else x
        if isinstance(x, str)
        else _checks.number(x, "A limit of censored", -np.inf)
        for x, end in zip(censored, (-np.inf, np.inf), strict=True)
    )
    return None if lower is None and upper is None else (lower, upper)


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
    source = Source(family, known, noise_formula=getattr(model, "noise_formula", None))
    if noise_terms(source.noise_formula).terms and source.dispersion is None:
        raise ValueError(
            f"The family {name!r} has no noise or dispersion for noise_formula to change. Leave it "
            'out, or for counts pass family="negative_binomial".'
        )
    if (limits := limits_of(getattr(model, "censored", None))) is None:
        return source
    if source.has_zeros and not source.discrete:
        raise ValueError(
            f"The family {name!r} has zeros of its own, and takes no censored=. For a detection "
            'limit, use "gamma" or "lognormal".'
        )
    return replace(source, family=Censored(inner=family), limits=limits)

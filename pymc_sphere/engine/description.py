"""A model in a few plain sentences."""

from collections.abc import Mapping

from pymc_sphere._display import listed
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.component import Component
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.formulas.parsing import NAME, Product
from pymc_sphere.engine.mean import formula_of
from pymc_sphere.engine.options import ModelOptions

_COUNTS = "one field", "two fields", "three fields", "four fields"


def _term(term: Product) -> str:
    """Say what one term of a formula is."""
    if term.groups:
        groups = " and ".join(x.text for x in term.groups)
        slope = " × ".join(x.text for x in term.factors)
        what = f"a slope of {slope}" if slope else "an effect"
        return f"{what} for each {groups}, drawn from one distribution"
    (first, *others), inner = term.factors, term.factors[0].arguments
    kinds = {
        "s": "a smooth curve in",
        "C": "an effect for each",
        "poly": "a polynomial in",
        "bs": "a spline in",
    }
    if others or first.function not in kinds:
        return f"the term {term.title}"
    return f"{kinds[first.function]} {inner[0].text}"


def _mean(options: ModelOptions) -> str:
    degree, parts = options.mean_degree, []
    if degree == "auto":
        parts.append("the broadest shapes that the terms leave out")
    elif degree is not None:
        parts.append(f"spherical harmonics up to degree {degree}" if degree else "a constant")
    terms = formula_of(options).terms
    plain = [x.title for x in terms if not x.groups and [y.function for y in x.factors] == [NAME]]
    if plain:
        parts.append(
            f"{'a linear effect' if len(plain) == 1 else 'linear effects'} of {listed(plain)}"
        )
    parts += [_term(term) for term in terms if term.title not in plain]
    if options.trend:
        parts.append("a trend in time")
    if isinstance(options.season, tuple):
        parts += [
            f"a cycle of period {x:g}" if isinstance(x, float) else f"a cycle over the {x}"
            for x in options.season
        ]
    return f"The mean is {', plus '.join(parts) or 'zero'}."


def in_words(options: ModelOptions, components: Mapping[str, Component], source: Source) -> str:
    """Say how the data arise, and what the mean and each term are."""
    count = len(components)
    fields = _COUNTS[count - 1] if count <= len(_COUNTS) else f"{count} fields"
    sentences = [source.wording.story.format(f"a mean, plus {fields}"), _mean(options)]
    for name, part in components.items():
        subject = "The field" if count == 1 else f'The term "{name}"'
        sentences.append(f"{subject} is {part.description}.")
        if part.scaling.description:
            sentences.append(f"Its variance {part.scaling.description}.")
        if (by := part.term.by) is not None:
            apart = by == "time" or by.startswith("C(") or (part.by and part.by.levels)
            sentences.append(
                f"It is drawn anew for each value of {by}." if apart else f"It multiplies {by}."
            )
    if source.noise_formula is not None:
        sentences.append(
            f"The logarithm of {source.dispersion} is linear in {source.noise_formula}."
        )
    return " ".join(sentences)


def bound_in_words(model: BoundModel) -> str:
    """Do so for a model with its data, and for each part of a hurdle."""
    texts = [in_words(x.options, x.components, x.source) for x in model.parts.values()]
    if len(texts) == 1:
        return texts[0]
    return (
        f"{model.source.wording.story} For presence: {texts[0]} For the positive values: {texts[1]}"
    )

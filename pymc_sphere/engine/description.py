"""A model in a few plain sentences."""

from collections.abc import Mapping

from pymc_sphere._display import listed
from pymc_sphere.engine.component import Component
from pymc_sphere.engine.families.base import Source
from pymc_sphere.engine.options import ModelOptions

_COUNTS = "one field", "two fields", "three fields", "four fields"


def _mean(options: ModelOptions) -> str:
    degree, parts = options.mean_degree, []
    if degree == "auto":
        parts.append("the broadest shapes that the terms leave out")
    elif degree is not None:
        parts.append(f"spherical harmonics up to degree {degree}" if degree else "a constant")
    if options.covariates:
        effects = "a linear effect" if len(options.covariates) == 1 else "linear effects"
        parts.append(f"{effects} of {listed(list(options.covariates))}")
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
    return " ".join(sentences)

"""What a family allows: whether its field can be integrated out, and given what."""

from pymc_sphere.engine.families.continuous import Normal, StudentT
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.families.sources import Sources


def needs_sampled_field(source: Source) -> bool:
    """Say whether no normal noise lets the field be integrated out."""
    if isinstance(source, Sources):
        return any(type(member.family) is not Normal for member in source.members)
    return source.sampled or not isinstance(source.family, Normal)


def needs_weights(source: Source) -> bool:
    """Say whether the noise is normal only given a weight for each observation."""
    return isinstance(source.family, StudentT) and not needs_sampled_field(source)


def has_plain_noise(source: Source) -> bool:
    """Say whether the data themselves have normal noise, none of which is known."""
    uneven = source.known or source.noise_formula or isinstance(source, Sources)
    return type(source.family) is Normal and not (uneven or source.sampled)


def has_closed_form(source: Source) -> bool:
    """Say whether the likelihood of the parameters needs no latent variable of the family's."""
    return not (needs_sampled_field(source) or needs_weights(source))

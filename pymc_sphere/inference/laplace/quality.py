"""What the Laplace method measured of its own error, and whether that is small."""

from typing import NamedTuple

_LARGEST_MEMORY, _LARGEST_ERROR = 0.7, 0.2


class Quality(NamedTuple):
    """Either the importance weights' verdict, or else that of the exact sweeps."""

    #: The number of proposals, Kish's effective number of them, and the total variation distance
    #: of the draws from the posterior.
    proposals: int = 0
    effective: float = 0.0
    distance: float = 0.0
    #: The sweeps that each draw had, the largest share of its start that a parameter keeps, and
    #: the largest error in a mean or an sd that their drift foretells, as a share of the sd.
    sweeps: int = 0
    memory: float = 0.0
    error: float = 0.0

    @property
    def problems(self) -> list[str]:
        """Any sign that the draws are not from the posterior, with the remedy."""
        if self.memory > _LARGEST_MEMORY:
            cause = "Exact sweeps move the draws too slowly to tell their error"
        elif self.error > _LARGEST_ERROR:
            cause = f"The draws of a parameter may be off by {self.error:.1f} of its sd"
        else:
            return []
        return [f'{cause}. Fit again with method="mcmc".']

    @property
    def verdict(self) -> str:
        """The finding, as the end of a sentence, and any remedy."""
        if self.problems:
            return " ".join(["NOT ACCURATE.", *self.problems])
        return "they passed their check against the exact density."

    def __str__(self) -> str:
        if self.proposals:
            return (
                f"Weights by the exact density chose them from {self.proposals:,} proposals, of "
                f"which {self.effective:,.0f} were effective. They differ from the posterior in "
                f"about {self.distance:.0%} of its mass."
            )
        return (
            f"Each came from an approximation, and had {self.sweeps} "
            f"sweep{'s' * (self.sweeps > 1)} of the exact sampler. A parameter keeps at most "
            f"{self.memory:.0%} of its start, and its drift points to an error of at most "
            f"{self.error:.2f} sd. This cannot show a mode or a long tail that no sweep reached."
        )

"""What every family does. The *link* is the mean plus the terms."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from pymc_sphere.data.messages import listing
from pymc_sphere.data.observations import Rows
from pymc_sphere.engine.mixtures import Mixture
from pymc_sphere.engine.priors import Range, Scope, Tensors
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

#: Each observation's log density given the others, and a way to draw it so.
LeftOutTerms = tuple[Array, Callable[[np.random.Generator], Array]]


def refuse(wrong: Any, problem: str, remedy: str) -> None:
    """Name the rows, or the cells of an array, at which something is wrong."""
    if (cells := np.argwhere(np.atleast_1d(wrong))).size:
        rows = cells[:, 0].tolist() if cells.shape[1] == 1 else list(map(tuple, cells.tolist()))
        where = "row" if cells.shape[1] == 1 else "cell"
        raise ValueError(
            f"{problem} in {len(rows):,} {where}{'s' * (len(rows) > 1)}: {listing(rows)}, counting "
            f"from 0. {remedy}"
        )


class Family(ABC):
    """A family, at the data's points."""

    name: ClassVar[str]
    #: The option of `Model` that names a coordinate for it, and the value without one.
    option: ClassVar[str]
    default: ClassVar[float]
    #: The parameters that take a prior, with the values that they can take.
    ranges: ClassVar[dict[str, Range]]
    #: The sampled variables given which the noise is normal.
    mixing: ClassVar[tuple[str, ...]] = ()
    #: Whether no such variables exist, so that the field has to be sampled.
    latent: ClassVar[bool] = False
    #: Whether it is the logarithm of the data that has normal noise.
    logged: ClassVar[bool] = False

    def __init__(
        self,
        column: str | None,
        floor: float = 0,
        follows: Any = None,
        rows: Rows | None = None,
    ) -> None:
        """`floor` is the least τ by default, as a share of the priors' scale.

        It keeps the posterior proper for data that the model can fit exactly. `follows` is the
        component whose profile scales the noise too, if there is one.
        """
        self.column, self.floor, self.follows, self.rows = column, floor, follows, rows
        self.names = tuple(self.ranges)

    @property
    def link(self) -> str | None:
        """The link's name, or None if it is on the data's own scale."""
        return "logarithm" if self.logged else None

    @property
    def exponential(self) -> bool:
        """Whether the expected response is proportional to the exponential of the link."""
        return self.logged

    @property
    def uniform(self) -> bool:
        """Whether the noise is normal, with one variance everywhere."""
        return not (self.follows or self.column or self.mixing or self.latent)

    @property
    def plain(self) -> bool:
        """Whether the data themselves have normal noise, of one variance but for a local g."""
        return self.name == "normal" and not self.column

    def known(self, rows: Rows) -> Array:
        """Return each point's sd, trials or exposure, or one default for all."""
        given = self.column is not None and self.column in rows.covariates
        return rows.column(str(self.column)) if given else np.full(1, self.default)

    def check(self, field: xr.DataArray) -> None:
        """Refuse data that the family cannot have given."""
        values, known = field.to_numpy(), np.full(field.shape, self.default)
        if self.column is not None and self.column in field.coords:
            known = field[self.column].broadcast_like(field).transpose(*field.dims).to_numpy()
            self.check_known(known, ~np.isnan(values))
        self._check_values(values, known)

    def check_known(self, known: np.ndarray, used: Any = True) -> None:
        """Refuse an impossible sd, number of trials or exposure."""
        label = f"{self.option}={self.column!r}"
        if known.dtype.kind != "f":
            raise ValueError(f"{label} must name a coordinate that holds numbers.")
        remedy = "Correct it, or set the value there to NaN to leave it out."
        refuse(used & ~np.isfinite(known), f"The coordinate of {label} is missing", remedy)
        refuse(used & (known < 0), f"The coordinate of {label} is negative", remedy)

    def _check_values(self, values: Array, known: Array) -> None:  # noqa: B027
        pass

    def working(self, values: Array, rows: Rows) -> Array:
        """Put values on the scale of the link, exactly or roughly."""
        return values

    @abstractmethod
    def declare(self, scope: Scope, dims: tuple[str, ...]) -> Tensors:
        """Declare the parameters, and any mixing variables along the data's `dims`."""

    @abstractmethod
    def sd(self, parameters: dict[str, Any], rows: Rows, xp: Any = np) -> Any:
        """Return the normal noise's sd along a last axis, which may be of length 1."""

    def describe_rate(self, name: str) -> dict[str, str] | None:
        """Return the attributes of the expected response without the family's coordinate.

        None means that they are the data's own.
        """
        return None

    def expected(self, link: Array, parameters: Parameters, rows: Rows) -> Array:
        """Return the expected response. Sets of parameters may be stacked."""
        return link

    @abstractmethod
    def draw(
        self, link: Array, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Array:
        """Draw observations. Sets of parameters may be stacked."""

    @abstractmethod
    def response(self, link: Mixture, sets: Parameters, rows: Rows, noise: bool) -> Any:
        """Return the distribution of new observations, or of their expectation, as a `Mixture`."""

    @abstractmethod
    def left_out(
        self, values: Array, error: Array, sd: Array, parameters: Parameters, cells: tuple
    ) -> LeftOutTerms:
        """Describe the observations in some (replicate, site) `cells`, each given the others.

        On the scale of the link, those miss each by `error`, with the standard deviation `sd`.
        """

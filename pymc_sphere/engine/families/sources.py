"""Several sources of one field, which the engine sees as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.priors import Range, Scope, Tensor, Tensors, indices
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The covariate that numbers each row's source.
_SOURCE = "source number"


@dataclass(frozen=True, eq=False)
class Sources(Source):
    """Sources listed one after another, each with its own family and its own parameters.

    Rows that belong to none of them, as those of a prediction do, count as the first source's.
    """

    members: Sequence[Source] = ()

    @classmethod
    def of(cls, members: Sequence[Source]) -> "Sources":
        """Join sources that have their data, and each a prefix of its own."""
        data = [member.data for member in members if member.data is not None]
        rows = reduce(Rows.joined, (x.rows for x in data))
        columns = {_SOURCE: np.repeat(np.arange(float(len(data))), [len(x.rows) for x in data])}
        for column in filter(None, (member.column for member in members)):
            known = [
                x.known_at(y.rows) * np.ones(len(y.rows))
                for x, y in zip(members, data, strict=True)
            ]
            columns[column] = np.concatenate(known)
        rows = Rows(rows.sites, rows.covariates | columns, rows.clock, weights=rows.weights)
        values = np.hstack([x.values for x in data])
        whole = Observations(rows, values, np.arange(len(rows)), data[0].times)
        first = members[0]
        return cls(first.family, first.known, whole, prefix=first.prefix, members=members)

    @property
    def ranges(self) -> dict[str, Range]:
        """The parameters of every source."""
        return {name: x for member in self.members for name, x in member.ranges.items()}

    def _own(self, rows: Rows) -> list[np.ndarray]:
        """Mark each source's rows."""
        numbers = rows.covariates.get(_SOURCE, np.zeros(len(rows)))
        return [numbers == k for k in range(len(self.members))]

    def _each(self, rows: Rows, function: Callable[[Source], Any]) -> Array:
        """Take each row's result from its own source."""
        with np.errstate(all="ignore"):
            results = [np.asarray(function(member)) for member in self.members]
        return np.select(self._own(rows), results)

    def to_link(self, values: Array, rows: Rows) -> Array:
        """Put values on the scale of the link."""
        return self._each(rows, lambda member: member.to_link(values, rows))

    def noise_sd(self, parameters: dict[str, Any], rows: Rows, xp: Any = np) -> Any:
        """Return the sd of each row's normal noise."""
        pairs = zip(self.members, self._own(rows), strict=True)
        return sum(member.noise_sd(parameters, rows, xp) * own for member, own in pairs)

    def log_density(self, values: Array, link: Array, parameters: Parameters, rows: Rows) -> Array:
        """Return each value's log density."""
        return self._each(rows, lambda member: member.log_density(values, link, parameters, rows))

    def derivatives(self, values: Array, link: Array, parameters: Parameters, rows: Rows) -> Any:
        """Return the log density up to a constant, its gradient in the link, and its curvature."""
        return self._each(rows, lambda member: member.derivatives(values, link, parameters, rows))

    def declare(self, scope: Scope, dims: tuple[str, ...]) -> Tensors:
        """Declare every source's parameters."""
        members = (replace(member, floor=self.floor) for member in self.members)
        return {name: x for member in members for name, x in member.declare(scope, ()).items()}

    def observe(
        self, scope: Scope, link: Tensor, parameters: Tensors, dims: tuple, **further: Tensor
    ) -> None:
        """Declare an observed variable for each source."""
        assert self.data is not None
        for member, own in zip(self.members, self._own(self.data.rows), strict=True):
            site = scope.dim(f"{member.prefix}row", place := np.flatnonzero(own))
            member.observe(
                scope, link[..., indices(place)], parameters, (*dims[:-1], site), **further
            )

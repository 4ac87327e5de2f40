"""A sampled field followed by group effects, whose number may be large.

A row belongs to one group of each kind, so the effects' precision given the field is nearly
diagonal. It is taken for that, and the field's is what the effects leave of it. As for the field
alone, samplers count the Jacobian, so that these approximations cost only speed.
"""

import numpy as np
from scipy.sparse import csr_array

from pymc_sphere.solvers.latent_field import Triangle
from pymc_sphere.sphere.sites import Array


class BorderedTriangle:
    """The triangle [[T, 0], [C, D]], for a diagonal D and a sparse C. There may be no T."""

    def __init__(
        self, top: Triangle | None, diagonal: Array, cross: csr_array | None = None
    ) -> None:
        self.top, self._diagonal, self._cross = top, diagonal[:, None], cross
        self.log_determinant = np.log(diagonal).sum() + (top.log_determinant if top else 0.0)
        self.steadying = top.steadying if top else 0

    def _split(self, columns: Array) -> list[Array]:
        return np.split(columns, [len(columns) - len(self._diagonal)])

    def _across(self, columns: Array, *, transposed: bool = False) -> Array | float:
        if self._cross is None:
            return 0.0
        return (self._cross.T if transposed else self._cross) @ columns

    def apply(self, columns: Array, *, transposed: bool = False) -> Array:
        """Multiply columns."""
        field, effects = self._split(columns)
        upper = self.top.apply(field, transposed=transposed) if self.top else field
        if transposed:
            return np.vstack(
                [upper + self._across(effects, transposed=True), self._diagonal * effects]
            )
        return np.vstack([upper, self._across(field) + self._diagonal * effects])

    def solve(self, columns: Array, *, transposed: bool = False) -> Array:
        """Undo `apply`."""
        field, effects = self._split(columns)
        if transposed:
            field = field - self._across(effects / self._diagonal, transposed=True)
        field = self.top.solve(field, transposed=transposed) if self.top else field
        effects = effects if transposed else effects - self._across(field)
        return np.vstack([field, effects / self._diagonal])

    def given(self, precision: csr_array, steadying: int | None = None) -> "BorderedTriangle":
        """Return V, for a prior without a C, and data that add this precision."""
        own, added = self._split(precision.diagonal())
        diagonal = np.sqrt(self._diagonal[:, 0] ** 2 + added)
        if self.top is None:
            return BorderedTriangle(None, diagonal)
        cross = csr_array(precision[len(own) :, : len(own)] / diagonal[:, None])
        # Each kind of group would take its share of the same precision, so they take it in turn.
        taken = csr_array(cross.power(2) / (own + 1e-300))
        taken.data = np.log1p(-taken.data.clip(max=1 - 1e-12))
        left = own * np.exp(taken.sum(axis=0))
        return BorderedTriangle(self.top.given(left, steadying), diagonal, cross)

"""The null hypothesis that contrasts between lags vanish, and its quadratic form."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import orth

from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.sites import Array, as_floats

# Two pairs of lags at right angles: Weller's equation 2.7.
UNIT_LAGS = np.array([[1.0, 0], [0, 1], [1, 1], [-1, 1]])


def format_lag(lag: np.ndarray) -> str:
    """Write a lag for a message."""
    return f"({lag[0] + 0:.4g}, {lag[1] + 0:.4g})"


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Rows of lags, and the contrasts between them that isotropy makes zero."""

    lags: Array
    contrasts: Array

    @classmethod
    def checked(
        cls, lags: ArrayLike, contrasts: ArrayLike | None, step: Array | float = 1.0
    ) -> Self:
        """Check a user's lags and contrasts. `step` turns a lag into a distance."""
        rows = _lags(lags)
        matrix = _contrasts(contrasts, len(rows))
        lengths = np.hypot(*(rows * step).T)
        for contrast in matrix:
            size = np.abs(contrast)
            # Against half the absolute sum, two lags may differ in length by 1%.
            if any(abs(contrast @ v) > 0.005 * (size @ v) for v in (lengths, np.ones(len(rows)))):
                compared = ", ".join(f"{length:.4g}" for length in lengths[size > 0])
                warn(
                    f"The contrast {contrast.tolist()} compares lags of lengths {compared}, so it "
                    "need not vanish for an isotropic field: this is no test of isotropy. Contrast "
                    "lags of equal length, with weights that sum to zero."
                )
        return cls(rows, matrix)

    @property
    def basis(self) -> Array:
        """Orthonormal columns that span the contrasts, so that a redundant one does no harm."""
        return orth(self.contrasts.T, rcond=1e-10)

    def quadratic_form(self, estimates: Array, sigma: Array, remedy: str) -> Array:
        """Return (Aγ)'(AΣA')⁻¹(Aγ) for each row γ of `estimates`, or refuse a singular AΣA'.

        Both may have a further first axis, of fields.
        """
        basis = self.basis
        variances, directions = np.linalg.eigh(basis.T @ sigma @ basis)
        # Where every window agrees, Σ is all rounding error, and only the estimates give a scale.
        scale = np.fmax(100 * np.linalg.trace(sigma), np.abs(estimates).max(axis=(-2, -1)) ** 2)
        if np.any(variances[..., 0] <= 1e-14 * scale):
            raise ValueError(
                "Σ is singular: a contrast does not vary over the region, so it has no standard "
                f"error. {remedy}"
            )
        return np.sum((estimates @ basis @ directions) ** 2 / variances[..., None, :], axis=-1)


def _lags(lags: ArrayLike) -> Array:
    rows = as_floats(lags, "lags")
    if rows.ndim != 2 or rows.shape[1] != 2 or len(rows) < 2 or not np.isfinite(rows).all():
        raise ValueError(
            "lags must be two or more rows of finite (x, y) offsets, such as [(1, 0), (0, 1)]; "
            f"got {lags!r}."
        )
    if not rows.any(axis=1).all():
        raise ValueError("The lag (0, 0) has no direction. Remove it from lags.")
    for index, lag in enumerate(rows):
        apart = np.minimum(*(np.hypot(*(rows[:index] + sign * lag).T) for sign in (1, -1)))
        if np.any(apart <= 1e-9 * np.hypot(*lag)):
            raise ValueError(
                f"The lag {format_lag(lag)} repeats an earlier lag or its opposite, which pairs "
                "the same sites and makes Σ singular. Give each lag once."
            )
    return rows


def _contrasts(contrasts: ArrayLike | None, count: int) -> Array:
    if contrasts is None:
        if count % 2:
            raise ValueError(
                f"The default contrasts compare the lags two by two, but there are {count}. Give "
                "an even number of lags, or contrasts=."
            )
        return np.kron(np.eye(count // 2), [1, -1]) + 0
    matrix = np.atleast_2d(as_floats(contrasts, "contrasts"))
    if matrix.shape[1:] != (count,) or not np.isfinite(matrix).all() or not matrix.any():
        raise ValueError(
            f"contrasts must be finite rows, not all zero, with one column for each of the {count} "
            f"lags; got {contrasts!r}."
        )
    return matrix

"""The linear mean: an intercept, low-degree harmonics, covariates, a trend and cycles."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import eval_legendre

from pymc_sphere import _checks
from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.messages import listing, warn
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.priors import Scope
from pymc_sphere.engine.profiles import spreads
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.sites import Array

#: The name that stands for the mean among those of the terms.
MEAN = "mean"

# The pairs of a sine and a cosine in each cycle.
_OVERTONES = 2
# A column repeats others if they leave less than this share of its spread, which allows for
# single precision. Below the second share, what is left of a harmonic is rounding error.
_REPEATED, _ROUNDING = 1e-4, 1e-9


def checked_timing(model: Any) -> dict[str, Any]:
    """Return the options `trend` and `season` in their plain form."""
    if not isinstance(model.trend, bool | np.bool_):
        raise TypeError(f"trend must be True or False; got {model.trend!r}.")
    given = () if model.season is None else model.season
    cycles = (
        x if str(x) in ("year", "day") else _checks.number(x, 'season, unless "year" or "day",', 0)
        for x in (given if np.ndim(given) else [given])
    )
    return {"trend": bool(model.trend), "season": tuple(dict.fromkeys(cycles))}


@dataclass(frozen=True, eq=False)
class DeclaredMean:
    """The coefficients as `offset + matrix @ raw`. Samplers move `raw`, which has unit scale."""

    raw: pt.TensorVariable
    offset: Array
    matrix: Array
    beta: pt.TensorVariable


@dataclass(frozen=True)
class LinearMean:
    """The mean's terms. A degree of None leaves out the harmonics and the intercept."""

    degree: int | None
    covariates: tuple[str, ...]
    #: Harmonics of order 0 go on to this degree.
    zonal_degree: int
    #: The labels of each covariate that holds categories. All but the first have a term.
    categories: dict[str, list[str]]
    #: The time at which any trend is zero, and each cycle's period by its name.
    midpoint: float | None = None
    periods: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, model: Any, zonal_degree: int, rows: Rows) -> Self:
        """Take the categories and the times from the data."""
        degree, covariates, clock = model.mean_degree, tuple(model.covariates), rows.clock
        categories = {
            name: sorted(set(values))
            for name in covariates
            if (values := rows.covariates[name]).dtype.kind != "f"
        }
        if degree is None and zonal_degree:
            raise ValueError("mean_degree=None leaves out the mean. Leave out zonal_degree too.")
        if lone := [name for name, labels in categories.items() if len(labels) == 1]:
            raise ValueError(f"The covariates {lone} are the same at every site. Leave them out.")
        if clock is None:
            return cls(degree, covariates, zonal_degree, categories)
        times = rows.column("time")
        midpoint = (times.min() + times.max()) / 2 if model.trend else None
        periods = [(x if isinstance(x, str) else f"{x:g}", clock.period(x)) for x in model.season]
        return cls(degree, covariates, zonal_degree, categories, midpoint, tuple(periods))

    @property
    def terms(self) -> list[str]:
        """The coefficients' labels."""
        if self.degree is None:
            return [*self._time_terms, *self._covariate_terms]
        harmonics = [f"Y({n},{m})" for n, m in zip(*degrees_and_orders(self.degree), strict=True)]
        zonal = [f"Y({n},0)" for n in range(self.degree + 1, self.zonal_degree + 1)]
        return ["intercept", *harmonics[1:], *zonal, *self._time_terms, *self._covariate_terms]

    @property
    def owners(self) -> list[str]:
        """What each coefficient belongs to: a part of the mean, or a covariate's name in quotes."""
        timed = ["the trend" if x.startswith("trend") else "the season" for x in self._time_terms]
        named = [repr(name) for name in self.covariates for _ in range(self._width(name))]
        spatial = len(self.terms) - len(timed) - len(named)
        return [
            *("the harmonics" if k else "the intercept" for k in range(spatial)),
            *timed,
            *named,
        ]

    def _width(self, name: str) -> int:
        """Count a covariate's columns."""
        return len(self.categories[name]) - 1 if name in self.categories else 1

    @property
    def _covariate_terms(self) -> list[str]:
        contrasts = {k: [f"{k}={label}" for label in v[1:]] for k, v in self.categories.items()}
        return [term for name in self.covariates for term in contrasts.get(name, [name])]

    @property
    def _time_terms(self) -> list[str]:
        waves = [
            f"{wave}({name}{f'/{k}' * (k > 1)})"
            for name, _ in self.periods
            for k in range(1, _OVERTONES + 1)
            for wave in ("cos", "sin")
        ]
        shapes = ["", *(f":Y(1,{m})" for m in (-1, 0, 1) if self.degree)]
        stems = waves if self.midpoint is None else ["trend", *waves]
        return [stem + shape for stem in stems for shape in shapes]

    def in_time(self, rows: Rows) -> Array:
        """Return the columns of the trend and the cycles."""
        if not self._time_terms:
            return np.empty((len(rows), 0))
        times = rows.column("time")
        columns = [] if self.midpoint is None else [times - self.midpoint]
        for _, period in self.periods:
            turns = 2 * np.pi * (times % period / period)
            columns += [f(k * turns) for k in range(1, _OVERTONES + 1) for f in (np.cos, np.sin)]
        shapes = harmonic_matrix(rows.sites, min(self.degree or 0, 1))
        shapes[:, 0] = 1
        # A wave that the times never show is zero, and not rounding error for a fit to blow up.
        return np.hstack([np.where(abs(x) < 1e-9, 0, x)[:, None] * shapes for x in columns])

    def _columns(self, rows: Rows) -> Array:
        columns = [
            self._contrasts(rows, name) if name in self.categories else rows.matrix((name,))
            for name in self.covariates
        ]
        return np.hstack([np.empty((len(rows), 0)), *columns])

    def _contrasts(self, rows: Rows, name: str) -> Array:
        labels, known = rows.covariates[name], self.categories[name]
        if labels.dtype.kind == "f":  # Categories that look like numbers may come back as such.
            labels = np.array([as_text(label) for label in labels.tolist()], dtype=object)
        if unseen := sorted(set(labels) - set(known)):
            raise ValueError(
                f"The covariate {name!r} has the labels {listing(unseen)}, but the fit knows only "
                f"{listing(known)}. Relabel those sites, or leave them out."
            )
        return (labels[:, None] == np.array(known[1:], dtype=object)).astype(float)

    def basis(self, rows: Rows) -> Array:
        """Return the design matrix, with shape (row, term)."""
        return rows.combine(self._at_points(rows.nodes))

    def _at_points(self, rows: Rows) -> Array:
        if self.degree is None:
            return np.hstack([self.in_time(rows), self._columns(rows)])
        harmonics = harmonic_matrix(rows.sites, self.degree)
        harmonics[:, 0] = 1
        n = np.arange(self.degree + 1, self.zonal_degree + 1)
        sine = np.sin(np.radians(rows.sites.lat))[:, None]
        zonal = np.sqrt((2 * n + 1) / (4 * np.pi)) * eval_legendre(n, sine)
        return np.hstack([harmonics, zonal, self.in_time(rows), self._columns(rows)])

    def harmonics(self, beta: Array) -> Array:
        """Turn the leading terms of rows of `beta` into harmonic series, as columns."""
        series = beta.T[: 0 if self.degree is None else (self.degree + 1) ** 2].copy()
        series[:1] *= np.sqrt(4 * np.pi)
        return series

    def _repeats(self, rows: Rows) -> dict[str, list[str]]:
        """Find the covariates with a column that other terms make up, and name those terms."""
        design, owners = self.basis(rows), np.array(self.owners)
        if self.degree is not None:
            design = design - design.mean(axis=0)
        lengths = np.linalg.norm(design, axis=0)
        # The triangle has the design's lengths and angles, in far fewer rows.
        columns = np.linalg.qr(design / np.where(lengths > 0, lengths, 1), mode="r")
        first = len(owners) - len(self._covariate_terms)
        kept, repeats = list[int](), dict[str, list[str]]()
        directions = np.empty((len(columns), 0))
        # Of nested factors the finer comes first, so that the coarser is the one to leave out.
        widths = {repr(name): self._width(name) for name in self.covariates}
        later = sorted(range(first, len(owners)), key=lambda k: -widths[owners[k]])
        for k in [*range(first), *later]:
            left = columns[:, k]
            # A second pass removes the first one's rounding error.
            for _ in range(2):
                left = left - directions @ (directions.T @ left)
            if (length := np.linalg.norm(left)) > (_ROUNDING if k < first else _REPEATED):
                kept.append(k)
                directions = np.column_stack([directions, left / length])
            elif k >= first and str(owners[k]) not in repeats:
                weights = np.linalg.lstsq(columns[:, kept], columns[:, k])[0]
                others = owners[kept][np.abs(weights) > 100 * _REPEATED].tolist()
                repeats[str(owners[k])] = [x for x in dict.fromkeys(others) if x != owners[k]]
        return repeats

    def _warn_if_rank_deficient(self, rows: Rows) -> None:
        # With no more rows than terms, as a prior may have, any columns repeat each other.
        if not self.covariates or len(rows) <= len(self.terms):
            return
        if repeats := self._repeats(rows):
            causes = [f"{name} repeats {' and '.join(others)}" for name, others in repeats.items()]
            warn(
                f"The mean is rank deficient: the covariate {'; '.join(causes)}. The data cannot "
                "tell their effects apart, so those coefficients are arbitrary. Leave "
                f"{' and '.join(repeats)} out of the covariates."
            )

    def declare(self, scope: Scope, rows: Rows) -> DeclaredMean:
        """Declare the coefficients `beta`."""
        count = len(self.terms)
        offset, matrix = np.zeros(count), np.eye(count)
        if not count:
            return DeclaredMean(pt.zeros(0), offset, matrix, pt.zeros(0))
        dims = (scope.dim("mean_term", self.terms),)
        if scope.replaced("beta"):
            beta = scope.parameter("beta", None, dims)
            return DeclaredMean(beta, offset, matrix, beta)
        values = self._columns(rows)
        first, spread = count - values.shape[1], np.array(spreads(values, self._covariate_terms))
        self._warn_if_rank_deficient(rows)
        if self.degree is None:
            spread = np.hypot(spread, values.mean(axis=0))
        sizes = np.ones(first)
        if self.midpoint is not None:
            trends = [term.partition(":")[0] == "trend" for term in self.terms[:first]]
            sizes[trends] = rows.column("time").std() or 1
        matrix = np.diag(scope.scale / np.concatenate([sizes, spread]))
        if self.degree is not None:
            # The prior is on the mean at average covariates; the intercept is reported at zero.
            offset[0], matrix[0, 0] = scope.location, 3 * scope.scale
            matrix[0, first:] = -values.mean(axis=0) * matrix.diagonal()[first:]
        raw = pm.Normal(scope.prefix + "beta_raw", shape=count, dims=dims)
        beta = offset + (matrix * raw).sum(axis=1)
        return DeclaredMean(
            raw, offset, matrix, pm.Deterministic(scope.prefix + "beta", beta, dims=dims)
        )

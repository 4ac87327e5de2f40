"""The mean: an intercept, low-degree harmonics, a trend and cycles, and a formula's terms.

Its coefficients are the fixed ones, which users know as `beta`, and then the effects of each smooth
and each kind of group. Within the package `beta` goes on through the effects that have columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import eval_legendre

from pymc_sphere._batches import chunks
from pymc_sphere.data.messages import warn
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.formulas import rank
from pymc_sphere.engine.formulas.design import Design, Groups
from pymc_sphere.engine.formulas.parsing import Formula, parse
from pymc_sphere.engine.priors import Scope, Tensor, Tensors, indices
from pymc_sphere.engine.profiles import spreads
from pymc_sphere.engine.timing import Timing
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.sites import Array

#: The name that stands for the mean among those of the terms.
MEAN = "mean"


def formula_of(options: Any) -> Formula:
    """Return a model's formula, with its covariates as further terms."""
    return parse(options.formula).plus(options.covariates)


@dataclass(frozen=True, eq=False)
class DeclaredMean:
    """The coefficients as `offset + matrix @ b`. Samplers move b, which begins with `raw`."""

    raw: Tensor
    offset: Array
    matrix: Array
    beta: Tensor
    #: The number of columns of each penalised term that has any, by its stem.
    sizes: dict[str, int]
    #: Each penalised term's sd and effects, and the free variables behind the effects.
    variables: Tensors
    latents: Tensors

    def spreads(self, parameters: Parameters) -> Array:
        """Return the prior sd of each penalised column's coefficient."""
        each = (np.full(size, parameters[f"{stem}_sd"]) for stem, size in self.sizes.items())
        return np.concatenate([np.empty(0), *each])


class LinearMean:
    """The mean's terms. A degree of None leaves out the harmonics and the intercept."""

    def __init__(
        self, options: Any, zonal_degree: int, design: Design, most_columns: float = np.inf
    ) -> None:
        """Harmonics of order 0 go on to `zonal_degree`. Groups beyond `most_columns` are sparse."""
        self.degree, self.zonal_degree, self.design = options.mean_degree, zonal_degree, design
        if self.degree is None and zonal_degree:
            raise ValueError("mean_degree=None leaves out the mean. Leave out zonal_degree too.")
        self._from_formula = options.formula is not None
        self.timing = Timing.of(options, design.values.fitted)
        self.groups = {k: x for k, x in design.penalised.items() if isinstance(x, Groups)}
        self.smooths = {k: x for k, x in design.penalised.items() if k not in self.groups}
        self.sparse = {k: x for k, x in self.groups.items() if len(x.labels) > most_columns}
        self._dense = self.smooths | {k: x for k, x in self.groups.items() if k not in self.sparse}
        #: The fixed coefficients' labels.
        self.terms = [*self._spatial_terms, *self.timing.terms, *design.labels]

    @property
    def _spatial_terms(self) -> list[str]:
        if self.degree is None:
            return []
        harmonics = [f"Y({n},{m})" for n, m in zip(*degrees_and_orders(self.degree), strict=True)]
        zonal = [f"Y({n},0)" for n in range(self.degree + 1, self.zonal_degree + 1)]
        return ["intercept", *harmonics[1:], *zonal]

    @property
    def owners(self) -> list[str]:
        """What each fixed coefficient belongs to: a part of the mean, or a term in quotes."""
        spatial = range(len(self._spatial_terms))
        return [
            *("the harmonics" if k else "the intercept" for k in spatial),
            *("the trend" if x.startswith("trend") else "the season" for x in self.timing.terms),
            *(repr(block.term.title) for block in self.design.fixed for _ in block.labels),
        ]

    @property
    def effects(self) -> dict[str, dict[str, Any]]:
        """The variables that hold the penalised terms' coefficients, with their labels."""
        penalised = self.design.penalised.items()
        return {f"{stem}_effect": {f"{stem}_level": block.labels} for stem, block in penalised}

    # The columns.

    def _fixed_at(self, points: Rows) -> Array:
        spatial = []
        if self.degree is not None:
            harmonics = harmonic_matrix(points.sites, self.degree)
            harmonics[:, 0] = 1
            n = np.arange(self.degree + 1, self.zonal_degree + 1)
            sine = np.sin(np.radians(points.sites.lat))[:, None]
            spatial = [harmonics, np.sqrt((2 * n + 1) / (4 * np.pi)) * eval_legendre(n, sine)]
        return np.hstack([*spatial, self.timing(points), self.design(points)])

    def _columns(self, rows: Rows, penalised: dict[str, Any]) -> Array:
        def at(points: Rows) -> Array:
            return np.hstack([self._fixed_at(points), *(x(points) for x in penalised.values())])

        def summed(sums: Rows) -> Array:
            nodes, weights = sums.nodes, sums.matrix_of_weights.tocsc()
            width = len(self.terms) + sum(len(x.labels) for x in penalised.values())
            parts = [weights[:, lot] @ at(nodes[lot]) for lot in chunks(len(nodes), 4 * width + 4)]
            return sum(parts[1:], parts[0])

        return rows.derived((self, *penalised), summed) if rows.weights else at(rows)

    def fixed(self, rows: Rows) -> Array:
        """Return the columns of the fixed coefficients, with shape (row, term)."""
        return self._columns(rows, {})

    def shared(self, rows: Rows) -> Array:
        """Return those and the smooths', which make the mean that all groups share."""
        return self._columns(rows, self.smooths)

    def basis(self, rows: Rows) -> Array:
        """Return the columns of the whole of `beta`."""
        return self._columns(rows, self._dense)

    def typical(self, rows: Rows, sets: Parameters) -> Array:
        """Return the shared mean, averaged over some sets of parameters."""
        columns = self.shared(rows)
        return columns @ sets["beta"].mean(axis=0)[: columns.shape[1]]

    def of_sparse(self, rows: Rows) -> Callable[[Parameters], Any]:
        """Prepare to give what `basis` leaves out, along a last axis. Sets may be stacked."""
        matrices = {f"{k}_effect": x.sparse(rows.nodes) for k, x in self.sparse.items()}
        return lambda at: sum(
            rows.combine((matrix @ at[name].T).T, axis=-1) for name, matrix in matrices.items()
        )

    def at(self, rows: Rows) -> Callable[[Parameters], Array]:
        """Prepare to give the whole mean, along a last axis. A new group's effect is zero."""
        basis, rest = self.basis(rows), self.of_sparse(rows)
        return lambda at: at["beta"] @ basis.T + rest(at)

    def tensor(self, parameters: Tensors, rows: Rows) -> Tensor:
        """Return the same from declared variables."""
        columns = self.shared(rows)
        beta = parameters["beta"][: columns.shape[1]] if self.groups else parameters["beta"]
        total = pt.dot(columns, beta) if columns.size else pt.zeros(len(rows))
        for stem, block in self.groups.items():
            codes = block.levels.codes(rows.nodes)
            effects = parameters[f"{stem}_effect"][indices(codes.clip(0))]
            total = total + rows.combine(effects * (block.multiplier(rows.nodes) * (codes >= 0)))
        return total

    def harmonics(self, beta: Array) -> Array:
        """Turn the leading terms of rows of `beta` into harmonic series, as columns."""
        series = beta.T[: 0 if self.degree is None else (self.degree + 1) ** 2].copy()
        series[:1] *= np.sqrt(4 * np.pi)
        return series

    # The coefficients.

    def joined(self, variables: dict[str, Any], xp: Any = np) -> Any:
        """Return the whole of `beta` from a posterior's variables. Sets may be stacked."""
        effects = [variables[f"{stem}_effect"] for stem in self._dense]
        return xp.concatenate([variables["beta"], *effects], -1) if effects else variables["beta"]

    def split(self, beta: np.ndarray) -> dict[str, np.ndarray]:
        """Undo `joined`."""
        edges = np.cumsum([len(self.terms), *(len(x.labels) for x in self._dense.values())])
        names = ["beta", *(f"{stem}_effect" for stem in self._dense)]
        return dict(zip(names, np.split(beta, edges[:-1], axis=-1), strict=True))

    def _check_rank(self, rows: Rows) -> None:
        """Refuse a formula whose terms repeat each other. Plain covariates get a warning."""
        # With no more rows than terms, as a prior may have, any columns repeat each other.
        if not self.design.fixed or len(rows) <= len(self.terms):
            return
        design, first = self.fixed(rows), len(self.terms) - len(self.design.labels)
        centre = 0 if self.degree is None else design.mean(axis=0)
        found = rank.repeats(design - centre, self.owners, first)
        if self._from_formula:
            rank.refuse_repeats(found, "The formula")
        elif found:
            causes = [f"{name} repeats {' and '.join(others)}" for name, others in found.items()]
            warn(
                f"The mean is rank deficient: the covariate {'; '.join(causes)}. The data cannot "
                "tell their effects apart, so those coefficients are arbitrary. Leave "
                f"{' and '.join(found)} out of the covariates."
            )

    def _declare_fixed(self, scope: Scope, rows: Rows) -> tuple[Tensor, Array, Array, Tensor]:
        count = len(self.terms)
        offset, matrix = np.zeros(count), np.eye(count)
        if not count:
            return pt.zeros(0), offset, matrix, pt.zeros(0)
        dims = (scope.dim("mean_term", self.terms),)
        if scope.replaced("beta"):
            beta = scope.parameter("beta", None, dims)
            return beta, offset, matrix, beta
        values = self.design(rows)
        if self._from_formula:
            rank.refuse_constants(values, self.design.labels, "The formula")
        first, spread = count - values.shape[1], np.array(spreads(values, self.design.labels))
        self._check_rank(rows)
        if self.degree is None:
            spread = np.hypot(spread, values.mean(axis=0))
        sizes = np.ones(first)
        if self.timing.midpoint is not None:
            trends = [term.partition(":")[0] == "trend" for term in self.terms[:first]]
            sizes[trends] = rows.column("time").std() or 1
        matrix = np.diag(scope.scale / np.concatenate([sizes, spread]))
        if self.degree is not None:
            # The prior is on the mean at average covariates; the intercept is reported at zero.
            offset[0], matrix[0, 0] = scope.location, 3 * scope.scale
            matrix[0, first:] = -values.mean(axis=0) * matrix.diagonal()[first:]
        raw = pm.Normal(scope.prefix + "beta_raw", shape=count, dims=dims)
        beta = offset + (matrix * raw).sum(axis=1)
        return raw, offset, matrix, pm.Deterministic(scope.prefix + "beta", beta, dims=dims)

    def declare(self, scope: Scope, rows: Rows) -> DeclaredMean:
        """Declare `beta`, and each penalised term's sd and effects, which are non-centred."""
        (raw, offset, matrix, beta), variables, latents = self._declare_fixed(scope, rows), {}, {}
        for stem, block in self.design.penalised.items():
            slopes = block.multiplier(rows.nodes) if stem in self.groups else np.ones(1)
            prior = pm.HalfNormal.dist(scope.scale / (np.sqrt(np.mean(slopes**2)) or 1))
            variables[f"{stem}_sd"] = sd = scope.parameter(f"{stem}_sd", prior)
            name, dims = f"{stem}_effect", (scope.dim(f"{stem}_level", block.labels),)
            white = pm.Normal(f"{scope.prefix}{name}_raw", shape=scope.shape(dims), dims=dims)
            variables[name] = pm.Deterministic(scope.prefix + name, sd * white, dims=dims)
            latents[f"{name}_raw"] = white
        sizes = {stem: len(block.labels) for stem, block in self._dense.items()}
        whole = np.eye(len(offset) + sum(sizes.values()))
        whole[: len(offset), : len(offset)] = matrix
        offset, beta = (
            np.pad(offset, (0, sum(sizes.values()))),
            self.joined(variables | {"beta": beta}, pt),
        )
        return DeclaredMean(raw, offset, whole, beta, sizes, variables, latents)

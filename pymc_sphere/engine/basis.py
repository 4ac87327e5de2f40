"""The component of a term that is a sum of basis functions, and several such side by side."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse import csc_array

from pymc_sphere._batches import chunks
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.component import Component, Layout
from pymc_sphere.engine.priors import Scope, Tensor, Tensors
from pymc_sphere.solvers.low_rank import Form, Gram, SeriesPrior, Spread, variances
from pymc_sphere.solvers.regression import Parameters, Regression
from pymc_sphere.sphere.basis import Block, multiply, multiply_transposed
from pymc_sphere.sphere.sites import Array, Sites, as_floats

#: Draws a number of new fields from their prior, with shape (count, row).
Simulator = Callable[[Parameters, int, np.random.Generator], Array]
#: Takes rows to a function that gives fields at any run of them, with the run on a last axis.
Fields = Callable[[Rows], Callable[[slice], Array]]

# A coefficient's sd counts as at least this, so that its prior precision is finite.
_LEAST_SD = 1e-100
# The functions at the nodes of weighted sums are kept for at most so many working arrays.
_KEPT_LOTS = 4


def _diagonal(weights: Array) -> Array:
    return np.diag(weights).T


def nu_of(part: Any, parameters: dict[str, Any]) -> Any:
    """Return the ν of a term with t coefficients: one number, or one for each coefficient."""
    nu = parameters[part.prefix + "nu"]
    return nu[part.level_index] if getattr(nu, "ndim", 0) else nu


class BasisComponent(Component):
    """The field F M c, whose coefficients c are independent. By default M is the identity."""

    #: The name of the coefficients' dim.
    dim: ClassVar[str] = "coefficient"

    @property
    def layer(self) -> "BasisComponent":
        """The term at any one time."""
        return self

    def bind(self, rows: Rows, shared: bool) -> None:
        """Refuse categories, since each would need coefficients of its own."""
        super().bind(rows, shared)
        if self.by and self.by.levels:
            raise ValueError(
                f"by={self.term.by!r} asks for a field in each category, which takes a kernel term "
                "such as ps.Matern. For needlets that are new at each time, pass time=ps.AR1() and "
                'priors={"rho": 0.001}.'
            )

    def leading(self, rows: Rows, replicates: dict[str, Any]) -> dict[str, Any]:
        """Return the labels of the coefficients' leading dim, given those of any replicates."""
        return replicates

    def latents(self, rows: Rows, replicates: dict[str, Any]) -> Layout:
        """Return the coefficients and any mixing variables."""
        dims = self.leading(rows, replicates) | {self.prefix + self.dim: range(self.layer.size)}
        return {self.prefix + name: dims for name in ("c", *self.mixing)}

    def matrix(self, sites: Sites) -> Array:
        """Return F."""
        name = f"{type(self.term).__name__}.basis"
        matrix = as_floats(self.term.basis(sites.lat, sites.lon), f"The result of {name}")
        if matrix.ndim != 2 or len(matrix) != len(sites) or not matrix.size:
            raise ValueError(
                f"{name} must return a row for each site and a column for each function. For "
                f"{len(sites)} site(s) it gave the shape {matrix.shape}."
            )
        if not np.isfinite(matrix).all():
            raise ValueError(f"{name} gave values that are not finite. Define it at every site.")
        return matrix

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return self.matrix(Sites(np.array([17.0]), np.array([23.0]))).shape[1]

    @property
    def rank(self) -> int:
        """The number of columns of F."""
        return self.size

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks of M."""
        return [Block(slice(0, self.size), slice(0, self.size), np.eye(self.size))]

    @property
    def level_index(self) -> Any:
        """Each coefficient's block."""
        return np.zeros(self.size, int)

    @cached_property
    def grams(self) -> list[Gram]:
        """For each block, the map from weights to its part of the covariance of M c."""
        return [_diagonal]

    def _sd(self, parameters: dict[str, Any], xp: Any) -> Any:
        sd = self.term.coefficient_sd(self.own(parameters), xp)
        shape = sd.type.shape if isinstance(sd, pt.TensorVariable) else np.shape(sd)
        if shape not in ((), (1,), (None,), (self.size,)):
            raise ValueError(
                f"{type(self.term).__name__}.coefficient_sd must return one number, or one for "
                f"each of the {self.size} functions."
            )
        return xp.maximum(abs(sd), _LEAST_SD) * np.ones(self.size)

    def spreads(self, parameters: Parameters) -> list[Spread]:
        """Return the coefficients' variances, block by block."""
        return [Spread(1.0, self._sd(parameters, np)[None] ** 2)]

    def declare_sd(
        self, scope: Scope, parameters: Tensors, dims: tuple[str, ...]
    ) -> tuple[Tensor, Tensors]:
        """Return each coefficient's standard deviation, and the mixing variables behind it."""
        return self._sd(parameters, pt), {}

    def declare_coefficients(
        self, scope: Scope, parameters: Tensors, leading: tuple[str, ...]
    ) -> tuple[Tensor, Tensors]:
        """Declare c, and return the free variables behind it too."""
        dims = (*leading, scope.dim(self.dim, range(self.size)))
        sd, latents = self.declare_sd(scope, parameters, dims)
        # Non-centred, so that NUTS meets unit scales whatever the data's units.
        raw = pm.Normal(scope.prefix + "c_raw", shape=scope.shape(dims), dims=dims)
        return pm.Deterministic(scope.prefix + "c", sd * raw, dims=dims), latents | {"c_raw": raw}

    def draw(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw fresh coefficients, with shape (count, coefficient)."""
        return self._sd(parameters, np) * rng.standard_normal((count, self.size))

    def synthesize(self, coefficients: Any, sites: Sites, xp: Any = np) -> Any:
        """Apply F M along the last axis."""
        return xp.dot(coefficients, self.matrix(sites).T)

    def tensor(self, coefficients: Tensor, rows: Rows) -> Tensor:
        """Return the field of declared coefficients."""
        return self.synthesize(coefficients, rows.sites, pt)

    def functions(self, rows: Rows) -> Callable[[Parameters], Array]:
        """Prepare to give G F for any one time. Sums that recur at other times are taken once."""
        layer = self.layer
        if rows.weights is None:
            scale, matrix = self.scale(rows), layer.matrix(rows.sites)
            return lambda at: matrix if scale.constant else scale(at)[:, None] * matrix
        own, which = rows.distinct_shapes(self.scale_covariates)
        scale, weights, sites = self.scale(own.nodes), own.matrix_of_weights, own.nodes.sites
        lots = chunks(len(sites), layer.rank)
        matrix_at = lru_cache(maxsize=_KEPT_LOTS)(lambda k: layer.matrix(sites[lots[k]]))

        def summed(at: Parameters) -> Array:
            scaled = csc_array(weights * scale(at))
            parts = (scaled[:, lot] @ matrix_at(k) for k, lot in enumerate(lots))
            return sum(parts, np.zeros((len(own), layer.rank)))[which]

        if self.scaling.ranges:
            return summed
        fixed = summed({})
        return lambda at: fixed

    def design(self, rows: Rows) -> Callable[[Parameters], Array]:
        """Prepare to give G F, with a column for each of the term's `rank`."""
        return self.functions(rows)

    def realiser(self, rows: Rows) -> Callable[[Parameters, Array], Array]:
        """Prepare to take standardised coefficients to fields, with shape (site, replicate)."""
        matrix = self.matrix(rows.sites)

        def realise(parameters: Parameters, raw: Array) -> Array:
            c = raw * np.sqrt(variances(self.spreads(parameters)))
            return matrix @ multiply(self.blocks, c).T

        return realise

    def reader(self, rows: Rows) -> Callable[[Parameters], Array]:
        """Prepare to give the field of sampled coefficients, with a row for each replicate."""
        matrix = self.matrix(rows.sites)
        return lambda parameters: multiply(self.blocks, parameters[self.prefix + "c"]) @ matrix.T

    def simulator(self, rows: Rows) -> Simulator:
        """Prepare to draw fresh fields."""
        return lambda *arguments: self.synthesize(self.draw(*arguments), rows.sites)

    def fields(self, sets: Parameters) -> Fields:
        """Prepare to give the field of each set's coefficients, for each set and replicate."""
        c = sets[self.prefix + "c"].reshape(-1, self.size)
        return lambda rows: lambda run: self.synthesize(c, rows.sites[run])

    def with_harmonics(self, sets: Parameters, series: Array) -> Fields | None:
        """Do the same with harmonic series added, as columns, if that costs the term nothing."""
        return None

    def stage_scales(self, parameters: Parameters) -> Array:
        """Return the scale of each block of coefficients."""
        return np.array([scale for scale, _ in self.spreads(parameters)])

    def decays(self, parameters: Parameters, gaps: Array) -> Array:
        """Return what each block keeps of its past, with shape (gap, block). All of it lasts."""
        return np.ones((len(gaps), len(self.blocks)))

    def bridge(self, parameters: Parameters, knots: Array, times: Array) -> Array:
        """Weigh the state before, and the next innovation, at times between two knots.

        The shape is (2, time, block). A lasting term is new only at the first knot.
        """
        started = times[0] > knots[0]
        return np.tile([[[started]], [[not started]]], (len(times), len(self.blocks))).astype(float)

    @property
    def derivations(self) -> list[tuple[list[str], Callable]]:
        """Large variables, with a function that takes a posterior to what follows from them."""
        return []

    def forms(self, rows: Rows, data: Regression) -> list[Form] | None:
        """Return a faster form for each group, if there is one for this term and noise alone."""
        return None

    def check_size(self, values: Array) -> None:
        """Refuse data, of shape (replicate, site), that one chain could not hold."""

    def variance(self, parameters: Parameters, rows: Rows) -> float:
        """Return the field's average variance over some rows, without its profile."""
        functions = multiply_transposed(self.blocks, self.matrix(rows.sites))
        return float(np.mean(functions**2 @ variances(self.spreads(parameters))[0]))


class Bases:
    """Basis terms side by side, as one low-rank field."""

    def __init__(self, components: Sequence[BasisComponent]) -> None:
        self._components, self.rank = components, sum(part.rank for part in components)

    def __iter__(self) -> Iterator[BasisComponent]:
        return iter(self._components)

    def __len__(self) -> int:
        return len(self._components)

    def __getitem__(self, index: int) -> Any:
        return self._components[index]

    def prior(self) -> SeriesPrior:
        """Return the covariance of all their M c."""
        blocks, down, across = [], 0, 0
        for part in self:
            for rows, columns, matrix in part.blocks:
                rows = slice(down + rows.start, down + rows.stop)
                blocks.append(
                    Block(rows, slice(across + columns.start, across + columns.stop), matrix)
                )
            down, across = down + part.rank, across + part.size
        return SeriesPrior(blocks, [gram for part in self for gram in part.grams])

    def spreads(self, parameters: Parameters, replicates: Any = slice(None)) -> list[Spread]:
        """Return the coefficients' variances in some replicates, block by block."""
        return [spread.of(replicates) for part in self for spread in part.spreads(parameters)]

    def split(self, coefficients: Array) -> list[Array]:
        """Share out coefficients among the terms, along the last axis."""
        return np.split(coefficients, np.cumsum([part.size for part in self])[:-1], axis=-1)


class BasisMatrix:
    """The terms' G F side by side, at fixed rows. Terms that are not `chosen` give zeros."""

    def __init__(self, bases: Bases, rows: Rows, chosen: Collection | None = None) -> None:
        self._count = len(rows)
        self._parts = [(part.design(rows), chosen is None or part in chosen) for part in bases]

    def __call__(self, parameters: Parameters, before: Array | None = None) -> Array:
        """Return the matrix, after any columns that go `before` it."""
        columns = [np.empty((self._count, 0)) if before is None else before]
        for design, chosen in self._parts:
            columns.append(design(parameters) if chosen else 0 * design(parameters))
        return np.hstack(columns)

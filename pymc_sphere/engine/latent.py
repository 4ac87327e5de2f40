"""A sampled field, as white noise that is coloured to resemble its posterior.

Normal pseudo-data stand in for the data. Given them, the mean's and the basis terms' weights b
and the kernel terms' field f are normal. Undoing that normal leaves noise z, which is nearly
independent of the parameters. The density of z is exact whatever the pseudo-data are. The effects
of many groups have no columns in the mean, and follow the field in f.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array, hstack

from pymc_sphere import _checks
from pymc_sphere.engine.basis import BasisMatrix
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.covariances.base import KernelCovariance
from pymc_sphere.engine.mean import DeclaredMean
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.bordered import BorderedTriangle
from pymc_sphere.solvers.latent_field import conditional_means
from pymc_sphere.solvers.low_rank import variances
from pymc_sphere.solvers.mean import MeanPrior
from pymc_sphere.solvers.regression import Parameters, PseudoData
from pymc_sphere.sphere.basis import multiply, multiply_transposed
from pymc_sphere.sphere.sites import Array


class _Conditioned(NamedTuple):
    """What depends on the kernel terms, the profiles and the pseudo-data alone."""

    #: The columns of the mean and the basis terms, and W.
    design: Array
    prior: Any
    #: For each replicate: V, f's mean for the pseudo-data and each column, and their Gram matrix.
    roots: list[Any]
    means: list[Array]
    grams: list[Array]


def _key(parameters: Parameters, names: Iterable[str]) -> bytes:
    return b"".join(np.asarray(parameters[name]).tobytes() for name in names)


class LatentLikelihood:
    """The likelihood of independent values given their links, and the normal that resembles it.

    Links here leave out the part of the mean that is fixed. They are at the model's `link_rows`,
    and so are the pseudo-data. Those of a pooled cell's nodes stand for one value together.
    """

    def __init__(
        self,
        model: BoundModel,
        covariance: KernelCovariance | None,
        values: Array,
        mean: DeclaredMean,
    ) -> None:
        """`covariance` is that of any kernel terms at the model's places."""
        self._source, self._rows, self.bases = model.source, model.rows, model.bases
        self._present, self._values = ~np.isnan(values), np.nan_to_num(values)
        self.data = model.regression(values, mean)
        rows, self._cells = model.link_rows, None
        self._offset, self.mean_basis = model.mean.basis(rows) @ mean.offset, self.data.mean_basis
        #: A first guess at the link, and the size of a large change in it.
        self.rough = np.nan_to_num(self.data.values)
        if rows is not model.rows:
            self._cells = model.rows.matrix_of_weights.sign()
            self.mean_basis = model.mean.basis(rows) @ mean.matrix
            self.rough = self.rough @ self._cells
        self.unit = 1.0 if model.source.discrete else float(np.nanstd(self.data.values))
        count, rank = len(rows), len(values) * self.bases.rank
        _checks.fits_in_memory(
            5.0 * rank * (rank + count),
            f"A sampled field with {rank:,} basis functions in all",
            "Use fewer levels, replicates or times, or ps.Matern.",
        )
        self._matrix, sparse = BasisMatrix(self.bases, rows), model.mean.sparse
        #: The number of each sparse kind of group, by the stem of its variables.
        self.groups = {stem: len(x.labels) for stem, x in sparse.items()}
        self._shaping = [*model.shaping, *model.source.ranges, *(f"{k}_sd" for k in sparse)]
        self.prior = self.bases.prior() if self.bases else None
        self.covariance, self.by_place = covariance, csr_array((0, count))
        if covariance is not None:
            self.by_place = csr_array((np.ones(count), (model.places[1], np.arange(count))))
        #: The model's standardised variables that make up W f, with their sizes.
        self.raw_sizes = {} if covariance is None else {"raw": len(covariance.rows)}
        self.raw_sizes |= {f"{stem}_effect_raw": size for stem, size in self.groups.items()}
        #: What takes f to the rows, and its transpose.
        self.reader = hstack(
            [
                self.by_place.T,
                *(rows.matrix_of_weights @ x.sparse(rows.nodes) for x in sparse.values()),
            ],
            "csr",
        )
        self.gatherer = self.reader.T.tocsr()
        self._kept: list[tuple[bytes, PseudoData, _Conditioned]] = []
        self._of_family: tuple[bytes, float, Array | float] | None = None

    def derivatives(self, link: Array, parameters: Parameters) -> tuple[float, Array, Array]:
        """Return the log-likelihood but for its `constant`, its gradient and its curvatures."""
        pooled = self._source.pool(link := link + self._offset, self._rows)
        terms = self._source.derivatives(self._values, pooled, parameters, self._rows)
        density, gradient, curvature = np.where(self._present, terms, 0)
        # Where the log density is not concave, the squared gradient estimates the information.
        curvature = np.where(curvature > 0, curvature, gradient**2)
        if self._cells is None:
            return density.sum(), gradient, curvature
        slopes = self._source.slopes(link, self._rows)
        return density.sum(), gradient @ self._cells * slopes, curvature @ self._cells * slopes

    def _family(self, parameters: Parameters) -> tuple[float, Array | float]:
        """Return the `constant` and the `stiffness`. The last are kept."""
        key = _key(parameters, self._source.ranges)
        if self._of_family is None or self._of_family[0] != key:
            link = self._source.pool(self.rough + self._offset, self._rows)
            terms = self._source.log_density(self._values, link, parameters, self._rows)
            varying, _, curvature = self.derivatives(self.rough, parameters)
            stiffness = np.where(curvature > 0, curvature, 1) if self._source.ranges else 1.0
            self._of_family = key, terms[self._present].sum() - varying, stiffness
        return self._of_family[1:]

    def constant(self, parameters: Parameters) -> float:
        """Return the part of the log-likelihood that is free of the link."""
        return self._family(parameters)[0]

    def stiffness(self, parameters: Parameters) -> Array | float:
        """Return the curvature at the rough link. A dispersion scales it as it does any other."""
        return self._family(parameters)[1]

    def relative_derivatives(self, link: Array, parameters: Parameters) -> Array:
        """Stack the gradient and the curvature, in units of the stiffness."""
        return np.array(self.derivatives(link, parameters)[1:]) / self.stiffness(parameters)

    def of_groups(self, parameters: Parameters, latents: dict[str, Array]) -> Array:
        """Return the sum of the sparse groups' effects at each row."""
        each = (parameters[f"{k}_sd"] * latents[f"{k}_effect_raw"][0] for k in self.groups)
        return self.reader @ np.concatenate([np.zeros(self.by_place.shape[0]), *each])

    def conditioned(self, parameters: Parameters, pseudo: PseudoData) -> _Conditioned:
        """Krige the pseudo-data and the design. The last few results are kept."""
        key = _key(parameters, self._shaping)
        found = next((x for x in self._kept if x[0] == key and x[1] is pseudo), None)
        found = found or (key, pseudo, self._condition(parameters, pseudo))
        self._kept = [found, *(x for x in self._kept if x is not found)][:2]
        return found[2]

    def _prior_root(self, parameters: Parameters) -> Any:
        root = None if self.covariance is None else self.covariance.root(parameters)
        if not self.groups:
            return root
        sds = [parameters[f"{stem}_sd"] for stem in self.groups]
        return BorderedTriangle(root, 1 / np.repeat(sds, list(self.groups.values())))

    def _pooled(self, precisions: Array) -> csr_array:
        """Return the precision of the nodes' pseudo-data, which has a rank of one in each cell."""
        assert self._cells is not None
        rows = csr_array(self._cells * precisions)
        return csr_array(rows.T / rows.sum(axis=1)) @ rows

    def _weighted(self, precisions: Array, columns: Array) -> Array:
        if self._cells is None:
            return precisions[:, None] * columns
        return self._pooled(precisions) @ columns

    def _added(self, precisions: Array) -> Any:
        """Return the precision that pseudo-data add to f's: its diagonal, unless it has more."""
        if self._cells is not None:
            return csr_array(self.gatherer @ self._pooled(precisions) @ self.reader)
        if self.groups:
            return csr_array(self.gatherer * precisions) @ self.reader
        return self.gatherer @ precisions

    def _condition(self, parameters: Parameters, pseudo: PseudoData) -> _Conditioned:
        design, prior = self._matrix(parameters, self.mean_basis), self._prior_root(parameters)
        found, every = (
            _Conditioned(design, prior, [], [], []),
            pseudo.precisions * self.stiffness(parameters),
        )
        for values, precisions, start in zip(pseudo.values, every, pseudo.starts, strict=True):
            columns, gram = np.column_stack([values, design]), np.zeros(1)
            if prior is not None:
                own, right = (
                    self._added(precisions),
                    self.gatherer @ self._weighted(precisions, columns),
                )
                found.roots.append(prior.given(own, pseudo.steadying))
                found.means.append(conditional_means(prior, found.roots[-1], own, right, start))
                # In this form, the error of the means counts only by its square.
                gram = (white := prior.apply(found.means[-1])).T @ white
                columns -= self.reader @ found.means[-1]
            found.grams.append(gram + columns.T @ self._weighted(precisions, columns))
        return found

    def colouring(self, parameters: Parameters, pseudo: PseudoData, mean: MeanPrior) -> "Colouring":
        """Return the map from z."""
        return Colouring(self, parameters, self.conditioned(parameters, pseudo), mean)


class Colouring:
    """The linear map from z to b and f at some parameters, and the exact density of z.

    b holds the mean's weights unless they are parameters, and then each replicate's M c.
    """

    def __init__(
        self, whole: LatentLikelihood, parameters: Parameters, given: _Conditioned, mean: MeanPrior
    ) -> None:
        self._whole, self._parameters, self.given = whole, parameters, given
        count, rank, terms = len(given.grams), whole.bases.rank, whole.mean_basis.shape[1]
        self._fixed, location, sd = mean
        self._spreads = whole.bases.spreads(parameters)
        self._roots = [whole.prior.root(self._spreads, k) for k in range(count) if whole.prior]
        inverses = [np.tril(linalg.inverse(root)) for root in self._roots]
        self._precision = block_diag(np.diag(sd**-2.0), *(x + np.tril(x, -1).T for x in inverses))
        self._location = np.pad(location, (0, count * rank))
        #: Each replicate's weights, among the fixed ones followed by b.
        self._own = np.array(
            [np.r_[:terms, terms + k * rank : terms + (k + 1) * rank] for k in range(count)]
        )
        gram, right = np.zeros((terms + count * rank,) * 2), np.zeros(terms + count * rank)
        for own, part in zip(self._own, given.grams, strict=True):
            gram[np.ix_(own, own)] += part[1:, 1:]
            right[own] += part[1:, 0]
        free = slice(len(self._fixed), None)
        right = (
            right[free] - gram[free, : free.start] @ self._fixed + self._precision @ self._location
        )
        self._factor = np.linalg.cholesky(gram[free, free] + self._precision).T.copy().T
        self._centre = self._unwind(self._unwind(right), transposed=True)
        self.size = len(right) + count * whole.reader.shape[1]
        logs = [linalg.log_determinant(x) / -2 for x in (self._factor, *self._roots)]
        logs += [given.prior.log_determinant - root.log_determinant for root in given.roots]
        self._constant = sum(logs) - np.log(sd).sum() + whole.constant(parameters)

    def _unwind(self, vector: Array, *, transposed: bool = False) -> Array:
        return linalg.whiten(self._factor, vector, transposed=transposed) if len(vector) else vector

    def mean_posterior(self) -> tuple[Array, Array]:
        """Return the mean's weights in the normal approximation, and their covariance."""
        count = self._whole.mean_basis.shape[1] - len(self._fixed)
        root = self._unwind(np.eye(len(self._centre), count))
        return np.append(self._fixed, self._centre[:count]), np.pad(
            root.T @ root, (len(self._fixed), 0)
        )

    def _weights(self, b: Array) -> Array:
        return np.append(self._fixed, b)[self._own]

    def _means(self, weights: Array) -> list[Array]:
        """Return f's mean given b, in each replicate."""
        return [
            x[:, :1] - x[:, 1:] @ own[:, None]
            for x, own in zip(self.given.means, weights, strict=False)
        ]

    def colour(self, z: Array) -> tuple[Array, list[Array], Array]:
        """Return b, each replicate's f as a column, and the link."""
        b = self._centre + self._unwind(z[: len(self._centre)], transposed=True)
        weights = self._weights(b)
        white = z[len(b) :].reshape(len(self._own), self._whole.reader.shape[1], 1)
        parts = zip(self._means(weights), self.given.roots, white, strict=False)
        fields = [mean + root.solve(own) for mean, root, own in parts]
        link = weights @ self.given.design.T
        for row, field in zip(link, fields, strict=False):
            row += self._whole.reader @ field[:, 0]
        return b, fields, link

    def __call__(self, z: Array, *, gradient: bool = True) -> tuple[float, Any]:
        """Return the log density of z, and its gradient."""
        whole, given, (b, fields, link) = self._whole, self.given, self.colour(z)
        log_density, by_link, _ = whole.derivatives(link, self._parameters)
        pull, raws = self._precision @ (b - self._location), [given.prior.apply(x) for x in fields]
        log_density += (
            self._constant - (pull @ (b - self._location) + sum(np.vdot(x, x) for x in raws)) / 2
        )
        if not gradient:
            return log_density, None
        by_weights, by_white = by_link @ given.design, []
        for k, raw in enumerate(raws):
            by_field = (whole.gatherer @ by_link[k])[:, None] - given.prior.apply(
                raw, transposed=True
            )
            by_weights[k] -= by_field[:, 0] @ given.means[k][:, 1:]
            by_white.append(given.roots[k].solve(by_field, transposed=True)[:, 0])
        by_b = np.bincount(self._own.ravel(), by_weights.ravel())[len(self._fixed) :] - pull
        return log_density, np.concatenate([self._unwind(by_b), *by_white])

    @cached_property
    def _variance(self) -> Array:
        return variances(self._spreads)

    def whiten(self, mean: Array, latents: dict[str, Array]) -> Array:
        """Return z, from the model's own variables, each with a row for each replicate."""
        whole, b = self._whole, mean[len(self._fixed) :]
        if whole.prior:
            raw = np.hstack([latents[part.prefix + "c_raw"] for part in whole.bases])
            b = np.append(b, multiply(whole.prior.blocks, raw * np.sqrt(self._variance)))
        raws = [latents[name] for name in whole.raw_sizes]
        means = self._means(self._weights(b))
        parts = zip(self.given.roots, np.hstack(raws) if raws else (), means, strict=True)
        white = [
            root.apply(self.given.prior.solve(raw[:, None]) - x)[:, 0] for root, raw, x in parts
        ]
        return np.concatenate([(b - self._centre) @ self._factor, *white])

    def variables(self, z: Array, rng: np.random.Generator) -> tuple[Array, dict[str, Array]]:
        """Undo `whiten`. What M c leaves open of the coefficients is drawn."""
        whole, (b, fields, _), latents = self._whole, self.colour(z), {}
        mean, series = np.hsplit(self._weights(b), [whole.mean_basis.shape[1]])
        if whole.prior:
            sd = np.sqrt(self._variance)
            raw = rng.standard_normal((len(series), self._variance.shape[1]))
            missing = series - multiply(whole.prior.blocks, sd * raw)
            dual = np.array(list(map(linalg.solve, self._roots, missing)))
            raw += sd * multiply_transposed(whole.prior.blocks, dual)
            latents = {
                x.prefix + "c_raw": own
                for x, own in zip(whole.bases, whole.bases.split(raw), strict=True)
            }
        if fields:
            raws = np.hstack([self.given.prior.apply(field) for field in fields]).T
            edges = np.cumsum(list(whole.raw_sizes.values()))[:-1]
            latents |= zip(whole.raw_sizes, np.hsplit(raws, edges), strict=True)
        return mean[0], latents

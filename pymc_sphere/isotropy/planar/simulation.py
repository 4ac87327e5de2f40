"""The null by simulation: a Matérn with noise, fitted to the data and drawn at their sites."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import least_squares

from pymc_sphere import _checks
from pymc_sphere._batches import batches
from pymc_sphere.isotropy.planar.sample import Sample
from pymc_sphere.solvers import matern, tables, triangular, vecchia
from pymc_sphere.solvers.vecchia_blocks import Blocks, ordered_blocks
from pymc_sphere.sphere.sites import Array

# Vecchia's neighbours in the fit, and in the draws, whose error would have a direction.
_FEW, _MANY = 12, 48
# The table ends at a distance of 2, which is this many ranges.
_RANGES = 40
_LARGE, _VALUES = 20_000, 2**20


def _kernel(parameters: Array, count: int) -> tables.Tabulated:
    """Build the covariance from the log range, log₂(8κ), and the noise's sd over the field's."""
    log_range, octaves, noise = parameters
    kappa = 2**octaves / 8
    table = matern.table(kappa, 2 / _RANGES / np.sqrt(2 * kappa))
    metric = np.array([[(2 / _RANGES / np.exp(log_range)) ** 2]])
    return vecchia.noisy(table[None], np.ones((1, count)), metric, noise**2)


@lru_cache(maxsize=1)
def _blocks(points: bytes) -> list[Blocks]:
    """Keep the last, since fields are often tested one after another at the same sites."""
    return [ordered_blocks(np.frombuffer(points).reshape(-1, 3).copy(), n) for n in (_FEW, _MANY)]


def _fit(blocks: Blocks, values: Array) -> Array:
    """Maximise the likelihood. With the mean and the variance profiled out, it is least squares."""
    columns = np.column_stack([(values - values.mean()) / values.std(), np.ones(len(values))])

    def errors(parameters: Array) -> Array:
        white, log_sd = vecchia.whitened(blocks, _kernel(parameters, len(values)), columns)
        z, ones = white.T
        return (z - ones * (ones @ z) / (ones @ ones)) * np.exp(log_sd.mean())

    log_spacing = np.log(len(values)) / -2 + 1
    start, bounds = [log_spacing + 1, 2.75, 0.2], ([log_spacing - 3, 0, 1e-3], [3, 5, 10])
    steps = {"diff_step": 1e-4, "x_scale": [1, 1, 0.3], "ftol": 0.05 / len(values), "max_nfev": 25}
    return least_squares(errors, start, bounds=bounds, **steps).x


class Simulation(NamedTuple):
    """How many fields to draw, and from what stream."""

    size: int | None
    rng: np.random.Generator

    @classmethod
    def asked(cls, null: str, n_simulations: int | None, rng: Any) -> Self | None:
        """Check a test's options. The published null needs no simulation."""
        if _checks.choice(null, "null", ("published", "simulation")) == "simulation":
            if n_simulations is not None:
                # Fewer than 19 could never give a p-value of 0.05.
                n_simulations = _checks.integer(n_simulations, "n_simulations", 19)
            return cls(n_simulations, np.random.default_rng(rng))
        if n_simulations is not None:
            raise ValueError('n_simulations goes with null="simulation". Pass that too.')
        return None

    def __call__(self, sample: Sample, statistics: Callable[[Array], Array]) -> Array:
        """Return the `statistics`, which take values (site, field), of isotropic fields."""
        count, size = len(sample), self.size or (499 if len(sample) <= _LARGE else 199)
        globe = sample.globe
        points = np.pad(sample.points, ((0, 0), (0, 1))) if globe is None else globe.vectors
        # Sorting and rounding make the draws the same in any order, unit and origin.
        points = (points - points.mean(axis=0)) / np.sqrt(points.var(axis=0).sum())
        points = points.round(7) + 0.0
        order = np.lexsort((sample.values, *points.T))
        few, many = _blocks(points[order].tobytes())
        factor = vecchia.whitening_matrix(many, _kernel(_fit(few, sample.values[order]), count))
        normals = (
            self.rng.standard_normal((run.stop - run.start, count))
            for run in batches(size, count, _VALUES)
        )
        back = np.argsort(order)
        return np.concatenate(
            [statistics(triangular.solve(factor, x.T)[back]) for x in normals], axis=-1
        )

"""Where the data lie, and the residuals that the discrepancies are measured on."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.spatial import KDTree

from pymc_sphere.diagnostics.predictive.panel import Panel
from pymc_sphere.sphere.sites import Array, Sites

if TYPE_CHECKING:
    from pymc_sphere.fits.prediction import FittedModel

# The sites' density is judged from this many neighbours, at no more than this many sites.
_NEIGHBOURS, _PROBES = 8, 4000


def evenly(count: int, most: int) -> np.ndarray:
    """Pick at most `most` of `count` indices, with no period that a grid's rows could share."""
    if count <= most:
        return np.arange(count)
    golden = (np.sqrt(5) - 1) / 2
    return np.unique((np.arange(most) * golden % 1 * count).astype(int))


@dataclass(frozen=True, eq=False)
class Design:
    """The sites, the gaps and the mean's terms, which real and synthetic data share."""

    sites: Sites
    #: Shape (replicate, site).
    present: np.ndarray
    #: Shape (site, term).
    mean_basis: Array
    #: The fitted standard deviation at each site, relative to its root mean square.
    spread: Array
    #: The mean holds every harmonic up to this degree.
    mean_degree: int = 0

    @classmethod
    def of(cls, fit: "FittedModel", panel: Panel | None = None) -> Self:
        """Take the design from a fit."""
        data, model, sets = fit.state.data, fit.state.model, fit.state.sets
        basis = model.mean.shared(data.rows)
        typical = {name: values.mean(axis=0) for name, values in sets.items()}
        profile = model.variance(typical, data.rows)
        total = np.nanmean(
            (
                model.source.to_link(data.values, data.rows)
                - basis @ typical["beta"][: basis.shape[1]]
            )
            ** 2
        )
        scalars = {name: np.median(sets[name], axis=0) for name in model.source.ranges}
        sd = model.source.noise_sd(typical | scalars, data.rows)
        # Values without normal noise are taken as they are.
        sd = sd if sd.any() else np.full(1, np.sqrt(total) or 1)
        noise = min(np.mean(sd**2) / total, 1) if total else 1
        spread = np.sqrt(noise * sd**2 / np.mean(sd**2) + (1 - noise) * profile / profile.mean())
        panel = panel or Panel(fit)
        own, degree = panel.first, model.mean.degree or 0
        return cls(data.rows.sites[own], panel.present, basis[own], spread[own], degree)

    @cached_property
    def places(self) -> tuple[KDTree, np.ndarray]:
        """A tree of the distinct points, in an order that the input's does not affect.

        With it comes the index of a site at each.
        """
        vectors, place = self.sites.distinct()
        return KDTree(vectors), np.unique(place, return_index=True)[1]

    @cached_property
    def spacing(self) -> float:
        """The side of the square that a typical site has to itself, in radians."""
        tree = self.places[0]
        chords = tree.query(tree.data[evenly(tree.n, _PROBES)], k=[_NEIGHBOURS + 1])[0]
        # A cap whose edge is a chord d from its centre has the area π d².
        return float(np.median(chords) * np.sqrt(np.pi / _NEIGHBOURS))

    @cached_property
    def cap(self) -> tuple[Array, float]:
        """The sites' centre, and the angle from it to the furthest."""
        vectors = self.places[0].data
        centre = vectors.mean(axis=0)
        if (length := np.linalg.norm(centre)) < 1e-6:
            return np.array([0.0, 0, 1]), np.pi
        chord = np.linalg.norm(vectors - centre / length, axis=1).max()
        return centre / length, float(2 * np.arcsin(min(chord / 2, 1)))

    @cached_property
    def weights(self) -> Array:
        """One for most sites, and less where they crowd, as a grid's do near the poles."""
        vectors = self.sites.vectors
        # The odd radius keeps a grid's neighbours off the edge, where rounding would decide.
        crowd = KDTree(vectors).query_ball_point(vectors, 2.17 * self.spacing, return_length=True)
        return np.minimum(np.median(crowd) / crowd, 1)

    @cached_property
    def _mean_fit(self) -> Array:
        """The weighted least-squares map from sums over the replicates to the mean's terms."""
        precision = self.weights / self.spread**2
        root = np.sqrt(precision * self.present.sum(axis=0))
        columns = self.mean_basis * root[:, None]
        # Covariates come in any units.
        norms = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
        return np.linalg.pinv(columns / norms, rcond=1e-10) / norms[:, None] * (precision / root)

    def coefficients(self, values: Array) -> Array:
        """Fit the mean's terms to each data set in values (set, replicate, site)."""
        return np.where(self.present, values, 0).sum(axis=1) @ self._mean_fit.T

    def residuals(self, values: Array) -> Array:
        """Take each data set's own fit of the mean from values (set, replicate, site).

        Gaps become zero. A mean refitted to each set treats real and synthetic data alike, where
        the posterior's mean would lie closer to the real.
        """
        mean = self.coefficients(values) @ self.mean_basis.T
        return np.where(self.present, values - mean[:, None], 0)

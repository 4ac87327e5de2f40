"""The coefficients b of the linear mean, given a covariance that has been factored.

The last of them may be penalised: normal about zero, with a variance among the parameters. Those
are always integrated out. The others are integrated out under a prior, or estimated, or held.
"""

from typing import NamedTuple

import numpy as np

from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Regression, Solved, log_likelihood
from pymc_sphere.sphere.sites import Array


class MeanPrior(NamedTuple):
    """The first coefficients are `held`, and the others are independent and normal."""

    held: Array
    location: Array
    sd: Array


class NormalMean:
    """The coefficients' posterior."""

    def __init__(self, data: Regression, solved: Solved, prior: MeanPrior) -> None:
        (held, location, sd), moments = prior, solved.moments
        self._held = count = len(held)
        self.centre, self._factor = held, np.empty((0, 0))
        if len(sd):
            free, rough = slice(1 + count, None), data.rough[count:]
            self._factor = linalg.cholesky(moments[free, free] + np.diag(sd**-2.0))
            contrast = np.append(1, data.rough[:count] - held)
            score = moments[free, : free.start] @ contrast + (location - rough) / sd**2
            self.centre = np.append(held, rough + linalg.solve(self._factor, score))
        self._location, self._sd = location, sd
        #: The log of each coefficient's prior sd over its posterior sd, given the later ones.
        self.narrowing = np.log(self._factor.diagonal() * sd)
        #: The log-likelihood with the coefficients integrated out.
        self.log_evidence = log_likelihood(data, solved, self.centre) + self.log_prior(self.centre)

    def log_prior(self, coefficients: Array) -> float:
        """Return the prior's log density of the coefficients' `whitened` form, up to a constant."""
        scores = (coefficients[self._held :] - self._location) / self._sd
        return -(scores @ scores) / 2 - self.narrowing.sum()

    @property
    def covariance(self) -> Array:
        """That of the coefficients."""
        root = linalg.whiten(self._factor, np.eye(len(self._factor)))
        return np.pad(root.T @ root, (self._held, 0))

    def coloured(self, white: Array) -> Array:
        """Take standard normals, one for each coefficient that is not held, to coefficients."""
        shift = linalg.whiten(self._factor, white, transposed=True)
        return self.centre + np.append(np.zeros(self._held), shift)

    def whitened(self, coefficients: Array) -> Array:
        """Undo `coloured`."""
        return (coefficients - self.centre)[self._held :] @ np.tril(self._factor)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw the coefficients."""
        return self.coloured(rng.standard_normal(len(self._factor)))


class BestMean:
    """Generalised least squares, with the penalised coefficients integrated out."""

    def __init__(self, data: Regression, solved: Solved, held: Array | None, sd: Array) -> None:
        """Estimate the first coefficients, unless they are `held`. The others have these sds.

        A combination of them that the data say nothing of keeps their prior variance of 1.
        """
        moments, count = solved.moments, len(data.rough) - len(sd)
        first, last = slice(1 + count), slice(1 + count, None)
        # The regression of the data and of the first columns on the penalised ones.
        self._slopes, rough = moments[last, first], data.rough[:count]
        if len(sd):
            factor = linalg.cholesky(moments[last, last] + np.diag(sd**-2.0))
            self._slopes = linalg.solve(factor, np.array(self._slopes))
        left = moments[first, first] - moments[first, last] @ self._slopes
        self._covariance = np.zeros((count, count))
        if held is None:
            values, vectors = np.linalg.eigh(left[1:, 1:])
            seen = values > 1e-12 * values.max(initial=0)
            known, unknown = vectors[:, seen], vectors[:, ~seen]
            held = rough + known / values[seen] @ known.T @ left[0, 1:]
            self._covariance = known / values[seen] @ known.T + unknown @ unknown.T
        self._given = NormalMean(data, solved, MeanPrior(held, 0 * sd, sd))
        self.centre, self.log_likelihood = self._given.centre, self._given.log_evidence

    @property
    def covariance(self) -> Array:
        """That of the errors of all the coefficients."""
        carried = np.vstack([np.eye(len(self._covariance)), -self._slopes[:, 1:]])
        return carried @ self._covariance @ carried.T + self._given.covariance

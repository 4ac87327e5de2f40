"""Kriging of the zero-mean part of a Gaussian model, from one group's sites to new ones."""

from typing import Protocol

import numpy as np

from pymc_sphere.inference import linalg
from pymc_sphere.inference.matern_likelihood import JITTER, DistanceTable, SiteCovariance
from pymc_sphere.inference.regression import Group, Parameters
from pymc_sphere.sphere.sites import Array, Sites


class Kriger(Protocol):
    """Predicts the field divided by its profile."""

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        """Krige each column of data. Return shape (new site, column), and the variance."""


def joined(first: Sites, second: Sites) -> Sites:
    """List two sets of sites as one, to simulate a field at both."""
    return Sites(np.append(first.lat, second.lat), np.append(first.lon, second.lon))


class MaternKriger:
    """Kriging by a dense Cholesky factor."""

    def __init__(self, group: Group, new: Sites) -> None:
        self._group, self._covariance = group, SiteCovariance(group.sites)
        self._cross = DistanceTable(new.chords(group.sites))

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        """Krige each column of data. Return shape (new site, column), and the variance."""
        profile, sill = self._group.profile(parameters), parameters["sigma"] ** 2
        factor = linalg.cholesky(self._covariance(parameters, profile, parameters["tau"]))
        cross = linalg.whiten(factor, (self._cross.correlation(parameters) * (sill * profile)).T)
        variance = sill * (1 + JITTER) - np.square(cross).sum(axis=0)
        return cross.T @ linalg.whiten(factor, columns), np.maximum(variance, 0)

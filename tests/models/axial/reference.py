"""The axial model by brute force, from the thesis's equations as they are printed."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.stats import multivariate_normal

import pymc_sphere as ps

FORMS = [
    (model, kernel) for model in (1, 2, 3) for kernel in ("exponential", "inverse-multiquadric")
]
FORMS += [(1, "stationary")]
TRUTH = {"sigma": 1.3, "baseline": 0.4, "a": 1.5, "p": 0.6, "u": 0.8, "tau": 0.3}


def longitude_factor(model, theta, p):
    theta = theta % (2 * np.pi)
    if model == 3:
        return np.pi**4 / 90 - np.pi**2 * theta**2 / 12 + np.pi * theta**3 / 12 - theta**4 / 48
    denominator = 1 - 2 * p * np.cos(theta) + p**2
    return (1 - p**2) / denominator if model == 1 else -np.log(denominator)


def covariance(model, kernel, first, second, *, sigma, baseline, a, p, u, **others):
    """Equations 4.9-4.13, between two dicts of lat and lon."""
    x, y = np.radians(first["lat"] + 90)[:, None], np.radians(second["lat"] + 90)

    def c(x):
        return (a**2 + x**2) ** -0.5 if kernel == "inverse-multiquadric" else np.exp(-a * abs(x))

    c1, c2 = sigma**2 / (c(0) * longitude_factor(model, 0, p)), c(0) * (1 + baseline)
    across = c(x - y) if kernel == "stationary" else c2 - c(x) - c(y) + c(x - y)
    theta = np.radians(first["lon"][:, None] - second["lon"]) + u * (x - y)
    return c1 * across * longitude_factor(model, theta, p)


def mesh(lat, lon):
    north, east = np.meshgrid(lat, lon, indexing="ij")
    return {"lat": north.ravel().astype(float), "lon": east.ravel().astype(float)}


@dataclass
class Case:
    """Random data on an uneven grid with a pole, and a model with a mean and a profile."""

    number: int = 1
    kernel: str = "exponential"
    n_lon: int = 8
    replicates: int = 3
    gaps: bool = False
    lat: tuple = (90, 52, 30, -11, -60)
    first: float = -170
    truth: dict = field(default_factory=lambda: dict(TRUTH))

    def __post_init__(self):
        rng = np.random.default_rng(0)
        lon = self.first + 360 * np.arange(self.n_lon) / self.n_lon
        values = rng.normal(2, 1, (self.replicates, len(self.lat), self.n_lon))
        if self.gaps:  # A meridian and a cell in every replicate, and most of a ring in the last.
            values[:, :, 2] = values[:, 1, 0] = values[-1, 3, 1:] = np.nan
        coords = {"time": np.arange(self.replicates), "lat": list(self.lat), "lon": lon}
        self.field, self.sites = xr.DataArray(values, coords), mesh(self.lat, lon)
        self.values = values.reshape(self.replicates, -1)
        self.options = {"model": self.number, "kernel": self.kernel, "profile": ps.NaturalSpline()}
        self.options |= {"mean_degree": 1, "zonal_degree": 2}
        self.parameters = self.truth | {"eta": np.array([0.3, -0.4]), "beta": rng.normal(size=5)}

    @property
    def own(self):
        """The parameters that this form has."""
        unused = {"p": self.number == 3, "baseline": self.kernel == "stationary"}
        return {name: value for name, value in self.parameters.items() if not unused.get(name)}

    def basis(self, sites):
        lat, lon = np.radians(sites["lat"]), np.radians(sites["lon"])
        x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        harmonics = np.array([3**0.5 * y, 3**0.5 * z, 3**0.5 * x, 5**0.5 * (3 * z**2 - 1) / 2])
        return np.vstack([np.ones(len(z)), harmonics / np.sqrt(4 * np.pi)]).T

    def mean(self, sites):
        return self.basis(sites) @ self.parameters["beta"]

    def covariance(self, first, second):
        g, h = (
            np.exp(ps.NaturalSpline().basis(lat=sites["lat"]) @ self.parameters["eta"])
            for sites in (first, second)
        )
        return np.outer(g, h) * covariance(self.number, self.kernel, first, second, **self.truth)

    def replicate_terms(self):
        """Yield each replicate's sites, its residuals there, and their covariance."""
        for values in self.values:
            sites = {name: axis[~np.isnan(values)] for name, axis in self.sites.items()}
            noise = self.truth["tau"] ** 2 * np.eye(len(sites["lat"]))
            residual = values[~np.isnan(values)] - self.mean(sites)
            yield sites, residual, self.covariance(sites, sites) + noise

    def log_densities(self):
        terms = self.replicate_terms()
        return np.array([multivariate_normal.logpdf(z, cov=noisy) for _, z, noisy in terms])

    def kriging(self, new):
        """Return each replicate's conditional mean and covariance."""
        means, covariances = [], []
        for sites, residual, noisy in self.replicate_terms():
            cross = self.covariance(sites, new)
            weights = np.linalg.solve(noisy, cross)
            means.append(self.mean(new) + residual @ weights)
            covariances.append(self.covariance(new, new) - cross.T @ weights)
        return np.array(means), np.array(covariances)

    def fit(self, draws):
        """A fit whose every draw is the case's parameters."""
        model = ps.Axial(**self.options, priors=self.own)
        cov = model.covariance({})
        scales = {
            name: (("chain", "draw"), [[getattr(cov, name)] * draws]) for name in ("c1", "c2")
        }
        posterior = xr.Dataset(scales, {"chain": [0], "draw": np.arange(draws)})
        return ps.Fit(model, self.field, xr.DataTree.from_dict({"posterior": posterior}))


def assert_normal(draws, mean, covariance):
    """Check the first two moments of draws (draw, site), to 4.5 standard errors."""
    count, variance, centred = len(draws), covariance.diagonal(), draws - mean
    assert np.all(np.abs(centred.mean(axis=0)) < 4.5 * np.sqrt(variance / count))
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert np.all(np.abs(centred.T @ centred / count - covariance) < 4.5 * error)


def simulated(model, truth, **grid):
    """Fields about a mean of 288, with noise."""
    rng = np.random.default_rng(0)
    fields = ps.simulate.axial(model.covariance(truth), **grid, rng=rng)
    return 288 + fields + truth["tau"] * rng.standard_normal(fields.shape)

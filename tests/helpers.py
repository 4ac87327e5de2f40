"""Data, and brute-force references that share no code with what they check."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import eval_legendre, gamma, kv

import pymc_sphere as ps
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.families.choice import source_of
from pymc_sphere.inference.binding import bind, plan_for
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.plan import Plan
from pymc_sphere.sphere.sites import Sites

SERIAL = {"cores": 1, "progressbar": False}
SHORT = {"draws": 50, "tune": 40, "chains": 2, "random_seed": 1, **SERIAL}
short_chains = pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning")


def outside_data(name):
    """Find a file that belongs to others, and so is not in the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("PYMC_SPHERE_OUTSIDE_DATA", default)) / name
    if not path.exists():
        pytest.skip(f"{name} belongs to others, and is not on this machine")
    return path


def scatter(count, rng, *, lat=(-90, 90), lon=(0, 360)):
    """Draw sites uniformly by area."""
    rng = np.random.default_rng(rng)
    height = rng.uniform(*np.sin(np.radians(lat)), count)
    return {"lat": np.degrees(np.arcsin(height)), "lon": rng.uniform(*lon, count)}


def unit_vectors(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def needlets_by_definition(levels, lat, lon):
    """Fan's equation 2.2, by Legendre polynomials."""
    columns = []
    for level, nodes in ps.sphere.NeedletFrame(levels).nodes.items():
        cosine = unit_vectors(lat, lon) @ nodes.T
        terms = (
            ps.sphere.window(n / 2**level) * (2 * n + 1) / (4 * np.pi) * eval_legendre(n, cosine)
            for n in range(2 ** (level + 1))
        )
        columns.append(np.sqrt(4 * np.pi / len(nodes)) * sum(terms))
    return np.hstack(columns)


def matern_by_definition(first, second, kappa, length_scale):
    x = cdist(unit_vectors(**first), unit_vectors(**second)) / length_scale
    with np.errstate(invalid="ignore"):
        values = 2 ** (1 - kappa) / gamma(kappa) * x**kappa * kv(kappa, x)
    return np.where(np.isfinite(values), values, 1)


def needlet_field(count, rng, *, levels=(0, 1), replicates=None, noise=0.3, **region):
    """A t needlet field about a mean of 2, with a covariate that adds to it."""
    rng = np.random.default_rng(rng)
    sites = scatter(count, rng, **region)
    needlets = needlets_by_definition(levels, **sites)
    shape = () if replicates is None else (replicates,)
    height = rng.normal(5, 2, count)
    values = rng.standard_t(4, (*shape, needlets.shape[1])) @ needlets.T + 2 + 0.1 * height
    values += noise * rng.standard_normal(values.shape)
    return ps.field(values, **sites, covariates={"height": height}, name="wind", units="m/s")


def with_bases(term, sites, values, mean_basis, profile_basis=None):
    """Return a term's plan, with any columns as the bases of its mean and its profile."""
    columns = {f"x{k}": column for k, column in enumerate(mean_basis.T)}
    term = replace(term, mean_degree=None, covariates=list(columns))
    if profile_basis is not None:
        own = {f"b{k}": column for k, column in enumerate(profile_basis.T)}
        profile = ps.CovariateProfile(list(own), center=[0] * len(own), scale=[1] * len(own))
        term, columns = replace(term, profile=profile), columns | own
    points = Rows(Sites(**sites), columns)
    data = Observations(points, values, np.arange(len(points)), np.arange(len(values)))
    return plan_for(term, replace(source_of(term), data=data), quiet=True)


def likelihood_of(*arguments):
    return with_bases(*arguments).likelihood()


def hyperparameters_of(pm_model):
    return Plan.of(pm_model)[0].hyperparameters(pm_model)


def marginal_of(pm_model):
    plan, declared = Plan.of(pm_model)
    return Marginal(plan.hyperparameters(pm_model), plan.likelihood(None, declared.mean))


def made_up_fit(model, field, draws, **given):
    """A Fit of two chains without any sampling: independent draws, unless they are given."""
    plan, rng = bind(model, field, quiet=True), np.random.default_rng(1)
    layout = plan.model.layout | plan.latents
    variables = {}
    for name, dims in layout.items():
        coords = {"chain": [0, 1], "draw": np.arange(draws)} | {k: list(v) for k, v in dims.items()}
        values = rng.uniform(0.3, 0.8, [len(labels) for labels in coords.values()])
        variables[name] = xr.DataArray(given.get(name, values), coords)
    posterior = xr.Dataset(variables, {"chain": [0, 1], "draw": np.arange(draws)})
    return ps.Fit(model, field, xr.DataTree.from_dict({"posterior": posterior}))


def assert_same_distribution(first, second, label):
    """Compare the means and spreads of two (chain, draw) arrays, within Monte Carlo error."""
    centre = (first.mean() + second.mean()) / 2
    for moment in (lambda x: x, lambda x: np.abs(x - centre)):
        a, b = moment(first), moment(second)
        error = np.hypot(*(array_stats.mcse(x, chain_axis=0, draw_axis=1) for x in (a, b)))
        assert abs(a.mean() - b.mean()) < 4 * error, label
        # With a larger error, the comparison could not tell a wrong sampler from a right one.
        assert error < 0.12 * a.std(), label


FAMILY_OPTIONS = {
    "normal": {"noise_sd": "sd"},
    "student_t": {"noise_sd": "sd"},
    "lognormal": {},
    "binomial": {"trials": "size"},
    "poisson": {"exposure": "size"},
    "negative_binomial": {"exposure": "size"},
}


def family_field(family, count, replicates=None):
    """A smooth field seen through a family, with the coordinates that FAMILY_OPTIONS names."""
    rng = np.random.default_rng(3)
    lat, lon = np.arcsin(rng.uniform(-1, 1, count)), rng.uniform(0, 2 * np.pi, count)
    size, sd = rng.integers(1, 9, count), rng.uniform(0.05, 0.4, count)
    link = np.sin(3 * lat) + np.cos(2 * lon) * np.cos(lat)
    link = link if replicates is None else np.tile(link, (replicates, 1))
    values = {
        "normal": rng.normal(link, np.hypot(0.2, sd)),
        "student_t": link + np.hypot(0.2, sd) * rng.standard_t(3, link.shape),
        "lognormal": rng.lognormal(link, 0.3),
        "binomial": rng.binomial(size, 1 / (1 + np.exp(-link))),
        "poisson": rng.poisson(size * np.exp(link)),
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + size * np.exp(link))),
    }[family]
    where = {"lat": np.degrees(lat), "lon": np.degrees(lon)}
    where |= {} if replicates is None else {"time": np.arange(replicates)}
    return ps.field(1.0 * values, **where, covariates={"size": 1.0 * size, "sd": sd})


class NoNoise:
    """Stands in for a random generator, so that a normal distribution's draw is its mean."""

    standard_normal = staticmethod(np.zeros)


def centre_of(variable, given=None):
    """Return the draw of what `conditional` declared that has no noise, given some variables."""
    op, given = variable.owner.op, given or {}
    inputs = [x.eval(given, on_unused_input="ignore") for x in op.dist_params(variable.owner)]
    return op.rng_fn(NoNoise, *inputs, None)


def assert_conditional(variable, mean, covariance, given=None, atol=1e-6):
    """Check the centre of its draws, and its density, against independent normal replicates."""
    np.testing.assert_allclose(centre_of(variable, given), mean, atol=atol)
    means, count = np.atleast_2d(mean), np.shape(mean)[-1]
    covariances = np.broadcast_to(covariance, (len(means), count, count))
    laws = list(map(stats.multivariate_normal, means, covariances))
    values = np.array([law.rvs(random_state=0) for law in laws])
    found = pm.logp(variable, values.reshape(np.shape(mean)))
    expected = sum(law.logpdf(x) for law, x in zip(laws, values, strict=True))
    assert found.eval(given or {}, on_unused_input="ignore") == pytest.approx(expected, abs=1e-3)


class Beta(ps.Family):
    def default_priors(self, scale):
        return {"precision": pm.LogNormal.dist(np.log(12), 0.5)}

    def distribution(self, link, parameters):
        mean, precision = pm.math.sigmoid(link), parameters["precision"]
        return pm.Beta.dist(mean * precision, (1 - mean) * precision)

    def to_link(self, values, parameters):
        return np.log(values / (1 - values))


def beta_field(count):
    sites, rng = scatter(count, 5), np.random.default_rng(5)
    mean = 1 / (1 + np.exp(-np.sin(sites["lat"] / 20) - np.cos(np.radians(2 * sites["lon"]))))
    return ps.field(rng.beta(12 * mean, 12 * (1 - mean)), **sites)


class Uneven(ps.KernelTerm):
    """A kernel that reads its sites: its variance and its range both change with latitude."""

    def default_priors(self, scale, extent):
        return {"sigma": pm.HalfNormal.dist(scale), "reach": pm.LogNormal.dist(np.log(extent), 1)}

    def evaluate(self, parameters, pairs, xp):
        ours, theirs = (np.sin(np.radians(end.lat)) for end in (pairs.first, pairs.second))
        distance = np.hypot(pairs.chord, 2 * (ours**3 - theirs**3))
        size = parameters["sigma"] ** 2 * np.exp((ours + theirs) / 2)
        return size * xp.exp(-distance / parameters["reach"])

"""Which data keep the ring solver, and what is said of those that do not."""

import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sphere as ps
from pymc_sphere.engine.covariances.dense import DenseCovariance
from pymc_sphere.inference.hyperparameters import interpreted
from tests.helpers import made_up_fit

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
LAT, LON = (x.ravel() for x in np.meshgrid([-50, -10, 20, 60], np.arange(0, 360, 60)))
VALUES = np.random.default_rng(0).normal(size=(2, 24))
VALUES[1, 5] = np.nan
FIXED = {"sigma": 1.2, "baseline": 0.5, "a": 0.8, "p": 0.6, "u": 0.7}
AXIAL = ps.Axial(mean_degree=None, priors=FIXED)
SDS = {"by_ring": 0.5 + LAT / 200, "by_site": 0.1 + LON / 500}


def field_of(values, sites=slice(None)):
    covariates = {name: sd[sites] for name, sd in SDS.items()}
    return ps.field(values[:, sites], lat=LAT[sites], lon=LON[sites], covariates=covariates)


@pytest.mark.filterwarnings("error:Axial will use")
@pytest.mark.parametrize("options", [{"family": "lognormal"}, {"noise_sd": "by_ring"}], ids=str)
def test_the_ring_solver_is_exact_for_lognormal_data_and_zonal_noise(options, monkeypatch):
    for method in "matrix", "tensor":
        monkeypatch.setattr(DenseCovariance, method, lambda *_, **__: pytest.fail("It is dense."))
    logged, model = "family" in options, ps.Model(AXIAL, **options)
    field = field_of(np.exp(VALUES) if logged else VALUES)
    lat, lon = np.append(LAT, 33), np.append(LON, 100)
    whole = AXIAL.covariance({})(lat[:, None], lat, lon[:, None] - lon)
    noisy = whole[:-1, :-1] + np.diag(0.3**2 + (0 * LAT if logged else SDS["by_ring"] ** 2))
    density, means = -np.nansum(VALUES) if logged else 0, []
    for values in VALUES:
        seen = np.flatnonzero(~np.isnan(values))
        density += stats.multivariate_normal.logpdf(values[seen], cov=noisy[np.ix_(seen, seen)])
        means.append(whole[-1, seen] @ np.linalg.solve(noisy[np.ix_(seen, seen)], values[seen]))

    mle = ps.Model(AXIAL, priors={"tau": 0.3}, **options).fit_mle(field, progressbar=False)
    assert mle.log_likelihood == pytest.approx(density)
    fit = made_up_fit(model, field, 1, tau=np.full((2, 1), 0.3), c1=np.ones((2, 1)))
    kriged = fit.predict_summary(lat=33, lon=100, terms=["axial"], progressbar=False)
    assert_allclose(kriged["mean"].values.ravel(), means)
    with interpreted():
        built = ps.Model(AXIAL, priors={"tau": 0.3}, **options).build(field)
        assert built.observedlogp.eval() == pytest.approx(density)


@pytest.mark.parametrize(
    ("options", "field", "reason"),
    [
        ({"noise_sd": "by_site"}, field_of(VALUES), "noise_sd='by_site' changes with longitude"),
        ({"family": "student_t"}, field_of(VALUES), "needs normal noise"),
        ({"family": "poisson"}, field_of(np.round(VALUES**2)), "needs normal noise"),
        ({"family": "lognormal"}, field_of(np.exp(VALUES), slice(11)), "half of a grid"),
    ],
)
def test_a_lone_term_warns_of_the_dense_solver(options, field, reason):
    with pytest.warns(UserWarning, match=f"dense solver.* rows .*cube.*{reason}.*ps.Matern"):
        ps.Model(AXIAL, **options).build(field)


def test_a_sum_says_so_too(caplog):
    with caplog.at_level(logging.INFO, "pymc.sphere"):
        (ps.Axial() + ps.Matern()).build(field_of(VALUES))
    assert (
        "Axial will use the dense solver. Each step then factors a matrix of 24 rows" in caplog.text
    )

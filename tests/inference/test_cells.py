"""Data over cells, and several sources: against NUTS, and by calibration."""

import numpy as np
import pymc as pm
import pytest
from scipy.stats import kstest

import pymc_sphere as ps
from tests.helpers import SERIAL, assert_same_distribution, scatter
from tests.inference.test_agreement import FIRM, sample
from tests.inference.test_calibration import ranks_p_value
from tests.inference.test_effects_and_amounts import BETA, NORMAL, scalars, statistics
from tests.models.test_cells import districts

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning"),
]

KERNEL = {"sigma": FIRM, "length_scale": pm.LogNormal.dist(-2, 0.4)}


def term(**options):
    return ps.Matern(kappa=1.5, priors=KERNEL, **options)


CASES = {
    "means": ps.Model(term(), priors=NORMAL),
    "means, by neighbours": ps.Model(term(neighbors=5), priors=NORMAL),
    "two sources": ps.Model(
        term(),
        formula="source",
        noise_formula="source",
        priors=NORMAL | {"noise_beta": BETA["beta"]},
    ),
    "totals": ps.Model(term(neighbors=8), family="poisson", exposure="n", priors=BETA),
    "proportions": ps.Model(term(), family="binomial", trials="n", priors=BETA),
}


def template(case):
    cells = ps.field(np.arange(12.0) % 5, cells=districts(12), covariates={"n": np.full(12, 10)})
    stations = ps.field(np.arange(8.0), **scatter(8, 1, lat=(0, 40), lon=(0, 40)))
    return [stations, cells] if "sources" in case else cells


@pytest.mark.parametrize("case", CASES)
def test_ranks_are_uniform(case):
    pm_model = CASES[case].build(template(case))
    variables = [*pm_model.free_RVs, *(pm_model[x] for x in ("kernel_field",) if x in pm_model)]
    # The cases share 5%.
    assert ranks_p_value(pm_model, ps.MarginalStep, variables, statistics, 80) > 0.05 / len(CASES)


@pytest.mark.parametrize("case", ["means", "totals"])
def test_the_sampler_agrees_with_nuts(case):
    pytest.importorskip("nutpie")
    model, field = CASES[case], template(case)
    field = field.copy(data=1.0 * pm.draw(model.build(field)["y"], random_seed=2))
    ours = model.fit(field, draws=1500, tune=300, chains=2, random_seed=1, **SERIAL).idata.posterior
    theirs = sample(model.build(field), 1500, nuts_sampler="nutpie", target_accept=0.9)
    for name in model.priors | KERNEL:
        pair = (scalars(x[name].to_numpy().reshape(2, 1500, -1)) for x in (ours, theirs))
        for first, second in zip(*pair, strict=True):
            assert_same_distribution(first, second, name)


def test_downscaling_is_calibrated_for_true_means_over_a_fine_grid():
    """The cells' values come from a field on a grid of 1°, and not from the model's own nodes."""
    rng, lat, lon = np.random.default_rng(1), np.arange(0.5, 40), np.arange(0.5, 40)
    model = ps.Matern(
        kappa=1.5, mean_degree=None, priors={"sigma": 1, "length_scale": 0.08, "tau": 0.05}
    )
    area = np.cos(np.radians(lat))[:, None] + 0 * lon
    first = ps.field(
        rng.normal(size=(4, 4)), lat=lat[5::10] - 0.5, lon=lon[5::10] - 0.5, cells=True
    )
    at_points = model.fit_mle(first.drop_vars("cell_outline"), progressbar=False)
    truth = at_points.simulate(lat=lat, lon=lon, grid=True, size=400, rng=rng, progressbar=False)
    sums, areas = (
        x.reshape(-1, 4, 10, 4, 10).sum(axis=(2, 4)) for x in (truth.values * area, area)
    )
    means = first.expand_dims(time=range(400)).copy(
        data=sums / areas + rng.normal(0, 0.05, sums.shape)
    )
    fit = model.fit_mle(means, progressbar=False)
    found = fit.predict_summary(lat=lat[13], lon=lon[21], noise=False, progressbar=False)
    assert (
        kstest(((truth[:, 13, 21] - found["mean"][:, 0]) / found["sd"][:, 0]).values, "norm").pvalue
        > 0.01
    )
    draws = fit.predict_area({"lat": (5, 25), "lon": (12, 18)}, rng=1, progressbar=False)
    right = np.average(truth[:, 5:25, 12:18], (1, 2), area[5:25, 12:18])
    assert kstest((draws.values[0] < right).mean(axis=0), "uniform").pvalue > 0.01

"""Fan's ν_j. inference/test_calibration.py and test_agreement.py check its sampler."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_sphere as ps
from pymc_sphere.engine.component import component_of
from tests.helpers import needlet_field, needlets_by_definition, scatter

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning")
SHORT = {"draws": 20, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
NU, LEVELS = (2.5, 30), (slice(0, 12), slice(12, None))


def test_each_levels_coefficients_have_its_own_t():
    term = ps.Needlet(levels=(0, 1), nu=NU, priors={"sigma": 1})
    declared = pm.draw(term.build(needlet_field(10, 0))["c"], 1000, random_seed=1)
    parameters = {"sigma": np.ones(2), "nu": np.array(NU)}
    simulated = component_of(term).draw(parameters, 1000, np.random.default_rng(1))
    for c in declared, simulated:
        for level, own, other in zip(LEVELS, NU, NU[::-1], strict=True):
            pvalues = [stats.kstest(c[:, level].ravel(), "t", [nu]).pvalue for nu in (own, other)]
            assert pvalues[0] > 0.001 > pvalues[1]


def test_the_heavy_level_is_found():
    rng, sites = np.random.default_rng(1), scatter(200, 1)
    c = rng.standard_t(np.repeat([30, 2.2], [12, 50]), (40, 62))
    values = c @ needlets_by_definition((0, 1), **sites).T + 0.02 * rng.normal(size=(40, 200))
    model = ps.Needlet(levels=(0, 1), nu="by_level", mean_degree=None)
    fit = model.fit(ps.field(values, **sites), **SHORT | {"draws": 60, "tune": 60, "chains": 1})
    light, heavy = fit.idata.posterior["nu"].median(["chain", "draw"]).sel(level=[0, 1])
    assert heavy < 2.8 < light


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        (ps.Needlet(levels=(0, 1), nu=NU), "gibbs"),
        (ps.Needlet(levels=(0, 1), nu="by_level", time=ps.AR1()), "collapsed"),
        (ps.Needlet(levels=(0, 1), nu="by_level") + ps.Matern(kappa=1.5), "collapsed"),
    ],
    ids=["fixed", "time", "sum"],
)
def test_fits_save_simulate_and_print(model, sampler, tmp_path):
    field = needlet_field(20, 0, replicates=3).assign_coords(time=[0, 1, 2])
    fit = model.fit(field, sampler=sampler, **SHORT)
    assert sum("nu[" in row for row in fit.summary().index) == 2 * (sampler != "gibbs")
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fit.model) == repr(eval(repr(fit.model)))
    for method in "simulate", "predict":
        ours, theirs = (getattr(x, method)(lat=[0], lon=[0], rng=1) for x in (fit, loaded))
        np.testing.assert_allclose(ours, theirs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nu": (3, 4)}, "needs the levels stated"),
        ({"nu": (3, 4, 5), "levels": (2, 3)}, "each of the levels 2 to 3"),
        ({"nu": (3, 2), "levels": (2, 3)}, "above 2"),
        ({"nu": "each"}, "'infer', 'by_level'"),
        ({"nu": "by_level", "levels": (2, 3), "priors": {"nu": [3, 1]}}, "above 2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ps.Needlet(**options)

"""Formulas, rasters and families with zeros give the same fit by flags as in Python."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps
from tests.helpers import scatter

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning")
MATERN = "--model matern --kappa 1.5 --method mle --var catch --out fit.nc"


@pytest.fixture
def hauls(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(scatter(60, rng, lat=(25, 50), lon=(70, 110)))
    table["x"], table["boat"] = rng.normal(size=60), rng.choice(list("abc"), 60)
    table["catch"] = (np.sin(table.lat / 5) + table.x + rng.normal(0.5, 0.5, 60)).clip(lower=0)
    table.to_csv(tmp_path / "hauls.csv", index=False)
    return ps.read(tmp_path / "hauls.csv", var="catch", covariates=["x", "boat"])


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--formula s(x)+(1|boat)", {"formula": "s(x)+(1|boat)"}),
        ("--noise-formula boat", {"noise_formula": "boat"}),
        ("--censored 0 none --formula x", {"censored": (0, None), "formula": "x"}),
        ("--family tweedie", {"family": "tweedie"}),
        ("--family hurdle_lognormal", {"family": "hurdle_lognormal"}),
    ],
)
def test_flags_give_the_model_of_the_keywords(run, hauls, flags, options):
    assert run(f"fit hauls.csv {MATERN} {flags}").status == 0
    assert run("predict fit.nc --sites hauls.csv --out p.csv").status == 0
    fit = ps.Model(ps.Matern(kappa=1.5), **options).fit_mle(hauls, progressbar=False)
    known = {name: hauls[name].values for name in fit.state.model.covariates}
    expected = fit.predict_summary(lat=hauls.lat.values, lon=hauls.lon.values, covariates=known)
    assert_allclose(pd.read_csv("p.csv")["mean"], expected["mean"], rtol=1e-4, atol=1e-6)


def test_a_raster_serves_a_map_after_its_file_is_gone(run, hauls, tmp_path):
    relief = ps.data.relief().sel(lat=slice(20, 55), lon=slice(65, 115))
    relief.to_netcdf("dem.nc")
    maps = []
    for name in "dem.nc", "relief":
        assert run(f"fit hauls.csv {MATERN} --raster height={name}").status == 0
        (tmp_path / "dem.nc").unlink(missing_ok=True)
        assert run("predict fit.nc --grid 5 --bounds 25 50 70 110 --out p.csv").status == 0
        maps.append(pd.read_csv("p.csv")["mean"])
    assert maps[0].notna().all()
    assert_allclose(*maps, rtol=1e-4, atol=1e-6)


@pytest.mark.usefixtures("hauls")
def test_by_adds_a_term_for_each_covariate(run):
    assert run(f"fit hauls.csv {MATERN} --by x boat").status == 0
    assert [term.by for term in ps.load("fit.nc").model.terms] == [None, "x", "boat"]


@pytest.mark.usefixtures("hauls")
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--formula s(depth)", "depth"),
        ("--formula log(x)", "log(x)"),
        ("--formula x+I(2*x)", "I(2 * x)"),
        ("--family gamma", "tweedie"),
        ("--raster height=absent.tif", "absent.tif"),
    ],
)
def test_a_mistake_is_named_in_one_line(refusal, flags, words):
    assert words in refusal(f"fit hauls.csv {MATERN} {flags}")

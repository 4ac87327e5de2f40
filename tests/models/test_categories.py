import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from tests.helpers import needlet_field

BED = np.array(["sand", "mud", "=rock"])[np.arange(45) % 3]
BASE = needlet_field(45, 0) + 3 * (BED == "sand")
SITES = {name: BASE[name].to_numpy() for name in ("lat", "lon")}
NEW = {"lat": [0, 10, 20], "lon": [5, 5, 5]}


def field(**covariates):
    return ps.field(BASE.values, **SITES, covariates=covariates)


@pytest.fixture(scope="module")
def fit():
    return ps.Matern(kappa=1.5, covariates=["bed"]).fit_mle(field(bed=BED))


def test_categories_are_their_indicators(fit, tmp_path):
    coded = field(mud=BED == "mud", sand=BED == "sand")
    by_hand = ps.Matern(kappa=1.5, covariates=["mud", "sand"]).fit_mle(coded)
    assert list(fit.estimates["mean_term"]) == ["intercept", "bed=mud", "bed=sand"]
    assert_allclose(fit.summary(), by_hand.summary(), rtol=1e-6)
    expected = by_hand.predict_summary(**NEW, covariates={"mud": [0, 0, 0], "sand": [1, 0, 1]})
    fit.save(tmp_path / "fit.nc")
    labels = ["sand", "=rock", "sand"]
    for each, given in (fit, labels), (ps.load(tmp_path / "fit.nc"), pd.Categorical(labels)):
        xr.testing.assert_allclose(each.predict_summary(**NEW, covariates={"bed": given}), expected)


def test_a_report_and_its_checks_take_categories(fit, tmp_path):
    held_out = ps.field([1, 2, 3], **NEW, covariates={"bed": ["mud", None, "sand"]})
    checks = ps.check(fit, size=19, rng=1)
    page = ps.report(fit, tmp_path / "page.html", held_out=held_out, checks=checks, rng=1)
    assert "Predicting 2 held-out values" in page.read_text("utf-8")


def test_numbered_categories_and_missing_labels():
    classes = pd.Categorical([None, *(np.arange(44) % 2 * 10 + 10)])
    with pytest.warns(UserWarning, match="Dropped 1 of 45"):
        fit = ps.Matern(kappa=1.5, covariates=["use"]).fit_mle(field(use=classes))
    effect = fit.predict_summary(**NEW, covariates={"use": [10, 20, 10]}, terms=["mean"])["mean"]
    assert_allclose(effect[1] - effect[0], fit.estimates["beta"].sel(mean_term="use=20"))


def test_mistakes_are_named(fit):
    with pytest.raises(ValueError, match=r"\['clay'\], but the fit knows only"):
        fit.predict(**NEW, covariates={"bed": ["mud", "clay", "mud"]})
    for gap in None, np.nan:
        with pytest.warns(UserWarning, match="'bed' is missing at 1 of 3"):
            summary = fit.predict_summary(**NEW, covariates={"bed": ["mud", gap, "mud"]})
        assert summary["mean"].isnull().values.tolist() == [False, True, False]
    with pytest.raises(ValueError, match="Only the mean takes categories"):
        ps.Matern(profile=ps.CovariateProfile(["bed"])).build(fit.field)
    with pytest.raises(ValueError, match="same at every site"):
        ps.Matern(covariates=["bed"]).build(field(bed=["mud"] * 45))


def test_cross_validation_leaves_out_a_category_that_was_not_trained_on():
    models = {"m": ps.Matern(kappa=1.5, covariates=["bed"])}
    with pytest.warns(UserWarning, match="Left out 1 held-out values, whose categories"):
        result = ps.cross_validate(models, field(bed=["clay", *BED[1:]]), folds=2, mle=True, rng=1)
    assert sorted(result.pointwise["site"]) == list(range(1, 45))


def test_a_covariate_is_found_in_another_case(fit):
    upper = ps.Matern(kappa=1.5, covariates=["BED"]).fit_mle(fit.field)
    assert_allclose(upper.summary(), fit.summary())
    assert list(upper.field["BED"]) == list(BED)

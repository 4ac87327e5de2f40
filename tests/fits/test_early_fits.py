"""Fits saved by commit 061c2f9 keep the rows and the times that their draws belong to.

The expected predictions are that commit's own.
"""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps

FIXTURES = Path(__file__).parent / "fixtures"


def predicted(fit, **where):
    summary = fit.predict_summary(lat=[38], lon=[38], progressbar=False, **where)
    return summary["mean"].item(), summary["sd"].item()


@pytest.mark.parametrize(
    ("name", "where", "expected"),
    [
        ("rows_taken_for_copies", {"covariates": {"height": [1.0]}}, (1.206719, 0.220144)),
        ("dates_as_numbers", {"time": 20200103}, (0.834633, 0.389268)),
        ("dates_as_numbers", {"time": "2020-01-03"}, (0.834633, 0.389268)),
        ("forecast_by_start", {"time": "2020-01-01"}, (0.894037, 0.502349)),
    ],
)
def test_an_early_fit_predicts_as_it_did_even_if_saved_again(name, where, expected, tmp_path):
    (fit := ps.load(FIXTURES / f"{name}.nc")).save(tmp_path / "again.nc")
    for each in fit, ps.load(tmp_path / "again.nc"):
        assert_allclose(predicted(each, **where), expected, atol=1e-5)


def test_its_weights_keep_their_sites_and_a_new_fit_can_have_every_row(tmp_path):
    fit = ps.load(FIXTURES / "rows_taken_for_copies.nc")
    assert fit.field.size == 24
    assert sorted(fit.outliers(1e-300).index) == [8, 13, 14]
    model = ps.Matern(kappa=1.5, covariates=["height"])
    with pytest.warns(UserWarning, match=r"1 separate observations.*drop_encoding"):
        model.build(fit.field)
    model.fit_mle(fit.field.drop_encoding(), progressbar=False).save(tmp_path / "new.nc")
    assert len(ps.load(tmp_path / "new.nc").state.data.rows) == 24


def test_it_is_scored_on_data_that_are_read_today():
    fit = ps.load(FIXTURES / "dates_as_numbers.nc")
    later = ps.field([1.0], lat=[38], lon=[38], time=[20200103])
    assert later.time == pd.Timestamp("2020-01-03")
    assert_allclose(ps.score(fit, later)["mae"], 1 - 0.834633, atol=1e-5)
    fit = ps.load(FIXTURES / "forecast_by_start.nc")
    with pytest.warns(UserWarning, match="only one is dated by its forecasts' starts"):
        ps.score(fit, ps.read(fit.field))

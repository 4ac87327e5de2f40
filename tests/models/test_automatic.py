import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.data.observations import Observations
from pymc_sphere.models.choosing import choose, materns
from tests.helpers import SHORT, needlet_field, scatter, short_chains

QUIET = {"progressbar": False}


def noise(count, **region):
    return ps.field(np.random.default_rng(0).standard_normal(count), **scatter(count, 0, **region))


def held_lengths(field):
    model = materns(Observations.of(field, ()).rows, ["lat"], "auto", {})
    return [(term.priors or {}).get("length_scale") for term in model.terms]


def test_lengths_are_held_only_among_three_scales_and_follow_the_sites():
    assert held_lengths(noise(6400)) == [None, None]
    assert_allclose(held_lengths(noise(40_000)), [1, 0.063, 0.01], rtol=0.02)
    # A uniform square of side a has its points a / √6 from its centre.
    extent = np.radians(2) / np.sqrt(6)
    found = held_lengths(noise(40_000, lat=(-1, 1), lon=(14, 16)))
    assert_allclose(found, extent * np.array([1, 0.063, 0.01]), rtol=0.05)


def test_few_sites_get_one_matern_and_one_latitude_gets_no_stretch():
    assert repr(choose(noise(20))[0]) == "ps.Model(ps.Matern(kappa=(0.1, 8.0)))"
    ring = ps.field(np.arange(60.0), lat=np.full(60, 10), lon=6 * np.arange(60))
    model, sentence, _ = choose(ring)
    assert [term.along for term in model.terms] == [(), ()]
    assert "east-west" not in sentence


def test_it_says_what_it_chose_follows_the_variance_and_can_be_pasted(caplog):
    field = noise(300)
    field = field * np.exp(np.sin(np.radians(field.lat)))
    with caplog.at_level(logging.INFO, "pymc.sphere"):
        fit = ps.fit(field, method="mle", **QUIET)
    assert "For 300 sites, chose a broad Matérn" in caplog.text
    # Some 100 sites inform each ring, for an error of 0.07 in the log sd, and the prior shrinks it.
    sd = fit.predict_summary(lat=[-30, 30], lon=np.arange(0, 360, 30), grid=True)["sd"]
    assert_allclose(np.log(sd).mean("lon"), [-0.5, 0.5], atol=0.25)
    pasted = eval(repr(fit.model), {"ps": ps}).fit_mle(field, **QUIET)
    assert_allclose(pasted.summary(), fit.summary())


def test_a_global_field_without_fine_detail_gets_needlets():
    sites, rng, frame = scatter(500, 0), np.random.default_rng(0), ps.sphere.NeedletFrame((2, 3))
    values = frame.evaluate(**sites) @ rng.standard_normal(frame.size) + rng.normal(0, 0.1, 500)
    model, sentence, _ = choose(ps.field(values, **sites))
    assert [type(term) for term in model.terms] == [ps.Needlet]
    assert model.mean_degree == 0
    assert "needlets" in sentence


@short_chains
def test_a_field_that_is_zero_in_places_is_predicted_within_its_range():
    sites, rng = scatter(150, 0), np.random.default_rng(0)
    rain = ps.field(np.maximum(np.sin(sites["lon"] / 30), 0) * rng.gamma(2, size=150), **sites)
    with pytest.warns(UserWarning, match="exactly constant in places.*noise_sd="):
        ps.Matern(profile=ps.LocalVariance()).build(rain)
    maps = ps.fit(rain, **SHORT).predict_summary(**scatter(200, 1))
    assert maps["sd"].quantile(0.95) < rain.max()
    assert maps["sd"].min() > 0.01 * rain.std()


@short_chains
def test_the_models_and_the_samplers_options_pass_through(tmp_path):
    field = needlet_field(60, 0)
    field = field.assign_coords(height=("site", np.cos(np.arange(60))))
    priors = {"fine_length_scale": 0.2, "tau": 0.3}
    fit = ps.fit(field, covariates=["height"], priors=priors, **SHORT | {"draws": 9, "tune": 21})
    assert fit.idata["posterior"].sizes["draw"] == 9
    assert "beta[height]" in fit.summary().index
    assert not {"tau", "fine_length_scale"} & set(fit.var_names)
    fit.save(tmp_path / "fit.nc")
    assert repr(ps.load(tmp_path / "fit.nc").model) == repr(fit.model)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "map"}, ValueError, "method must be"),
        ({"levels": (2, 3)}, TypeError, r"no options \['levels'\].*edit fit.model"),
        ({"method": "mle", "draws": 5}, TypeError, "are for sampling"),
        ({"covariates": ["height"]}, ValueError, "height"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        ps.fit(noise(60), **options)

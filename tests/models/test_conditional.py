"""`conditional` in copied, altered and nested models."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import interpreted
from tests.helpers import (
    centre_of,
    matern_by_definition,
    needlet_field,
    needlets_by_definition,
    scatter,
)

FIELD = needlet_field(15, 0)
OLD, NEW = {name: FIELD[name].to_numpy() for name in ("lat", "lon")}, scatter(3, 1)
MATERN = ps.Matern(kappa=1.5, mean_degree=None, priors={"length_scale": 0.8, "sigma": 1})


@pytest.fixture(autouse=True)
def _without_compiling():
    with interpreted():
        yield


def kriged(values, tau):
    noisy = matern_by_definition(OLD, OLD, 1.5, 0.8) + tau**2 * np.eye(15)
    return values @ np.linalg.solve(noisy, matern_by_definition(OLD, NEW, 1.5, 0.8))


def test_a_copy_is_extended_by_its_own_variables():
    original = MATERN.build(FIELD)
    with original.copy() as copy:
        new = MATERN.conditional("new", **NEW)
    assert_allclose(centre_of(new, {copy["tau"]: 0.4}), kriged(FIELD.values, 0.4), atol=1e-6)
    assert "new" not in original.named_vars


def test_interventions_and_new_data_are_honoured():
    with pm.observe(pm.do(MATERN.build(FIELD), {"tau": 0.7}), {"y": -FIELD.values}):
        new = MATERN.conditional("new", **NEW)
    assert_allclose(centre_of(new), kriged(-FIELD.values, 0.7), atol=1e-6)


def test_a_latent_field_follows_an_intervention_on_its_coefficients():
    needlet, c = ps.Needlet(levels=(0, 0), mean_degree=None), np.arange(12.0)
    with pm.Model() as original:
        f = needlet.prior("f", **OLD)
    for k, given in enumerate([None, f]):
        with pm.do(original, {"f_c": c}):
            new = needlet.conditional(f"new_{k}", **NEW, given=given)
        assert_allclose(new.eval(), needlets_by_definition((0, 0), **NEW) @ c, atol=1e-10)


def test_nested_models_each_have_their_own_field():
    needlet, pairs = ps.GaussianNeedlet(levels=(0, 1)), []
    with pm.Model():
        for name, count in ("north", 4), ("south", 6):
            with pm.Model(name):
                sites = scatter(count, count)
                pairs.append((needlet.prior("f", **sites), needlet.conditional("again", **sites)))
    for (f, again), count in zip(pairs, (4, 6), strict=True):
        values = pm.draw([f, again], random_seed=1)
        assert values[0].shape == (count,)
        assert_allclose(*values)


def test_data_containers_as_sites_are_refused_with_the_reason():
    with pm.Model(), pytest.raises(TypeError, match=r"lat is a PyMC variable.*get_value"):
        ps.Matern().prior("f", lat=pm.Data("lat", OLD["lat"]), lon=OLD["lon"])

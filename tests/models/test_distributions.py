import json

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.engine import distributions
from tests.helpers import made_up_fit, needlet_field

VALUES = {"lower": 0.1, "upper": 4, "nu": 3, "m": 0.2, "cov": [[2, 0.5], [0.5, 1]]}


def example(name):
    words = [word.removeprefix("1/") for word in distributions._KEYWORDS[name] if word != "-"]
    values = {word: VALUES.get(word, 0.3 + 0.4 * k) for k, word in enumerate(words)}
    values |= {"Wald": {"alpha": 0.1}, "MvNormal": {"mu": [1, 2]}}.get(name, {})
    return getattr(pm, name).dist(**{word: np.array(x, float) for word, x in values.items()})


@pytest.mark.parametrize(
    "prior",
    [
        *(pytest.param(example(name), id=name) for name in distributions._KEYWORDS),
        pm.Gamma.dist(mu=2, sigma=0.5),
        pm.ChiSquared.dist(3),
        pm.LogNormal.dist([0, 1], 0.5),
        pm.HalfNormal.dist(2, shape=2),
        pm.TruncatedNormal.dist(1, 2, lower=0),
        pm.Truncated.dist(pm.Exponential.dist(3), upper=2),
        pm.Truncated.dist(pm.StudentT.dist(nu=3, mu=1, sigma=2), lower=0),
    ],
)
def test_a_standard_distribution_keeps_its_density(prior):
    described = json.loads(json.dumps(distributions.describe_distribution(prior)))
    printed = eval(distributions.write_distribution(**described), {"pm": pm})
    at = np.array([1, 2] if prior.dtype.startswith("int") else [0.4, 0.9])
    expected = pm.logp(prior, at).eval(mode="FAST_COMPILE")
    assert np.isfinite(expected).all()
    for again in distributions.make_distribution(**described), printed:
        assert_allclose(pm.logp(again, at).eval(mode="FAST_COMPILE"), expected, rtol=1e-6)


def test_a_loaded_model_has_the_same_logp(tmp_path):
    priors = {"tau": pm.Exponential.dist(2), "needlet_sigma": pm.Gamma.dist([2, 3], 4)}
    model, field = ps.Model(ps.Needlet((0, 1)) + ps.Matern(), priors=priors), needlet_field(20, 0)
    made_up_fit(model, field, 2).save(tmp_path / "fit.nc")
    first, second = (x.build(field) for x in (model, ps.load(tmp_path / "fit.nc").model))
    point = {name: values + 0.3 for name, values in first.initial_point().items()}
    assert_allclose(*(x.compile_logp(mode="FAST_COMPILE")(point) for x in (first, second)))


def test_a_file_can_name_nothing_else_of_pymcs():
    with pytest.raises(ValueError, match="cannot make"):
        distributions.make_distribution("CustomDist", {})

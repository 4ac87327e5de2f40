from unittest.mock import patch

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor import scalar
from pytensor.tensor.elemwise import Elemwise

import pymc_sphere as ps
from pymc_sphere.engine.tape import FlatFunction
from pymc_sphere.inference.hyperparameters import interpreted
from tests.helpers import hyperparameters_of, needlet_field

GRAPHS = {
    "arithmetic": lambda x, y: [x * y + 1, (x - y) / y, -(x**2), abs(x) ** y, pt.sqr(x).prod()],
    "functions": lambda x, y: [
        f(x) for f in (pt.exp, pt.log, pt.log1p, pt.sqrt, pt.gammaln, pt.softplus, pt.sigmoid)
    ],
    "logic": lambda x, y: [
        pt.switch((x > y) | ~(x <= 0) & pt.eq(y, y), pt.maximum(x, y), pt.minimum(x, 0)),
        pt.switch((x < 1).all() | (x >= 2).any(), y, 0),
        (x > 0) + (x > y),
    ],
    "shapes": lambda x, y: [
        x.T[[0, 2]].sum(axis=0),
        x.reshape((-1,))[1:] * x.shape[0],
        pt.stack([y, 2 * y]),
        pt.full((2, 2), y),
        x[:0].prod(axis=0) + (x[:0] > y).all(),
    ],
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_tape_gives_what_pytensor_does(name):
    x, y = pt.dmatrix(), pt.dscalar()
    outputs, rows = GRAPHS[name](x, y), np.random.default_rng(1).normal(size=(20, 7))
    flat = FlatFunction({x: np.zeros((2, 3)), y: np.zeros(())}, outputs)
    assert flat._function is None
    with interpreted(), np.errstate(all="ignore"):
        theirs = pytensor.function([x, y], outputs, on_unused_input="ignore")
        expected = [np.concatenate(theirs(r[:6].reshape(2, 3), r[6]), axis=None) for r in rows]
    assert_allclose(flat(rows), expected, rtol=1e-12)


def test_a_users_operation_is_not_taken_for_one_of_the_same_name():
    class Exp(scalar.Exp):
        nfunc_spec = None

        def impl(self, x):
            return 10**x

    x = pt.dscalar()
    # PyTensor 2 passes the rule for the output's type to the constructor.
    op = Exp(scalar.upgrade_to_float) if pytensor.__version__.startswith("2.") else Exp()
    output = Elemwise(op)(x)
    with patch.object(pm, "compile", lambda *graph, **_: pytensor.function(*graph)), interpreted():
        assert FlatFunction({x: np.zeros(())}, [output])(np.array([[2.0]])) == 100


@pytest.mark.parametrize(
    ("priors", "taped"),
    [
        (None, True),
        ("fan", True),
        ({"sigma": pm.Gamma.dist(2, 1), "kappa": pm.Uniform.dist(0.5, 3)}, True),
        ({"tau": pm.Exponential.dist(2), "length_scale": pm.Beta.dist(2, 3)}, True),
        ({"sigma": pm.Rice.dist(1, 1)}, False),
    ],
)
def test_the_prior_its_gradient_and_its_start_are_the_models(priors, taped):
    with interpreted():
        pm_model = ps.Matern(priors=priors).build(needlet_field(10, 0))
        hyper, point = hyperparameters_of(pm_model), pm_model.initial_point()
        logp = pm_model.compile_logp(hyper.variables)
    assert (hyper._function._function is None) == taped
    assert_allclose(hyper.initial, hyper.ravel(point), atol=1e-9)
    vector, way = np.random.default_rng(1).normal(size=(2, 4))
    assert hyper(vector)[0] == pytest.approx(logp(point | hyper.unravel(vector)), abs=1e-6)
    up, down = (at[0] + 3 * at[1]["tau"] for at in map(hyper, vector + [[1e-4], [-1e-4]] * way))
    assert hyper.gradient(vector, {}, {"tau": 3}) @ way == pytest.approx(
        (up - down) / 2e-4, rel=1e-5
    )

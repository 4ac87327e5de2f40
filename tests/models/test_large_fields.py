"""Needlet models past the size at which the harmonics are held as a matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.sphere import basis
from tests.helpers import needlet_field


@pytest.mark.parametrize("replicates", [None, 2])
def test_transforms_give_the_same_logp_and_gradient_as_the_matrix(monkeypatch, replicates):
    field, results = needlet_field(60, 0, replicates=replicates), []
    for block in basis._BLOCK, 100:
        monkeypatch.setattr(basis, "_BLOCK", block)
        model, rng = ps.Needlet(levels=(0, 1)).build(field), np.random.default_rng(0)
        point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in model.initial_point().items()}
        functions = model.compile_logp, model.compile_dlogp
        results.append(np.hstack([make(mode="FAST_COMPILE")(point) for make in functions]))
    assert not np.array_equal(*results)
    assert_allclose(*results, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("model", [ps.Needlet, ps.GaussianNeedlet])
def test_level_nine_is_refused_with_its_size(model):
    with pytest.raises(MemoryError, match=r"Level 9, with 1,048,576 harmonics.*GB.*ps\.Matern"):
        model(levels=(2, 9))


def test_too_many_replicates_are_refused():
    with pytest.raises(MemoryError, match=r"each of 30000 replicates.*fewer replicates"):
        ps.Needlet(levels=(2, 5)).build(needlet_field(20, 0, replicates=30000))

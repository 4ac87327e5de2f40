"""The sets of parameters that stand for a posterior in predictions."""

import numpy as np
from arviz_stats.base import array_stats
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_sphere.engine.thinning import thinned


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 300), st.integers(1, 40))
def test_each_chosen_set_stands_for_an_equal_share_that_holds_it(total, count):
    sets = {"beta": np.random.default_rng(0).normal(size=(total, 2)), "number": np.arange(total)}
    chosen, owners = thinned(sets, ["beta"], count)
    assert np.array_equal(owners[chosen["number"]], np.arange(min(total, count)))
    assert np.ptp(np.bincount(owners)) <= 1


def test_what_the_sets_predict_has_the_r_hat_of_the_chains():
    draws = np.random.default_rng(0).normal(size=(4, 500, 5))
    for shift in 0, 3:
        draws[0] += shift
        chosen, owners = thinned({"beta": draws.reshape(2000, 5)}, ["beta"], 100)
        r_hat = array_stats.rhat(
            chosen["beta"][owners].reshape(draws.shape), chain_axis=0, draw_axis=1
        )
        assert r_hat.min() > 1.1 if shift else r_hat.max() < 1.005

from unittest import mock

import arviz_plots
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_sphere as ps
from tests.helpers import made_up_fit, needlet_field


@pytest.mark.parametrize(("shift", "step"), [(0, 2), (10, 5)])
def test_ranks_are_of_effective_draws_but_never_of_too_few(shift, step):
    # Giving half the draws twice leaves 0.6 of them effective. A shifted chain leaves almost none.
    tau = np.random.default_rng(1).uniform(1, 2, (2, 667)).repeat([1, 2] * 333 + [1], axis=1)
    tau[1] += shift
    fit = made_up_fit(ps.Matern(), needlet_field(20, 1), 1000, tau=tau)
    with mock.patch("arviz_plots.plot_rank", wraps=arviz_plots.plot_rank) as spy:
        plt.close(ps.plots.plot_convergence(fit, parameters="tau"))
    ranked = spy.call_args.args[0]["posterior"]["draws"]
    np.testing.assert_array_equal(ranked[..., 0], tau[:, ::step])

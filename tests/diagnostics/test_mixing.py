import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import signal

import pymc_sphere as ps
from tests.helpers import made_up_fit, needlet_field

FIELD = needlet_field(12, 1).rename(height=r"$\nonsense$")
MODEL = ps.Needlet((0, 0), mean_degree=0, covariates=[r"$\nonsense$"])


def test_independent_draws_have_converged():
    diagnosis = ps.diagnose(made_up_fit(MODEL, FIELD, 1000))
    assert diagnosis.converged
    assert repr(diagnosis).startswith("Converged")
    assert diagnosis.table["entries"].tail(3).to_dict() == {"c": 12, "V_raw": 12, "field": 12}
    np.testing.assert_allclose(diagnosis.table["mcse_over_sd"], 2000**-0.5, rtol=0.2)


def test_slow_coefficients_are_found_though_the_parameters_mix():
    c = signal.lfilter([1e-20], [1, -0.9], np.random.default_rng(2).normal(size=(2, 1000, 12)), 1)
    fit = made_up_fit(MODEL, FIELD, 1000, c=c)
    diagnosis = ps.diagnose(fit)
    assert fit.converged
    assert "12 of the 12 entries examined in c" in diagnosis.verdict
    # An AR(1) chain has (1 - ρ) / (1 + ρ) effective draws a draw. This is the least of twelve.
    assert 0.2 < diagnosis.table.loc["c", "ess_bulk"] / (2000 * 0.1 / 1.9) < 1


def test_one_chain_is_judged_by_its_effective_size_and_drawn_without_ranks():
    fit = ps.Fit(MODEL, FIELD, made_up_fit(MODEL, FIELD, 1000).idata.isel(chain=[0]))
    assert ps.diagnose(fit).problems == ("R-hat needs several chains. Fit again with chains=4.",)
    assert len(ps.plots.plot_convergence(fit, parameters="tau").axes) == 2


def test_an_integrated_field_has_no_rows():
    table = ps.diagnose(made_up_fit(ps.Matern(), FIELD, 100)).table
    assert table.index.tolist() == ["beta[intercept]", "sigma", "length_scale", "kappa", "tau"]


def test_the_dashboard_draws_the_chains_under_their_own_names():
    fit, name = made_up_fit(MODEL, FIELD, 100), r"beta[$\nonsense$]"
    figure = ps.plots.plot_convergence(fit, parameters=[name, "tau"])
    figure.canvas.draw()
    assert len(figure.axes) == 6
    assert name in [text.get_text() for text in figure.findobj(plt.Text)]
    traces = [line.get_ydata() for line in figure.axes[0].lines]
    np.testing.assert_array_equal(traces, fit.idata.posterior["beta"][..., 1])
    plt.close(figure)
    with pytest.raises(ValueError, match=r"among those that were sampled.*'tau'"):
        ps.plots.plot_convergence(fit, parameters=["sigma"])
    with pytest.raises(TypeError, match="Expected a posterior"):
        ps.diagnose(fit.idata)

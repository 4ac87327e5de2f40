import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_sphere as ps


@pytest.fixture(scope="module")
def result():
    winds = ps.data.winds()[:, ::3, ::3].assign_attrs(units=r"$\nonsense$")
    yield ps.isotropy.sphere_test(winds, lmax=4, n_resamples=19, rng=1)
    plt.close("all")


def test_the_dots_are_the_coefficients_and_units_stay_text(result):
    spectrum, memory = ps.plots.plot_spectrum(result), ps.plots.plot_autoregression(result)
    for ax, values in (spectrum, result.spectrum), (memory, result.ar[0]):
        degree, height = ax.collections[0].get_offsets().T
        np.testing.assert_array_equal(np.round(degree), values.degree)
        np.testing.assert_array_equal(height, values)
    spectrum.figure.canvas.draw()
    assert r"$\nonsense$" in spectrum.get_ylabel()


def test_the_null_plot_marks_the_critical_value_and_the_statistic(result):
    critical, observed = ps.plots.plot_null(result).lines
    assert critical.get_xdata()[0] == result.null_distribution.max()
    assert f"{result.statistic:.4g}" in observed.get_label()


def test_the_maps_default_to_the_worst_sites(result):
    maps = [ax for ax in ps.plots.plot_correlations(result).axes if ax.name == "mollweide"]
    marked = np.degrees([ax.lines[0].get_xydata()[0] for ax in maps[::2]])
    np.testing.assert_allclose(marked % 360, result.worst_sites()[["lon", "lat"]] % 360, atol=1e-9)


def test_bad_requests_are_refused(result):
    with pytest.raises(TypeError, match="sphere_test"):
        ps.plots.plot_spectrum(ps.data.winds())
    with pytest.raises(ValueError, match="ar_order=2"):
        ps.plots.plot_autoregression(result, lag=2)
    with pytest.raises(ValueError, match="both lat and lon"):
        ps.plots.plot_correlations(result, lat=3)

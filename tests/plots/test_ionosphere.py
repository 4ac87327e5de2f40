import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pymc_sphere as ps


@pytest.mark.parametrize(("top", "scale"), [(3, "linear"), (101, "log")])
def test_every_total_is_counted_and_names_stay_text(top, scale):
    totals = {"_$x^$": np.linspace(1, top, 101), "Matérn": [2, 2]}
    ax = ps.plots.plot_joule_heating(totals, reference=xr.DataArray(1.5), title="$\\oops$")
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    assert ax.get_xscale() == scale
    np.testing.assert_allclose([patch.get_data().values.sum() for patch in ax.patches], 1)
    first, _, line = (text.get_text() for text in ax.get_legend().get_texts())
    assert first.startswith(f"_$x^$ (95%: {1 + 0.95 * (top - 1):g},")
    assert line == "observed (1.5)"


def test_one_extreme_total_is_noted_and_does_not_set_the_axis():
    ax = ps.plots.plot_joule_heating({"t": [*np.linspace(20, 40, 999), 190]})
    plt.close(ax.figure)
    assert ax.get_xlim()[1] < 45
    assert [text.get_text() for text in ax.texts] == ["4 more beyond, up to 190 →"]
    assert ax.patches[0].get_data().values.sum() == pytest.approx(0.996)


def test_bad_totals_are_explained():
    with pytest.raises(TypeError, match="map names"):
        ps.plots.plot_joule_heating([1, 2])
    with pytest.raises(ValueError, match="'t' are empty, negative or not finite"):
        ps.plots.plot_joule_heating({"t": [1, np.nan]})

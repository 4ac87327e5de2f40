from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pymc_sphere as ps

# Mathtext would refuse this when the figure is drawn.
HOSTILE = r"$\nosuch$ <b>"


@pytest.fixture(scope="module")
def result():
    fit = ps.load(Path(__file__).parents[1] / "fits" / "fixtures" / "format_1.nc")
    mine = {
        HOSTILE: lambda field: xr.DataArray(
            field.values[:, 0], {HOSTILE: [HOSTILE, "b"]}, [HOSTILE]
        ),
        "constant": lambda field: (field / 3 * 3 / field).mean(),
    }
    alternative = ps.simulate.AxialCovariance()
    return ps.check(fit, discrepancies=mine, alternative=alternative, size=39, rng=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_curve_shows_the_data_and_both_envelopes(result):
    figure, curves = (
        ps.plots.plot_checks(result, checks="variance_by_latitude"),
        result.checks["variance_by_latitude"].curves,
    )
    (ax,) = figure.axes
    assert any(np.array_equal(line.get_ydata(), curves["observed"]) for line in ax.lines)
    for band, prefix in zip(ax.collections, ["", "alternative_"], strict=True):
        heights = band.get_paths()[0].vertices[:, 1]
        assert set(heights) == {*curves[f"{prefix}lower"].values, *curves[f"{prefix}upper"].values}
    assert "power" in ax.get_title()
    assert len(figure.legends[0].texts) == 3


def test_every_kind_of_panel_draws_and_users_text_stays_text(result):
    figure = ps.plots.plot_checks(result, checks=[HOSTILE, "constant", "tails", "tails_by_level"])
    figure.canvas.draw()
    mine, _, tails, skipped = figure.axes
    assert mine.get_title().startswith(HOSTILE)
    assert mine.get_xlabel() == mine.get_xticklabels()[0].get_text() == HOSTILE
    assert tails.lines[0].get_xdata()[0] == result.checks["tails"].curves["observed"].item()
    assert "too few" in skipped.texts[0].get_text()


def test_bad_arguments(result):
    with pytest.raises(TypeError, match=r"ps\.check"):
        ps.plots.plot_checks(result.idata)
    with pytest.raises(ValueError, match="one of 'tails'"):
        ps.plots.plot_checks(result, checks=["tail"])
    with pytest.raises(ValueError, match="empty"):
        ps.plots.plot_checks(result, checks=[])
    assert not plt.get_fignums()

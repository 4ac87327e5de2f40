import numpy as np
import pytest
from scipy import stats

import pymc_sphere as ps


def test_points_are_standardised_values_against_normal_quantiles():
    values = np.random.default_rng(1).standard_t(3, 50)
    x, y = ps.plots.plot_qq(np.append(5 + 2 * values, np.nan)).lines[0].get_data()
    np.testing.assert_allclose(y, np.sort(stats.zscore(values, ddof=1)))
    np.testing.assert_allclose(stats.norm.cdf(x), (np.arange(50) + 0.5) / 50)


def test_the_band_holds_each_point_of_normal_samples_19_times_in_20():
    vertices = ps.plots.plot_qq(np.arange(20.0)).collections[0].get_paths()[0].vertices
    edges = [vertices[vertices[:, 0] == x, 1] for x in np.unique(vertices[:, 0])]
    samples = np.sort(np.random.default_rng(1).normal(size=(4000, 20)))
    inside = (samples > [x.min() for x in edges]) & (samples < [x.max() for x in edges])
    np.testing.assert_allclose(inside.mean(axis=0), 0.95, atol=4 * np.sqrt(0.0475 / 4000))


def test_a_large_sample_keeps_its_tails():
    values = np.random.default_rng(1).normal(size=10**5)
    y = ps.plots.plot_qq(values).lines[0].get_ydata()
    assert len(y) <= 2000
    np.testing.assert_allclose(y[-50:], np.sort(stats.zscore(values, ddof=1))[-50:])


def test_each_site_gets_its_nearest_series():
    winds = ps.data.winds()
    ax = ps.plots.plot_qq(winds.transpose("lon", "time", "lat"), lat=[1, -49], lon=[-1, 61])
    for line, lat, lon in zip(ax.lines, [0, -50], [0, 60], strict=False):
        series = winds.sel(lat=lat, lon=winds.lon[winds.lon % 360 == lon]).values.ravel()
        np.testing.assert_allclose(line.get_ydata(), np.sort(stats.zscore(series, ddof=1)))


@pytest.mark.parametrize("values", [[1, 2], [3, 3, 3], [1, 2, np.inf], [np.nan] * 5])
def test_too_few_values(values):
    with pytest.raises(ValueError, match="three or more finite"):
        ps.plots.plot_qq(values)


def test_sites_need_replicates():
    with pytest.raises(ValueError, match="no replicates"):
        ps.plots.plot_qq(ps.data.winds()[0], lat=0, lon=0)

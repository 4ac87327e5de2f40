import numpy as np
import pytest

import pymc_sphere as ps
from tests.isotropy.planar.cases import load


@pytest.mark.parametrize("reach", [5.3, 41.3])
@pytest.mark.parametrize("source", ["scatter_a", "grid_a"])
def test_matches_all_pairs(source, reach):
    # The grid gets holes and oblong cells.
    values, x, y = (np.delete(column, slice(3, None, 7)) for column in load(source).values())
    y = 1.37 * y
    i, j = np.triu_indices(len(x), 1)
    offsets = x[j] - x[i] + 1j * (y[j] - y[i])
    result = ps.isotropy.directional_variogram(
        values, x=x, y=y, directions=(0, 60, 135), tolerance=20, max_distance=reach, bins=5
    )
    for direction, index in np.ndindex(3, 5):
        cell = result.isel(direction=direction, bin=index)
        along = (offsets / abs(offsets) * np.exp(-1j * np.radians(cell.direction.item()))).real
        inside = (abs(along) >= np.cos(np.radians(20))) & (abs(offsets) // (reach / 5) == index)
        assert cell.pairs == inside.sum()
        if inside.any():
            squares = (values[i] - values[j])[inside] ** 2
            assert cell.semivariance.item() == pytest.approx(squares.mean() / 2)
            assert cell.distance.item() == pytest.approx(abs(offsets[inside]).mean())
        else:
            assert np.isnan(cell.semivariance)


def test_repeated_sites_make_no_pair():
    x, y, values = np.random.default_rng(1).random((3, 30))
    twice = {"x": np.tile(x, 2), "y": np.tile(y, 2), "directions": 0, "tolerance": 90}
    result = ps.isotropy.directional_variogram(np.tile(values, 2), **twice, max_distance=2)
    assert result.pairs.sum() == 60 * 59 / 2 - 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_distance": 0.5}, "larger max_distance"),
        ({"bins": 0}, "bins must be"),
        ({"directions": []}, "directions must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ps.isotropy.directional_variogram(**load("grid_a"), **options)

import numpy as np
import pytest
from scipy.stats import cramervonmises

import pymc_sphere as ps
from pymc_sphere.isotropy.planar.spectral import _pvalue
from tests.isotropy.planar.cases import smooth_grid


def run(grid, east=1):
    return ps.isotropy.lu_zimmerman(grid, x=east * np.arange(grid.shape[1]), y=range(len(grid)))


@pytest.mark.parametrize(("rows", "columns"), [(12, 12), (9, 18), (16, 24)])
def test_matches_the_definition(rows, columns):
    grid = np.random.default_rng(1).normal(size=(rows, columns))
    y, x = np.indices(grid.shape)

    def power(a, b):
        return abs(np.sum(grid * np.exp(-2j * np.pi * (a * x + b * y)))) ** 2

    across, up = ([k / n for k in range(n) if 2 * k < n] for n in (columns, rows))
    both = [a for a in across if np.isclose(a, up).any()]
    reflection = [power(a, b) / power(-a, b) for a in across[1:] for b in up[1:]]
    complete = [power(a, b) / power(b, a) for a in both for b in both if a > b]
    complete += [power(-a, b) / power(-b, a) for a in both for b in both if a > b > 0]
    result = run(grid)
    for ratios, pvalue in (
        (reflection, result.pvalue_reflection),
        (complete, result.pvalue_complete),
    ):
        assert pvalue == pytest.approx(cramervonmises(ratios, "f", (2, 2)).pvalue)


def test_stretch_along_an_axis_breaks_complete_symmetry_alone():
    result = run(smooth_grid(40, 40, 1, (0.5, 1)))
    assert result.pvalue_complete < 1e-6 < 0.01 < result.pvalue_reflection
    assert repr(result).startswith("Anisotropic")


@pytest.mark.parametrize(("columns", "east", "why"), [(21, 1, "too few"), (20, 2, "not square")])
def test_complete_symmetry_may_be_untestable(columns, east, why):
    result = run(smooth_grid(20, columns, 1), east)
    assert result.pvalue_complete is None
    assert result.pvalue == result.pvalue_reflection
    assert why in repr(result)


def test_the_far_tail_keeps_falling_and_joins_the_rest():
    shares = np.linspace(0, 1, 100_000)
    bends = [1.005, 1.015, 1.018, 1.05, 3]
    pvalues = [_pvalue(shares**k, cramervonmises(shares**k, "uniform").statistic) for k in bends]
    assert np.all(np.diff(pvalues) < 0)
    # Just past the switch, SciPy's series still holds.
    reference = cramervonmises(shares**1.018, "uniform")
    assert reference.statistic > 2
    assert pvalues[2] == pytest.approx(reference.pvalue, rel=0.05)


def test_holes_warn():
    grid = smooth_grid(20, 20, 1)
    grid[3, 4] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1"), pytest.warns(UserWarning, match="are holes"):
        assert run(grid).pvalue > 0


def test_errors():
    with pytest.raises(ValueError, match="too few Fourier frequencies"):
        run(smooth_grid(5, 5, 1))
    with pytest.raises(ValueError, match="periodogram vanishes"):
        run(np.fromfunction(np.add, (12, 12)))

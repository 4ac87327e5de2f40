"""The null by simulation. benchmarks.error_rates.planar_size has its sizes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_sphere as ps
from benchmarks.error_rates.planar_size import FIELDS, STUDIES, fields
from pymc_sphere.isotropy.planar.sample import read_sample
from pymc_sphere.isotropy.planar.simulation import Simulation

DESIGNS = {
    "guan_grid": "12 x 12",
    "lu_zimmerman": "30 x 30, corner cut",
    "guan_uniform": "400 clustered",
    "maity": "400 clustered",
}
SIMULATED = {"null": "simulation", "n_simulations": 19}
pytestmark = pytest.mark.filterwarnings("ignore:.*cells are holes")


def draws(name, field, runs, rng):
    return fields(STUDIES[name][DESIGNS[name]], *FIELDS[field], runs, rng)


@pytest.mark.parametrize("name", DESIGNS)
def test_pvalues_are_uniform_where_the_published_ones_mislead(name):
    rng, test = np.random.default_rng(1), getattr(ps.isotropy, name)
    options = SIMULATED | ({"n_resamples": 20} if name == "maity" else {})
    pvalues = [test(z, **at, **options, rng=rng).pvalue for z, at in draws(name, "smooth", 60, rng)]
    counts = np.histogram(pvalues, np.linspace(0.025, 1.025, 6))[0]
    assert stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize("name", DESIGNS)
def test_a_copy_gets_the_statistic_that_the_published_test_would_give_it(name, monkeypatch):
    (first, sites), (second, _) = draws(name, "range 3", 2, np.random.default_rng(2))
    test, measured = getattr(ps.isotropy, name), []

    def both(self, sample, statistics):
        values = [
            read_sample(z, sites["x"], sites["y"], None, None).values for z in (first, second)
        ]
        measured.append(statistics(np.transpose(values)))
        return measured[0]

    monkeypatch.setattr(Simulation, "__call__", both)
    result = test(first, **sites, **SIMULATED, rng=1)
    published = [test(z, **sites, rng=1).statistic for z in (first, second)]
    assert result.statistic == pytest.approx(published[0])
    np.testing.assert_allclose(np.atleast_2d(measured[0]).max(axis=0), published)


def test_the_copies_have_the_correlation_of_the_data():
    rng = np.random.default_rng(3)
    distance = cdist(points := rng.uniform(0, 40, (1600, 2)), points)
    values = np.linalg.cholesky(np.exp(-distance)) @ rng.standard_normal(1600)
    copies = Simulation(400, rng)(read_sample(values, *points.T, None, None), lambda x: x)
    found = np.corrcoef(copies)
    for low in 0.2, 1, 2:
        near = (distance > low) & (distance < low + 0.2)
        # The range is estimated from one field, to about a tenth.
        assert found[near].mean() == pytest.approx(np.exp(-distance[near]).mean(), abs=0.08)


@settings(derandomize=True, deadline=None, max_examples=6)
@given(name=st.sampled_from(["guan_grid", "guan_uniform"]), unit=st.sampled_from([1e-3, 1e6]))
def test_units_origin_and_order_do_not_matter(name, unit):
    rng, test = np.random.default_rng(4), getattr(ps.isotropy, name)
    ((values, sites),) = draws(name, "range 3", 1, rng)
    order = rng.permutation(len(values))
    moved = {axis: unit * (x[order] + 70) for axis, x in sites.items()}
    ours, theirs = (
        test(z, **at, null="simulation", n_simulations=199, rng=1)
        for z, at in ((values, sites), (unit * (values[order] + 9), moved))
    )
    assert ours.pvalue == theirs.pvalue
    assert "199 isotropic fields" in repr(ours)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null": "rotation"}, "'published', 'simulation'"),
        ({"n_simulations": 99}, 'goes with null="simulation"'),
        (SIMULATED | {"n_simulations": 10}, "at least 19"),
    ],
)
def test_bad_options(options, message):
    ((values, sites),) = draws("guan_grid", "range 3", 1, np.random.default_rng(5))
    with pytest.raises(ValueError, match=message):
        ps.isotropy.guan_grid(values, **sites, **options)

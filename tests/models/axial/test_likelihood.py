import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.inference.binding import bind
from pymc_sphere.inference.hyperparameters import interpreted
from pymc_sphere.solvers import regression
from pymc_sphere.solvers.ring_grid import RingGrid
from pymc_sphere.sphere.sites import Sites
from tests.models.axial.reference import FORMS, TRUTH, Case, assert_normal, mesh

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


def numpy_log_likelihood(case, field=None):
    plan = bind(ps.Axial(**case.options), case.field if field is None else field)
    solved = (likelihood := plan.likelihood()).solve(case.own)
    return regression.log_likelihood(likelihood.data, solved, case.parameters["beta"])


@pytest.mark.parametrize(("model", "kernel"), FORMS)
@pytest.mark.parametrize("n_lon", [7, 8])
@pytest.mark.parametrize(("replicates", "gaps"), [(1, False), (3, False), (9, False), (3, True)])
def test_the_likelihood_equals_the_dense_normal(model, kernel, n_lon, replicates, gaps):
    case = Case(model, kernel, n_lon, replicates, gaps)
    assert_allclose(numpy_log_likelihood(case), case.log_densities().sum(), rtol=1e-11)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    form=st.sampled_from(FORMS),
    n_lon=st.integers(4, 13),
    lat=st.lists(st.integers(-90, 90), min_size=2, max_size=5, unique=True).filter(
        lambda rows: sum(abs(row) < 90 for row in rows) > 1  # A pole counts as one site.
    ),
    first=st.floats(-360, 360),
    truth=st.fixed_dictionaries(
        {
            "sigma": st.floats(0.1, 5),
            "baseline": st.floats(0, 5),
            "a": st.floats(0.05, 20),
            "p": st.floats(0.01, 0.98),
            "u": st.floats(-8, 8),
            "tau": st.floats(0.05, 2),
        }
    ),
    seed=st.integers(0, 100),
)
def test_any_grid_in_any_order_gives_the_dense_normal(form, n_lon, lat, first, truth, seed):
    case = Case(*form, n_lon + 1, 2, lat=lat, first=first, truth=truth)
    order = np.random.default_rng(seed).permutation(case.values.shape[1])
    lat, lon = case.sites["lat"][order], case.sites["lon"][order]
    listed = ps.field(case.values[:, order], lat=lat, lon=(lon + 180) % 360 - 180)
    assert_allclose(numpy_log_likelihood(case, listed), case.log_densities().sum(), rtol=1e-7)


def test_replicates_beyond_the_rings_add_no_columns():
    def widths(replicates):
        case = Case(replicates=replicates)
        plan = bind(ps.Axial(**case.options), case.field)
        likelihood = plan.likelihood()
        return [columns.shape[1] for columns, _, _ in likelihood._orders]

    # Five for the scatter, one for the mean replicate, and the terms of the mean at that order.
    assert widths(6) == widths(200) == [9, 8, 6, 6, 6]


@pytest.mark.parametrize(
    ("form", "n_lon", "replicates", "gaps"),
    [(form, 7 + k % 2, 1 + k % 3, k in (0, 5)) for k, form in enumerate(FORMS)],
)
def test_the_pymc_model_equals_the_dense_normal(form, n_lon, replicates, gaps):
    case = Case(*form, n_lon, replicates, gaps)
    field = case.field if replicates > 1 else case.field[0]
    model = ps.Axial(**case.options, priors=case.own).build(field)
    terms = [pm.logp(y, model.rvs_to_values[y]) for y in model.observed_RVs]
    with interpreted():
        found = np.hstack([term.eval() for term in terms])
    assert_allclose(found, case.log_densities(), rtol=1e-11)


def test_the_gradient_matches_the_dense_normals_differences():
    case = Case(replicates=1, gaps=True)
    priors = case.own | {"u": pm.Flat.dist(), "eta": pm.Flat.dist()}
    model = ps.Axial(**case.options, priors=priors).build(case.field)
    with interpreted():
        point = {name: np.asarray(case.own[name]) for name in ("eta", "u")}
        found = model.compile_dlogp([model["u"]])(point)
    ends = [Case(replicates=1, gaps=True, truth=TRUTH | {"u": 0.8 + h}) for h in (-1e-5, 1e-5)]
    assert_allclose(found, np.diff([end.log_densities()[0] for end in ends]) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("n_lon", [5, 6])
def test_the_observed_variable_draws_from_the_same_normal(n_lon):
    case = Case(n_lon=n_lon, replicates=4000, lat=(40, 10, -30))
    with interpreted():
        model = ps.Axial(**case.options, priors=case.own).build(case.field)
        draws = pm.draw(model["y"], random_seed=1)
    assert_normal(draws, case.mean(case.sites), next(case.replicate_terms())[2])


@pytest.mark.parametrize(
    ("lon", "n_lon"),
    [
        (np.round(np.arange(7) * 360 / 7, 2), 7),
        (np.float32(np.arange(1080) / 3 - 180), 1080),
        (np.delete(np.arange(20, 380, 2.5), np.s_[60:72]), 144),
        (np.arange(0, 360, 12.5), None),
        ([0, 80, 180, 270], None),
    ],
)
def test_rings_are_recognised_through_rounding_and_absent_meridians(lon, n_lon):
    sites = Sites(**mesh([10, 0], lon))
    grid = RingGrid.find(sites)
    assert (grid and grid.n_lon) == n_lon
    if n_lon:
        assert_allclose((grid.sites.lon - sites.lon + 180) % 360, 180, atol=0.011)

"""Whole fits with default options, and the verdict on convergence."""

import multiprocessing
import signal

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from tests.helpers import (
    SERIAL,
    SHORT,
    made_up_fit,
    needlet_field,
    scatter,
    short_chains,
    unit_vectors,
)

NOISE = 0.1
AFRICA = {"lat": (-35, 35), "lon": (-15, 50)}
# Full default fits take a minute each, so the quick run shortens the chains and changes no more.
lengths = pytest.mark.parametrize(
    "options",
    [
        pytest.param(SHORT | {"draws": 150, "tune": 100}, id="short", marks=short_chains),
        pytest.param({}, id="default", marks=pytest.mark.slow),
    ],
)


def climate(count, rng, **region):
    """Warm tropics, waves and a hot spot: a smooth field of unit size that is not in the model."""
    sites = scatter(count, rng, **region)
    x, y, z = unit_vectors(**sites).T
    values = -2 * z**2 + 0.7 * np.sin(5 * y + 2 * z) * x + 1.5 * np.exp(20 * (x - 1))
    return ps.field(values + NOISE * np.random.default_rng(rng + 9).standard_normal(count), **sites)


@lengths
@pytest.mark.parametrize(
    ("offset", "scale", "region"),
    [
        (288, 15, {}),
        pytest.param(1e5, 800, {}, marks=pytest.mark.slow),
        pytest.param(3e-9, 1e-9, {}, marks=pytest.mark.slow),
        (288, 15, AFRICA),
    ],
)
def test_defaults_predict_well(offset, scale, region, options):
    train, test = (offset + scale * climate(n, seed, **region) for n, seed in [(250, 0), (400, 1)])
    fit = ps.Needlet().fit(train, **options)
    scores = ps.score(fit.predict(lat=test.lat, lon=test.lon, rng=1), test)
    # No prediction can beat the noise. The field's own sd is five to eight times that.
    assert np.sqrt(scores["mspe"]) < 1.5 * NOISE * scale
    assert 0.82 < scores["coverage"].sel(interval=0.9) < 0.97


@short_chains
@pytest.mark.parametrize(
    "model", [ps.Needlet(levels=(0, 1)), ps.Matern(kappa=1.5)], ids=["t", "Matern"]
)
def test_units_change_nothing(model):
    field, tables = needlet_field(40, 0), []
    for offset, scale in (0, 1), (1e5, 1), (0, 1e-20):
        table = model.fit(offset + scale * field, **SHORT).summary()
        table.loc["beta[intercept]", "mean"] -= offset
        table.loc[table.index != "length_scale", ["mean", "sd"]] /= scale
        tables.append(table)
    for table in tables[1:]:
        assert (np.abs(table["mean"] - tables[0]["mean"]) < 0.5 * tables[0]["sd"]).all()
        assert_allclose(table["sd"], tables[0]["sd"], rtol=0.4)
        assert np.isfinite(table["r_hat"]).all()


@short_chains
@pytest.mark.parametrize("model", [ps.Needlet(levels=(1, 2)), ps.Matern()], ids=["t", "Matern"])
def test_noise_free_data_with_repeated_poles(model):
    lat, lon = np.linspace(-90, 90, 9), np.arange(0, 360, 30)

    def truth(lat, lon):
        return np.sin(np.radians(lat)) + np.cos(np.radians(lat)) ** 2 * np.cos(np.radians(2 * lon))

    fit = model.fit(ps.field(truth(lat[:, None], lon), lat=lat, lon=lon), **SHORT)
    new = scatter(20, 0)
    assert_allclose(fit.predict(**new, rng=1).mean(["chain", "draw"]), truth(**new), atol=0.01)


def test_a_converged_fit_is_silent_and_recovers_the_truth(recwarn):
    model = ps.Needlet(levels=(0, 1), covariates=["height"])
    fit = model.fit(needlet_field(150, 0), random_seed=1, draws=600, tune=200, **SERIAL)
    assert fit.converged
    assert not [w for w in recwarn if w.category is ps.ConvergenceWarning]
    truth = {"beta[intercept]": 2, "beta[height]": 0.1, "sigma[0]": 1, "sigma[1]": 1, "tau": 0.3}
    table = fit.summary()
    assert list(table.index) == list(truth)
    assert (np.abs(table["mean"] - list(truth.values())) < 3 * table["sd"]).all()


def test_an_unconverged_fit_says_so_and_what_to_do():
    model = ps.Needlet(levels=(0, 1), profile=ps.LatitudeSpline())
    with pytest.warns(ps.ConvergenceWarning, match="R-hat is .* more tune .* draws=") as caught:
        fit = model.fit(needlet_field(150, 0, noise=0.01), sampler="gibbs", **SHORT)
    assert __file__ in [warning.filename for warning in caught]
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)


def test_each_sign_of_trouble_is_reported():
    def verdict(chains=4, shift=0.0, diverging=False):
        rng = np.random.default_rng(0)
        tau = 1e-20 * (10 + rng.normal(size=(chains, 1000)) + shift * np.arange(chains)[:, None])
        dims = ("chain", "draw")
        groups = {
            "posterior": {"tau": (dims, tau)},
            "sample_stats": {"diverging": (dims, diverging & (tau > 12e-20))},
        }
        idata = xr.DataTree.from_dict({name: xr.Dataset(group) for name, group in groups.items()})
        model = ps.Matern(kappa=1, mean_degree=None, priors={"sigma": 1, "length_scale": 1})
        return " ".join(repr(ps.Fit(model, needlet_field(20, 0), idata)).split())

    assert "; converged." in verdict()
    assert "R-hat is" in verdict(shift=0.3)
    assert "chains=4" in verdict(chains=1)
    assert "divergences" in verdict(diverging=True)


@short_chains
def test_draws_of_another_model_or_field_are_refused():
    model, field = ps.GaussianNeedlet(levels=(0, 1)), needlet_field(20, 0, replicates=2)
    field = field.assign_coords(time=[3, 1])
    idata = model.fit(field, **SHORT).idata
    posterior = idata.posterior.to_dataset()
    for other_model, other_field, draws, message in [
        (model, field, posterior.drop_vars("beta"), "lacks beta"),
        (model, field, posterior.drop_vars("c"), "lacks c"),
        (model, field, posterior.isel(chain=0), "has the dims"),
        (model, field[0], posterior, "has the dims"),
        (model, field.sortby("time"), posterior, "time differs"),
        (ps.GaussianNeedlet(levels=(0, 2)), field, posterior, "level differs"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.Fit(other_model, other_field, xr.DataTree.from_dict({"posterior": draws}))
    thinned = xr.DataTree.from_dict({"posterior": posterior.isel(draw=slice(None, None, 5))})
    assert ps.Fit(model, field, thinned).predict(lat=0, lon=0).shape == (2, 10, 2, 1)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": "infer", "priors": {"sigma": 0.7}},
        {"priors": {"sigma": 1, "tau": 0.3, "beta": 2.5}},
    ],
    ids=["the first sigma", "everything"],
)
def test_fixed_parameters_do_not_count_against_convergence(options):
    model, field = ps.GaussianNeedlet(levels=(0, 1), **options), needlet_field(60, 0)
    fit, mle = model.fit(field, draws=500, tune=150, random_seed=1, **SERIAL), model.fit_mle(field)
    assert fit.converged
    assert list(fit.summary().index) == list(mle.summary().index)
    sampled, kriged = (each.predict_summary(**scatter(5, 1)) for each in (fit, mle))
    assert (np.abs(sampled["mean"] - kriged["mean"]) < 0.1 * kriged["sd"]).all()


def interrupted_fit(at, stop, **options):
    """Call `stop` once the sweep `at`, a chain and its position there, has been recorded."""

    def callback(trace, draw):
        if (draw.chain, draw.draw_idx + 1) == at:
            stop()

    options = SHORT | {"draws": 20, "tune": 5, "chains": 3, "callback": callback} | options
    return ps.GaussianNeedlet(levels=(0, 1)).fit(needlet_field(30, 0), **options)


@pytest.fixture(scope="module")
def whole():
    with pytest.warns(ps.ConvergenceWarning):
        return interrupted_fit(None, None)


@short_chains
@pytest.mark.parametrize(
    ("number", "at", "shape", "surplus"),
    [
        (signal.SIGINT, (0, 6), (1, 1), []),
        (signal.SIGINT, (2, 7), (2, 20), [(2, 0), (2, 1)]),
        (signal.SIGTERM, (1, 23), (2, 18), [(0, 18), (0, 19)]),
    ],
)
def test_an_interrupt_keeps_every_finished_draw(number, at, shape, surplus, whole, tmp_path):
    before = signal.getsignal(number)
    with pytest.warns(UserWarning, match=f"interrupted. The fit has {shape[0]} chain"):
        interrupted_fit(at, lambda: signal.raise_signal(number)).save(tmp_path / "fit.nc")
    assert signal.getsignal(number) == before
    fit, expected = ps.load(tmp_path / "fit.nc"), whole.idata.posterior.to_dataset()
    assert (fit.interrupted, whole.interrupted) == (True, False)
    block = expected.isel(chain=slice(shape[0]), draw=slice(shape[1]))
    xr.testing.assert_equal(fit.idata.posterior.to_dataset(), block)
    assert ("surplus_posterior" in fit.idata.children) == bool(surplus)
    if surplus:
        chain, draw = (xr.DataArray(list(k), dims="sample") for k in zip(*surplus, strict=True))
        rest = fit.idata["surplus_posterior"].to_dataset()
        xr.testing.assert_equal(rest, expected.sel(chain=chain, draw=draw))


def test_an_interrupt_during_tuning_stops_all_the_chains():
    with pytest.raises(KeyboardInterrupt, match="no draws"):
        interrupted_fit((0, 3), lambda: signal.raise_signal(signal.SIGINT))


@short_chains
def test_a_killed_worker_does_not_cost_the_draws():
    others = set(multiprocessing.active_children())

    def kill():
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()

    with pytest.warns(UserWarning, match="ended from outside"):
        assert interrupted_fit((0, 10), kill, cores=2, chains=2, draws=10_000).interrupted


def test_the_summary_follows_the_draws():
    fit = made_up_fit(ps.GaussianNeedlet(levels=(0, 0)), needlet_field(20, 0), 50)
    edited = fit.summary()
    edited["mean"] = 0.0
    for _ in range(2):
        tau = fit.idata.posterior["tau"].to_numpy()
        assert_allclose(fit.summary().loc["tau", "mean"], tau.mean())
        tau *= 2

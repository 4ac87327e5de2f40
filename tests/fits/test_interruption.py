"""Ctrl-C in fits that keep their latent variables for a few draws only."""

import signal

import numpy as np
import pytest
import xarray as xr
from pymc.backends.ndarray import NDArray

import pymc_sphere as ps
from pymc_sphere.fits import drawing
from tests.helpers import SHORT, family_field, short_chains

pytestmark = short_chains
slow = pytest.mark.slow
FIELD = family_field("poisson", 12, 3)
OPTIONS = SHORT | {"draws": 6, "tune": 2}
COUNTS = ps.Model(ps.Matern(kappa=1.5), family="poisson")


def interrupt_after(monkeypatch, sweeps):
    """Press Ctrl-C just after PyMC has recorded a sweep, and before anything else has seen it."""
    record, seen = NDArray.record, []

    def record_and_interrupt(*args, **kwargs):
        record(*args, **kwargs)
        seen.append(None)
        if len(seen) == sweeps:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(NDArray, "record", record_and_interrupt)


def assert_usable(fit, path):
    fit.save(path)
    loaded = ps.load(path)
    assert loaded.interrupted
    where = {"lat": [0, 10], "lon": [0, 10], "progressbar": False}
    where |= {"time": 1} if "time" in fit.state.model.covariates else {}
    assert np.isfinite(fit.predict_summary(**where)["mean"]).all()
    xr.testing.assert_allclose(*(x.predict(**where, rng=1) for x in (fit, loaded)))


@pytest.mark.parametrize(
    ("model", "sweeps", "shape"),
    [
        (COUNTS, 4, (1, 1)),
        pytest.param(ps.Model(ps.Matern(kappa=1.5), family="student_t"), 16, (2, 5), marks=slow),
        pytest.param(ps.GaussianNeedlet(levels=(0, 0), time=ps.AR1()), 12, (1, 6), marks=slow),
    ],
    ids=["counts", "t noise", "AR1"],
)
def test_the_finished_draws_are_kept(model, sweeps, shape, monkeypatch, tmp_path):
    whole = model.fit(FIELD, **OPTIONS)
    interrupt_after(monkeypatch, sweeps)
    with pytest.warns(UserWarning, match="interrupted"):
        fit = model.fit(FIELD, **OPTIONS)
    for group in "posterior", "latent_posterior":
        block = whole.idata[group].to_dataset().isel(chain=slice(shape[0]), draw=slice(shape[1]))
        xr.testing.assert_equal(fit.idata[group].to_dataset(), block)
    assert_usable(fit, tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("cores", "sweeps"),
    [pytest.param(1, 16 + 1, marks=slow), pytest.param(1, 16 + 10, marks=slow), (2, 16 + 10)],
)
def test_so_are_those_of_chains_that_are_being_continued(cores, sweeps, monkeypatch, tmp_path):
    monkeypatch.setattr(drawing, "AUTOMATIC_DEFAULTS", drawing.Defaults(6, 150, 4, True))
    interrupt_after(monkeypatch, sweeps)
    with pytest.warns(UserWarning, match="interrupted"):
        fit = ps.fit(FIELD, family="poisson", tune=2, chains=2, cores=cores, progressbar=False)
    surplus = fit.idata.children.get("surplus_posterior", xr.Dataset()).sizes.get("sample", 0)
    # The four sweeps of tuning are not draws, and the last one was not finished.
    assert fit.idata["posterior/matern_sigma"].size + surplus == sweeps - 5
    assert np.array_equal(fit.idata["latent_posterior/draw"], fit.idata["posterior/draw"])
    assert_usable(fit, tmp_path / "fit.nc")

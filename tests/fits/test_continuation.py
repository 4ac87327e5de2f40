from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr

import pymc_sphere as ps
from pymc_sphere.fits import drawing, sampling
from pymc_sphere.fits.continuation import sample_until_converged
from tests.helpers import family_field, needlet_field, short_chains

FIELD = needlet_field(15, 0)
# With every other parameter fixed, each sweep is an independent draw of the intercept.
EASY = {
    "priors": {"sigma": 1, "length_scale": 0.5, "kappa": 1, "tau": 0.5},
    "tune": 0,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}


@pytest.fixture
def runs(monkeypatch):
    """Record each run, and set the chains of the first `spoiled` apart."""
    real, calls = sampling.sample, type("Runs", (list,), {"spoiled": 0})()

    def sample(options):
        idata = real(options)
        if len(calls) < calls.spoiled:
            idata["posterior/beta"] = idata["posterior/beta"] + idata["posterior/chain"]
        calls.append((options, idata["posterior"].to_dataset().copy(deep=True)))
        return idata

    monkeypatch.setattr(sampling, "sample", sample)
    return calls


def test_converged_chains_and_given_draws_are_left_alone(runs):
    assert ps.fit(FIELD, **EASY).converged
    with pytest.warns(ps.ConvergenceWarning):
        ps.fit(FIELD, **EASY, draws=10)
    assert [options["draws"] for options, _ in runs] == [500, 10]


def test_chains_go_on_up_to_a_limit(runs):
    runs.spoiled = 3
    with pytest.warns(ps.ConvergenceWarning):
        fit = ps.fit(FIELD, **EASY, chains=2)
    assert [options["draws"] for options, _ in runs] == [500, 500, 1000]
    whole = xr.concat([posterior["beta"] for _, posterior in runs], "draw")
    assert np.array_equal(fit.idata["posterior/beta"], whole)
    assert len(np.unique(whole)) == whole.size
    assert np.array_equal(fit.idata["sample_stats/draw"], np.arange(2000))


@pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning")
@pytest.mark.parametrize("sweeps", [1, 507])
def test_an_interrupt_while_adding_draws_loses_none(runs, sweeps):
    runs.spoiled, seen = 1, []

    def interrupt(trace, draw):
        seen.append(draw)
        if len(seen) == 1000 + sweeps:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        fit = ps.fit(FIELD, **EASY, chains=2, callback=interrupt)
    assert fit.interrupted
    assert fit.idata["posterior"].sizes["draw"] == 500
    assert fit.idata["surplus_posterior"].sizes["sample"] == sweeps


@pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning")
def test_latent_variables_that_are_kept_for_few_draws_go_on_too(runs, monkeypatch):
    monkeypatch.setattr(drawing, "AUTOMATIC_DEFAULTS", drawing.Defaults(10, 150, 4, True))
    fit = ps.fit(FIELD, **EASY, chains=2, family="student_t")
    assert len(runs) > 1
    assert np.array_equal(fit.idata["latent_posterior/draw"], np.arange(40))
    assert "40 draws of each" in repr(fit)


# The chains adapt after 20 sweeps.
CHAINS = {"tune": 21, "chains": 2, "cores": 1, "random_seed": 1}


def continued(model, field, step, draws, cores=1, **options):
    """Sample so few draws that the chains are continued to four times as many."""
    options = sampling.check_options(**CHAINS | {"cores": cores}, draws=draws, others=options)
    return sample_until_converged(model.build(field), step, ["sigma"], False, options)


@short_chains
@pytest.mark.parametrize(
    ("model", "step", "cores", "pool"),
    [
        (ps.Model(ps.Matern(kappa=1.5), family="poisson"), ps.MarginalStep, 2, nullcontext),
        (ps.Needlet(levels=(0, 0), time=ps.AR1()), ps.NeedletStep, 1, ThreadPoolExecutor),
        pytest.param(
            ps.Model(ps.Matern(kappa=1.5), family="student_t"),
            ps.MarginalStep,
            1,
            nullcontext,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["counts in two processes", "AR1 on an executor", "t noise"],
)
def test_continued_chains_are_those_of_one_long_run(model, step, cores, pool):
    field = family_field("poisson", 12, 2)
    with pool() as executor:
        idata = continued(model, field, step, 4, cores, executor=executor)
    whole = model.fit(field, draws=16, progressbar=False, **CHAINS).idata
    for group in "posterior", "latent_posterior", "sample_stats":
        xr.testing.assert_allclose(idata[group].to_dataset(), whole[group].to_dataset())


@pytest.mark.slow
def test_nuts_goes_on_from_its_last_draws(runs):
    idata = continued(ps.Matern(kappa=1.5), FIELD, None, 10, nuts_sampler="pymc")
    assert idata["posterior"].sizes["draw"] == 40
    for (_, before), (options, _) in pairwise(runs):
        assert [start["sigma"] for start in options["initvals"]] == list(before["sigma"][:, -1])
        assert "jitter" not in options["init"]

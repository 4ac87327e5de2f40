import multiprocessing
import os
import re
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_sphere as ps
from pymc_sphere._executors import map_draws, map_tasks
from tests.helpers import needlet_field, short_chains

FIELD = needlet_field(60, 1)
EVERY = ["threads", "one dask worker", "two dask workers", "processes"]


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    # Even without a dashboard, the scheduler serves HTTP: keep that off the usual port, and local.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=EVERY)
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(3) as pool:
            yield pool
    elif request.param == "processes":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        client, count = request.getfixturevalue("client"), 1 + ("two" in request.param)
        client.cluster.scale(count)
        while len(client.nthreads()) != count:
            time.sleep(0.05)
        yield client


def rotations(executor):
    field = ps.data.winds()[:40, ::4, ::4]
    result = ps.isotropy.sphere_test(field, lmax=3, n_resamples=19, executor=executor, rng=1)
    return xr.DataArray(result.null_distribution)


@cache
def mle():
    return ps.GaussianNeedlet(levels=(0, 1)).fit_mle(FIELD)


def bootstrap(executor):
    return mle().bootstrap(4, executor=executor, rng=1)


def kriging(executor):
    known = {"sigma": 1.5, "length_scale": 0.6, "tau": 0.4}
    models = {"matern": ps.Matern(kappa=1.5, priors=known)}
    return ps.cross_validate(models, FIELD, folds=2, mle=True, executor=executor, rng=1).pointwise


def sampling(executor):
    models = {
        "t": ps.Needlet(levels=(0, 1), priors={"tau": pm.Gamma.dist(2, 4)}),
        "matern": ps.Matern(kappa=1.5),
    }
    options = {"folds": 2, "draws": 20, "tune": 20, "executor": executor, "rng": 1}
    return ps.cross_validate(models, FIELD, **options).pointwise


@cache
def serial(study):
    return study(None)


def test_results_do_not_depend_on_the_executor(executor, request):
    # Each new process takes seconds to import PyMC, so the slow test has the other executors.
    with_pymc = request.node.callspec.params["executor"] in EVERY[:2]
    for study in [rotations, bootstrap, kriging] if with_pymc else [rotations]:
        xr.testing.assert_identical(study(executor), serial(study))


@pytest.mark.slow
@short_chains
def test_nor_do_those_of_any_fit(executor):
    for study in sampling, bootstrap, kriging:
        xr.testing.assert_identical(study(executor), serial(study))


@pytest.mark.parametrize("executor", ["threads", "processes"], indirect=True)
def test_nor_do_chains_maps_or_checks(executor):
    for ours, theirs in zip(shared_work(None), shared_work(executor), strict=True):
        xr.testing.assert_allclose(ours, theirs, rtol=1e-6)


@cache
def shared_work(executor):
    model, options = ps.Model(ps.Needlet((0, 1)), family="student_t"), {"progressbar": False}
    with warnings.catch_warnings(action="ignore", category=ps.ConvergenceWarning):
        options["executor"] = executor
        fit = model.fit(FIELD, draws=6, tune=3, chains=3, cores=1, random_seed=1, **options)
    maps = fit.predict_summary(lat=FIELD.lat, lon=FIELD.lon, chunk_size=25, **options)
    groups = (fit.idata[name].to_dataset() for name in ("posterior", "latent_posterior"))
    return *groups, maps, ps.check(fit, size=19, rng=1, **options).idata["posterior_predictive/y"]


@pytest.mark.slow
def test_fit_runs_in_a_worker_that_may_not_start_processes(client):
    def work():
        with warnings.catch_warnings(action="ignore", category=ps.ConvergenceWarning):
            options = {"draws": 5, "tune": 5, "chains": 2, "cores": 2, "progressbar": False}
            fit = ps.GaussianNeedlet(levels=(0, 1)).fit(FIELD, **options)
        return multiprocessing.current_process().daemon, fit.idata.posterior["tau"].shape

    assert client.submit(work).result() == (True, (2, 5))


def test_results_keep_their_order_and_each_warning_arrives_once(executor):
    def work(k):
        time.sleep(0.05 * (k == 0))
        warnings.warn(f"Parity {k % 2}", [UserWarning, RuntimeWarning][k % 2], stacklevel=1)
        return k

    with pytest.warns(Warning, match="Parity") as caught:
        assert list(map_tasks(work, range(6), executor)) == list(range(6))
    assert [(str(w.message), w.category, w.filename) for w in caught] == [
        ("Parity 0", UserWarning, __file__),
        ("Parity 1", RuntimeWarning, __file__),
    ]


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_or_an_interrupt_cancels_the_rest(executor, error, tmp_path):
    def work(k):
        # One worker must not race ahead while another is still starting on the first two tasks.
        if k > 1:
            time.sleep(0.1 if all((tmp_path / name).exists() for name in "01") else 1)
        (tmp_path / str(k)).touch()
        if k == 1 and error is ZeroDivisionError:
            raise error("in the worker")

    results = map_tasks(work, range(100), executor)
    next(results)
    with pytest.raises(error):
        next(results) if error is ZeroDivisionError else results.throw(error)
    # This queues behind whatever is left, and shows that the executor still works.
    assert list(map_tasks(abs, [-1, -2], executor)) == [1, 2]
    assert len(list(tmp_path.iterdir())) < 50


def test_work_goes_to_the_workers_and_threads_take_turns(executor):
    busy = []

    def work(k):
        busy.append(k)
        time.sleep(0.01)
        return len(busy), busy.pop(), (os.getpid(), threading.get_ident())

    counts, _, places = zip(*map_tasks(work, range(6), executor), strict=True)
    assert set(counts) == {1}
    assert (os.getpid(), threading.get_ident()) not in places


@settings(derandomize=True, deadline=None, max_examples=10)
@given(count=st.integers(1, 350), bits=st.sampled_from([np.random.PCG64, np.random.MT19937]))
def test_draws_are_those_of_a_plain_loop(count, bits):
    def draw(rng):
        return rng.gamma(0.5)

    ours, plain = (np.random.Generator(bits(1)) for _ in range(2))
    assert_array_equal(
        map_draws(draw, draw, count, ours, None, "", False), plain.gamma(0.5, 1, count)
    )
    assert ours.random() == plain.random()


@pytest.mark.parametrize("wrong", [4, "dask", ProcessPoolExecutor])
def test_a_wrong_executor_is_refused(wrong):
    for study in rotations, bootstrap, kriging:
        with pytest.raises(TypeError, match=r"ProcessPoolExecutor\(4\), or a dask"):
            study(wrong)


def test_a_cluster_is_not_a_client(client):
    with pytest.raises(TypeError, match=r"Client\(cluster\)"):
        rotations(client.cluster)


def test_work_that_cannot_be_sent_says_so():
    lock = threading.Lock()
    with ThreadPoolExecutor(1) as pool, pytest.raises(TypeError, match="Leave out executor="):
        list(map_tasks(lambda task: lock, [1], pool))


def test_every_thread_holds_blas_to_one():
    def threads(task=None):
        # pyshtools brings a BLAS of its own, which the package never calls.
        pools = [pool for pool in threadpool_info() if "pyshtools" not in pool["filepath"]]
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    # A limit that a living thread still holds would overrule those of other threads.
    with ThreadPoolExecutor(1) as passing:
        limits = passing.submit(threadpool_limits, 2).result()
    try:
        with ThreadPoolExecutor(3) as pool:
            for executor in None, pool:
                assert list(map_tasks(threads, range(6), executor)) == [{1}] * 6
        assert threads() == {2}
    finally:
        with ThreadPoolExecutor(1) as passing:
            passing.submit(limits.restore_original_limits).result()


def test_dask_is_never_imported():
    for path in Path(ps.__file__).parent.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        assert not re.search(r"^ *(from|import) (dask|distributed)", source, re.MULTILINE), path

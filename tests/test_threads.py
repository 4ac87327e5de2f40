import pytest
from threadpoolctl import threadpool_info

import pymc_sphere as ps
from pymc_sphere._threads import chain_threads, factoring
from pymc_sphere.fits import sampling
from pymc_sphere.models.needlet.component import HeavyComponent
from tests.helpers import needlet_field


def most_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def test_only_large_factorisations_get_a_chains_threads():
    before = most_threads()
    with chain_threads(2):
        with factoring(5000):
            assert most_threads() == 2
        with factoring(100):
            assert most_threads() == 1
    assert most_threads() == before


@pytest.mark.parametrize(
    ("machine", "cores", "chains", "threads"),
    [(8, 8, 4, 2), (8, 8, 3, 2), (8, 2, 4, 1), (8, 1, 1, 1), (2, 64, 1, 2)],
)
def test_chains_and_threads_share_the_cores(monkeypatch, machine, cores, chains, threads):
    class Report:
        def __init__(self, *, threads, **options):
            raise StopIteration(threads)

    monkeypatch.setattr(sampling, "available_cores", lambda: machine)
    monkeypatch.setitem(HeavyComponent.steps, "collapsed", Report)
    with pytest.raises(StopIteration) as given:
        ps.Needlet(levels=(0, 0)).fit(needlet_field(20, 0), cores=cores, chains=chains)
    assert given.value.value == threads

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from pymc_sphere.inference.hamiltonian import Leapfrog, balanced_precision, transition
from pymc_sphere.inference.optimize import ascend

SHAPES = np.array([1.0, 4.0, 30.0])
# A mass that is wrong, and correlated where the target is not.
FACTOR = np.asfortranarray(np.linalg.cholesky(np.diag(2 * SHAPES) + 0.5))


def log_gammas(x):
    return SHAPES @ x - np.exp(x).sum(), SHAPES - np.exp(x)


def test_a_trajectory_leaves_its_target_unchanged():
    rng = np.random.default_rng(0)
    starts = np.log(rng.gamma(SHAPES, size=(4000, 3)))
    ends = np.array([transition(log_gammas, Leapfrog(FACTOR), x, 1.5, 3, rng)[0] for x in starts])
    # Steps this long are often refused, and would be biased if they were not.
    assert 0.3 < np.mean((ends != starts).all(axis=1)) < 0.9
    assert stats.kstest(stats.gamma.cdf(np.exp(ends), SHAPES).ravel(), "uniform").pvalue > 0.01


def test_a_trajectory_that_meets_no_density_stays():
    def walled(x):
        if np.abs(x).max() > 1e-6:
            raise np.linalg.LinAlgError
        return log_gammas(x)

    end, _, chance = transition(
        walled, Leapfrog(FACTOR), np.zeros(3), 0.5, 2, np.random.default_rng(0)
    )
    assert (chance, *end) == (0, 0, 0, 0)


def test_the_ascent_ends_at_the_mode():
    assert_allclose(ascend(log_gammas, FACTOR, np.full(3, 5.0), 50), np.log(SHAPES), atol=0.1)


def test_the_balanced_precision_solves_its_riccati_equation():
    spread, steepness = stats.wishart(6, np.eye(4)).rvs(2, random_state=0)
    precision = balanced_precision(spread, steepness)
    assert_allclose(precision @ spread @ precision, steepness)

"""Each kind of effect and each family of amounts: against NUTS, and by calibration."""

import numpy as np
import pymc as pm
import pytest
from scipy.stats import chisquare

import pymc_sphere as ps
from pymc_sphere.inference.plan import solvers
from tests.helpers import SERIAL, assert_same_distribution, scatter
from tests.inference.test_agreement import FIRM, sample
from tests.inference.test_calibration import BINS, KEPT, ranks_p_value

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning"),
]

KERNEL = {"sigma": FIRM, "length_scale": pm.LogNormal.dist(-0.7, 0.4)}
BETA, SHAPE = {"beta": pm.Normal.dist(0, 0.5)}, {"shape": pm.LogNormal.dist(1, 0.4)}
NORMAL, EFFECTS = BETA | {"tau": FIRM}, {"s_x_sd": FIRM, "boat_sd": FIRM}
TWEEDIE = {"dispersion": pm.LogNormal.dist(0, 0.4), "power": pm.Uniform.dist(1.2, 1.8)}
BOTH = "s(x) + (1|boat)"


def term(**options):
    return ps.Matern(**{"kappa": 1.5, "priors": KERNEL} | options)


def local():
    return term(neighbors=5, profile=ps.LocalVariance(), priors=KERNEL | {"eta_sd": FIRM})


CASES = {
    "gamma": ps.Model(term(), family="gamma", priors=BETA | SHAPE),
    "tweedie": ps.Model(term(neighbors=5), family="tweedie", priors=BETA | TWEEDIE),
    "sqrt_normal": ps.Model(term(), family="sqrt_normal", priors=NORMAL),
    "censored": ps.Model(term(), censored=(0, 1.2), priors=NORMAL),
    "censored lognormal": ps.Model(term(), family="lognormal", censored=(0.8, None), priors=NORMAL),
    "effects": ps.Model(term(), formula=BOTH, priors=NORMAL | EFFECTS),
    "effects beside needlets": ps.Model(
        ps.Needlet((0, 0), priors={"sigma": FIRM}), formula=BOTH, priors=NORMAL | EFFECTS
    ),
    "effects beside a local variance": ps.Model(local(), formula=BOTH, priors=NORMAL | EFFECTS),
    "effects on counts": ps.Model(term(), family="poisson", formula=BOTH, priors=BETA | EFFECTS),
    "sparse groups": ps.Model(
        term(neighbors=5), family="poisson", formula=BOTH, priors=BETA | EFFECTS
    ),
    "a noise formula": ps.Model(
        term(), noise_formula="x", priors=NORMAL | {"noise_beta": BETA["beta"]}
    ),
    "a dispersion formula": ps.Model(
        term(),
        family="gamma",
        noise_formula="x",
        priors=BETA | SHAPE | {"noise_beta": BETA["beta"]},
    ),
    "a varying coefficient": ps.Model(
        term() + term(by="x", name="slope"), formula="x", priors=NORMAL
    ),
    "a field for each time": ps.Model(
        term() + term(by="time", name="yearly"), family="poisson", priors=BETA
    ),
}
HURDLES = {
    family: ps.Model(
        term(),
        family=family,
        formula="x",
        priors=priors,
        presence=ps.Model(term(), family="binomial", priors=BETA),
    )
    for family, priors in {"hurdle_gamma": BETA | SHAPE, "hurdle_lognormal": NORMAL}.items()
}


def field_for(model, count, monkeypatch):
    """Return sites with covariates, and values that the model itself has drawn."""
    if model is CASES["sparse groups"]:
        monkeypatch.setattr(solvers, "_MOST_COLUMNS", 2)
    rng = np.random.default_rng(1)
    where = scatter(count, rng) | {"time": np.arange(count) % 2.0}
    covariates = {"x": rng.normal(size=count), "boat": rng.choice(list("abcde"), count)}
    values = 1.0 * (np.arange(count) % 3) if model.family != "gamma" else np.arange(count) + 1.0
    if model.censored:
        values = rng.uniform(0.9, 1.1, count)
    if not any(x.by == "time" for x in model.terms):
        del where["time"]
    template = ps.field(values, **where, covariates=covariates)
    pm_model = model.build(template)
    assert ("boat_effect_raw" in pm_model) == ("boat" in (model.formula or ""))
    return template.copy(data=1.0 * pm.draw(pm_model["y"], random_seed=2))


def scalars(values):
    """Reduce each draw of a variable to its first entry, its mean and its mean square."""
    values = np.arcsinh(values)
    if values.shape[-1] == 1:
        return [values[..., 0]]
    return [values[..., 0], values.mean(axis=-1), np.log(np.mean(values**2, axis=-1))]


@pytest.mark.parametrize("case", CASES | HURDLES)
def test_the_sampler_agrees_with_nuts(case, monkeypatch):
    pytest.importorskip("nutpie")
    model = (CASES | HURDLES)[case]
    field = field_for(model, 40, monkeypatch)
    ours = model.fit(field, draws=1500, tune=300, chains=2, random_seed=1, **SERIAL).idata.posterior
    theirs = sample(model.build(field), 1500, nuts_sampler="nutpie", target_accept=0.9)
    names = [name for name in ours.data_vars if name in theirs]
    assert set(model.priors) <= {*names, *(x.removesuffix("_raw") for x in names)}
    for name in names:
        pair = (scalars(x[name].to_numpy().reshape(2, 1500, -1)) for x in (ours, theirs))
        for first, second in zip(*pair, strict=True):
            assert_same_distribution(first, second, name)


def statistics(y, *values):
    return [x for each in values for x in scalars(np.ravel(each))]


@pytest.mark.parametrize("case", CASES)
def test_ranks_are_uniform(case, monkeypatch):
    pm_model = CASES[case].build(field_for(CASES[case], 20, monkeypatch))
    step = ps.NeedletStep if "needlets" in case else ps.MarginalStep
    variables = [*pm_model.free_RVs, *(pm_model[x] for x in ("kernel_field",) if x in pm_model)]
    # The cases share 5%.
    assert ranks_p_value(pm_model, step, variables, statistics, 80) > 0.05 / len(CASES)


@pytest.mark.parametrize("family", HURDLES)
def test_ranks_under_a_hurdle_are_uniform(family, monkeypatch):
    """Its parts have no single step method, so each simulation is a whole fit."""
    model = HURDLES[family]
    field = field_for(model, 30, monkeypatch)
    pm_model, ranks = model.build(field), []
    names = [x.name for x in pm_model.free_RVs if not x.name.endswith("raw")]
    *truths, data = pm.draw([*(pm_model[x] for x in names), pm_model["y"]], 70, random_seed=1)
    for k, (y, *truth) in enumerate(zip(data, *truths, strict=True)):
        # Such data are refused. To leave them out by the data alone keeps the ranks uniform.
        if not 10 <= np.count_nonzero(y) < len(y):
            continue
        run = {"draws": 5 * KEPT, "tune": 40, "chains": 1, "random_seed": k, **SERIAL}
        draws = model.fit(field.copy(data=y), **run).idata.posterior
        kept = [
            statistics(y, *(draws[x].values[0, i] for x in names)) for i in range(4, 5 * KEPT, 5)
        ]
        ranks.append(np.sum(np.array(kept) < statistics(y, *truth), axis=0))
    bins = np.array(ranks).T * BINS // (KEPT + 1)
    assert len(bins) * min(chisquare(np.bincount(x, minlength=BINS)).pvalue for x in bins) > 0.025

"""The step methods against NUTS, on one and the same pm.Model."""

import re

import numpy as np
import pymc as pm
import pytest

import pymc_sphere as ps
from pymc_sphere.engine.families.choice import FAMILIES
from pymc_sphere.engine.families.source import Source
from tests.helpers import (
    FAMILY_OPTIONS,
    Beta,
    assert_same_distribution,
    beta_field,
    family_field,
    needlet_field,
)

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

SPLINE = ps.NaturalSpline(knots=[0])
# NUTS mixes too slowly to judge by where a term's σ can vanish.
FIRM = pm.LogNormal.dist(-0.7, 0.5)


def with_a_gap(field):
    field[-1, :5] = np.nan
    return field


def sample(model, draws, **options):
    common = {"chains": 2, "cores": 1, "random_seed": 1, "compute_convergence_checks": False}
    return pm.sample(draws, tune=500, model=model, progressbar=False, **common, **options).posterior


def quantities(posterior):
    for name in posterior.data_vars:
        if re.fullmatch(
            r"(\w+_)?(beta|eta|sigma|tau|nu|rho|alpha|kappa|length_scale|along_scale|dispersion"
            r"|precision|eta_sd|eta_range)",
            name,
        ):
            values = posterior[name].to_numpy()
            values = values if name.endswith(("eta", "alpha")) else np.log(values)
            for k, column in enumerate(values.reshape(*values.shape[:2], -1).T):
                yield f"{name}[{k}]", column.T
    for name in posterior.data_vars:
        if transform := {"c": np.arcsinh, "V": np.log, "weights": np.log, "field": np.arcsinh}.get(
            name.rpartition("_")[2]
        ):
            values = transform(posterior[name].to_numpy())
            values = values.reshape(*values.shape[:2], -1)
            yield from ((f"{name}[{k}]", values[..., k]) for k in (0, 20, -1))
            yield f"mean {name}", values.mean(axis=-1)


@pytest.mark.parametrize(
    ("model", "replicates", "step", "draws"),
    [
        pytest.param(
            ps.Needlet(levels=(0, 1), nu=3, profile=SPLINE, mean_degree=None),
            None,
            ps.NeedletStep,
            (1500, 6000),  # NUTS needs this many for a small enough Monte Carlo error.
            id="zero mean",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            # NUTS itself mixes too slowly to judge by where ν is large, so the prior stops at 6.
            ps.Needlet(
                levels=(0, 1),
                nu="infer",
                profile=SPLINE,
                covariates=["height"],
                priors={"nu": pm.Uniform.dist(2.5, 6)},
            ),
            2,
            ps.NeedletStep,
            (1500, 2000),
            id="mean, replicates and inferred nu",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            ps.Needlet(
                levels=(0, 1),
                alpha="infer",
                priors={"beta": pm.Laplace.dist(1, 0.3), "tau": pm.Uniform.dist(0.55, 2)},
            ),
            None,
            ps.NeedletStep,
            (1500, 2000),
            id="decay, and priors at odds with the data",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            ps.Needlet(levels=(0, 1), nu="by_level", priors={"nu": pm.Uniform.dist(2.5, 6)}),
            2,
            ps.NeedletStep,
            (1500, 2000),
            id="a nu for each level",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            ps.GaussianNeedlet(levels=(0, 1), profile=SPLINE),
            2,
            ps.NeedletStep,
            (1500, 2000),
            id="Gaussian",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            ps.Matern(profile=SPLINE),
            None,
            ps.MarginalStep,
            (1500, 2000),
            id="Matern",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            ps.Needlet(
                levels=(1, 1),
                profile=ps.NaturalSpline(knots=[]),
                priors={"sigma": pm.LogNormal.dist(-0.5, 0.15), "tau": pm.LogNormal.dist(0.3, 0.1)},
            ),
            2,
            ps.GibbsStep,
            (8000, 2000),
            id="Algorithm 1",
            marks=pytest.mark.slow,
        ),
        *(
            pytest.param(
                ps.Model(
                    ps.Needlet(levels=(0, 1), profile=SPLINE, priors={"sigma": FIRM})
                    + ps.Matern(kappa=1.5, neighbors=neighbors, priors={"sigma": FIRM}),
                    priors={"tau": FIRM},
                ),
                replicates,
                ps.NeedletStep,
                (1500, 2500),
                id=f"a sum, with {neighbors} neighbours",
                marks=pytest.mark.slow,
            )
            for neighbors, replicates in [(None, None), (5, 2)]
        ),
        pytest.param(
            ps.Needlet(levels=(0, 1), time=ps.AR1(), priors={"sigma": FIRM}),
            4,
            ps.NeedletStep,
            (2000, 2000),
            id="needlets in time",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            ps.Matern(kappa=1.5, along=["time"], priors={"sigma": FIRM, "tau": FIRM}),
            2,
            ps.MarginalStep,
            (1500, 1000),
            id="a Matern in time",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_step_agrees_with_nuts(model, replicates, step, draws):
    pytest.importorskip("nutpie")
    field = needlet_field(40, 1, replicates=replicates, noise=0.5)
    if model.mean_degree is None:
        field = field - 2.5
    pm_model = model.build(with_a_gap(field) if replicates else field)
    ours = dict(quantities(sample(pm_model, draws[0], step=step(model=pm_model))))
    theirs = dict(quantities(sample(pm_model, draws[1], nuts_sampler="nutpie", target_accept=0.9)))
    for name, values in ours.items():
        assert_same_distribution(values, theirs[name], name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["needlet", "matern"])
@pytest.mark.parametrize("family", FAMILY_OPTIONS)
def test_each_family_agrees_with_nuts(family, kind):
    pytest.importorskip("nutpie")
    term, step = {
        "needlet": (ps.Needlet(levels=(1, 1), priors={"sigma": FIRM}), ps.NeedletStep),
        "matern": (ps.Matern(kappa=1.5, priors={"sigma": FIRM}), ps.MarginalStep),
    }[kind]
    priors = (
        {"tau": pm.LogNormal.dist(-1.2, 0.5)} if "tau" in Source(FAMILIES[family]).ranges else None
    )
    model = ps.Model(term, family=family, priors=priors, **FAMILY_OPTIONS[family])
    pm_model = model.build(family_field(family, 40))
    ours = dict(quantities(sample(pm_model, 1500, step=step(model=pm_model))))
    theirs = dict(quantities(sample(pm_model, 1500, nuts_sampler="nutpie", target_accept=0.9)))
    for name, values in ours.items():
        assert_same_distribution(values, theirs[name], name)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["counts with a local variance", "a user's family"])
def test_other_sampled_fields_agree_with_nuts(case):
    pytest.importorskip("nutpie")
    if case == "a user's family":
        term = ps.Matern(kappa=1.5, priors={"sigma": FIRM})
        pm_model = ps.Model(term, family=Beta()).build(beta_field(40))
    else:
        # NUTS mixes too slowly to judge by where the field is nearly constant, and g shapes it.
        priors = {"sigma": FIRM, "eta_sd": FIRM, "length_scale": pm.LogNormal.dist(-1.5, 0.3)}
        term = ps.Matern(kappa=1.5, profile=ps.LocalVariance(), priors=priors)
        model = ps.Model(term, family="poisson", **FAMILY_OPTIONS["poisson"])
        pm_model = model.build(family_field("poisson", 40))
    ours = dict(quantities(sample(pm_model, 1500, step=ps.MarginalStep(model=pm_model))))
    theirs = dict(quantities(sample(pm_model, 1500, nuts_sampler="nutpie", target_accept=0.9)))
    for name, values in ours.items():
        assert_same_distribution(values, theirs[name], name)

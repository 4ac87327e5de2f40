"""The manual's table of what works, made by running every cell of it.

The slow test rewrites the table, and fails if that changed it.
"""

import re
import warnings
from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import interpreted
from tests.helpers import SERIAL, Beta, Uneven

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "combinations.md"
START = "| Term | Family | Time | Profile | Method | Result |\n|---|---|---|---|---|---|\n"


class Belts(ps.BasisTerm):
    def default_priors(self, scale, extent):
        return {"sigma": pm.HalfNormal.dist(scale)}

    def basis(self, lat, lon):
        return np.exp(-(((lat[:, None] - np.arange(-90, 91, 45)) / 45) ** 2))

    def coefficient_sd(self, parameters, xp):
        return parameters["sigma"]


def amounts(rng, link):
    return rng.gamma(rng.poisson(1.5 * np.exp(link / 2)), np.exp(link / 2))


# Each term with its options, and the further ones that give it time.
TERMS = {
    "`Needlet`": (ps.Needlet, {"levels": (0, 0)}, {"time": ps.AR1()}),
    "`GaussianNeedlet`": (ps.GaussianNeedlet, {"levels": (0, 0)}, {"time": ps.AR1()}),
    "`Matern`": (ps.Matern, {"kappa": 1.5}, {"along": ["time"]}),
    "`Axial`": (ps.Axial, {"priors": {"u": 0}}, {"trend": True}),
    "your kernel": (Uneven, {"neighbors": 6}, {"trend": True}),
    "your basis": (Belts, {}, {"trend": True}),
}
DRAWS = {
    "normal": lambda rng, link: rng.normal(link, 0.3),
    "lognormal": lambda rng, link: rng.lognormal(link, 0.3),
    "student_t": lambda rng, link: link + 0.3 * rng.standard_t(3, link.shape),
    "binomial": lambda rng, link: rng.binomial(1, 1 / (1 + np.exp(-link))),
    "poisson": lambda rng, link: rng.poisson(3 * np.exp(link)),
    "negative_binomial": lambda rng, link: rng.negative_binomial(2, 1 / (1 + np.exp(link))),
    "tweedie": amounts,
    "hurdle_gamma": amounts,
    "your family": lambda rng, link: rng.beta(6 * np.exp(link), 6),
}
PROFILES = {"none": None, "spline": ps.LatitudeSpline(), "local": ps.LocalVariance()}
METHODS = ["fit", "NUTS", "laplace", "fit_mle"]
AXES = [list(TERMS), list(DRAWS), ["no", "yes"], list(PROFILES), METHODS]
CELLS = list(product(*AXES))


def field_for(family, timed):
    lat, lon = np.array([-50.0, -15, 20, 55]), np.arange(6) * 60.0
    link = np.sin(lat[:, None] / 30) + np.cos(np.radians(lon)) / 2 + np.zeros((3, 1, 1))
    values = 1.0 * DRAWS[family](np.random.default_rng(0), link)
    field = ps.field(values, lat=lat, lon=lon, time=np.arange(3.0))
    return field if timed else field.isel(time=0, drop=True)


def fit_and_predict(term, family, time, profile, method):
    (kind, options, in_time), timed = TERMS[term], time == "yes"
    own = kind(**options, **(in_time if timed else {}), profile=PROFILES[profile])
    model = ps.Model(own, family=Beta() if family == "your family" else family)
    field, short = field_for(family, timed), {"draws": 3, "tune": 3, "chains": 1, "random_seed": 1}
    if method == "fit_mle":
        fit = model.fit_mle(field, progressbar=False)
    elif method == "laplace":
        fit = model.fit(field, method="laplace", draws=3, random_seed=1, **SERIAL)
    elif method == "fit":
        fit = model.fit(field, **short, **SERIAL)
        assert "n_evaluations" in fit.idata["sample_stats"]
    else:
        nuts = {"nuts_sampler": "pymc", "nuts": {"max_treedepth": 1, "early_max_treedepth": 1}}
        with interpreted():
            fit = model.fit(field, sampler="nuts", init="adapt_diag", **nuts, **short, **SERIAL)
    new = {"lat": [0, 40], "lon": [10, 200], "time": 1.5 if timed else None, "progressbar": False}
    assert np.isfinite(fit.predict_summary(**new)["quantiles"]).all()
    assert np.isfinite(fit.predict(**new, rng=1)).all()


def result(cell):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit_and_predict(*cell)
        except ValueError as error:
            message = re.sub(r"The \w+ family", "This family", str(error))
            assert re.search(r"\. (Use|Pass|Average|Give|Leave) ", message), (cell, message)
            return f"Refused: “{message}”"
    dense = any("will use the dense solver" in str(x.message) for x in caught)
    return "Works, with a warning that the solver is dense" if dense else "Works"


def table(results):
    """Merge the cells that have one result, along each axis in turn."""
    rows = {tuple((x,) for x in cell): text for cell, text in results.items()}
    for axis in 1, 4, 3, 2, 0:
        merged = defaultdict(tuple)
        for key, text in rows.items():
            merged[key[:axis], key[axis + 1 :], text] += key[axis]
        rows = {(*left, own, *right): text for (left, right, text), own in merged.items()}
    lines = []
    for key, text in rows.items():
        pairs = zip(key, AXES, strict=True)
        labels = ["any" if len(x) == len(every) else ", ".join(x) for x, every in pairs]
        lines.append(f"| {' | '.join([*labels, text])} |\n")
    return START + "".join(lines)


def published():
    """Read each cell's result back from the page."""
    results = {}
    for line in PAGE.read_text("utf-8").partition(START)[2].splitlines():
        *labels, text = line[2:-2].split(" | ")
        own = [
            every if x == "any" else x.split(", ") for x, every in zip(labels, AXES, strict=True)
        ]
        results |= dict.fromkeys(product(*own), text)
    return results


def test_the_page_has_every_cell_and_counts_with_a_local_variance_work():
    results = published()
    assert set(results) == set(CELLS)
    assert results["`Matern`", "poisson", "yes", "local", "fit"] == "Works"


@pytest.mark.parametrize("number", np.random.default_rng(0).permutation(len(CELLS))[:8])
def test_a_sample_of_the_cells_do_as_the_page_says(number):
    assert result(CELLS[number]) == published()[CELLS[number]]


@pytest.mark.slow
def test_the_table_is_what_running_every_cell_gives():
    before = PAGE.read_text("utf-8")
    after = before.partition(START)[0] + table({cell: result(cell) for cell in CELLS})
    PAGE.write_text(after, "utf-8")
    assert after == before, "The table has been rewritten. Look at the change, and commit it."

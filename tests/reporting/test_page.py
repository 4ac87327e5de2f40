import re
import shutil

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from playwright.sync_api import sync_playwright

import pymc_sphere as ps
from pymc_sphere._display import Table
from pymc_sphere.plots.fits import Mapped, predicted_maps
from pymc_sphere.reporting import describing, judging
from tests.helpers import made_up_fit, matern_by_definition, needlet_field

NAME, UNITS, COVARIATE = "<b>x</b>", '"><b>$\\m$</b>', "<b>height</b>"
SECTIONS = ["Summary", "Data", "Model", "Convergence", "Predictions", "Scores", "Checks"]


@pytest.fixture(scope="module")
def field():
    return needlet_field(120, 1).rename(NAME).rename(height=COVARIATE).assign_attrs(units=UNITS)


@pytest.fixture(scope="module")
def fit(field):
    return made_up_fit(
        ps.GaussianNeedlet((0, 0), mean_degree=0, covariates=COVARIATE), field[:80], 50
    )


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium") or shutil.which("google-chrome")) is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def test_the_page_in_a_browser(fit, field, browser, tmp_path):
    checks = ps.check(fit, discrepancies={"<b>mine</b>": np.max}, size=39, rng=1)
    comparison = pd.DataFrame({"<b>elpd</b>": [1.5]}, index=["<b>model</b>"])
    open_figures = plt.get_fignums()
    path = ps.report(
        fit, tmp_path / "a.html", held_out=field[80:], checks=checks, comparison=comparison, rng=1
    )
    assert plt.get_fignums() == open_figures

    page, requests, complaints = browser.new_page(offline=True), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert complaints == []
    assert not page.locator("pre", has_text="ps.GaussianNeedlet").first.is_visible()
    page.evaluate("document.querySelectorAll('details').forEach(x => x.open = true)")
    assert page.locator("h2").all_inner_texts() == [*SECTIONS[:4], "Effects", *SECTIONS[4:]]
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 300)") == [True] * 7

    assert page.title() == page.locator("h1").inner_text() == f"Report on {NAME}"
    assert page.locator("b").count() == 0
    for text in UNITS, f"beta[{COVARIATE}]", "<b>mine</b>", "<b>elpd</b>", "<b>model</b>":
        assert text in page.inner_text("main")

    # Chains of 50 draws are too short, and their made-up parameters do not fit.
    flagged = page.locator("#summary li.bad a").all_inner_texts()
    assert {"Convergence.", "Checks."} <= set(flagged)
    sites = {"lat": field.lat[80:], "lon": field.lon[80:]}
    mean = fit.predict_summary(**sites, covariates={COVARIATE: field[COVARIATE][80:]})["mean"]
    shown = page.locator("tr", has_text="mean absolute error").locator("td").inner_text()
    assert float(shown) == pytest.approx(float(abs(mean - field[80:]).mean()), rel=0.05)

    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    page.click("text=Checks.")
    assert page.locator("#checks").bounding_box()["y"] < 700


def test_a_failure_leaves_the_old_page_whole(fit, field, tmp_path, monkeypatch):
    (path := tmp_path / "report.html").write_text("old")
    with pytest.raises(ValueError, match="lacks the covariates"):
        ps.report(fit, path, held_out=field.drop_vars(COVARIATE))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    monkeypatch.delattr("pymc_sphere.reporting.page.score_field")
    with pytest.raises(FileNotFoundError, match="a folder that exists"):
        ps.report(fit, tmp_path / "absent" / "report.html", held_out=field)
    with pytest.raises(TypeError, match=r"checks must be what ps\.check returns"):
        ps.report(fit, path, checks=True)


def test_held_out_values_are_matched_to_the_fit(fit, field):
    times = needlet_field(40, 2, replicates=3).assign_attrs(units="m/s")
    times[0] = np.nan
    times["height"][-1] = np.nan
    fitted, rng = (
        made_up_fit(ps.Matern(covariates="height"), times[:, :30], 5),
        np.random.default_rng(1),
    )
    assert ps.score(fitted, times[:, 30:], pointwise=True)["pit"].count("site").values.tolist() == [
        0,
        9,
        9,
    ]
    with pytest.raises(ValueError, match="different units"):
        ps.score(fitted, times.assign_attrs(units="km/h"))
    with pytest.warns(UserWarning, match="were fitted"):
        ps.score(fitted, times)
    assert "unreliable" in judging.score_section(fitted, None, None, rng, False).finding
    with pytest.raises(ValueError, match="other data"):
        ps.report(fitted, "unused.html", checks=ps.check(fit, size=19, rng=1))


def test_a_leave_one_out_comparison_gets_a_verdict():
    columns = ["elpd", "elpd_diff", "dse", "weight", "high_k"]
    rows = [[-9, 0, 0, 1, 0], [-10, -1, 2, 0, 0], [-30, -21, 3, 0, 0]]
    verdict = judging._compared(pd.DataFrame(rows, ["t", "near", "far"], columns))[0]
    assert verdict.endswith("t predicts best, but cannot be told from near.")


def test_a_narrow_posterior_keeps_its_digits(field):
    beta = 101325.37 + np.array([-0.12, 0.12])[:, None, None] * np.ones((2, 5, 1))
    table = describing.model_section(made_up_fit(ps.Matern(), field, 5, beta=beta)).blocks[1]
    assert table.rows[0][1:4] == ["101,325.37", "0.13", "101,325.25 to 101,325.49"]


def test_tables_keep_the_digits_that_matter():
    frame = pd.DataFrame({"a": [101325.4, 1.2345e-9, np.nan], "b": [True, 3, "text"]})
    table = Table.of(frame, "")
    assert table.rows == [["0", "101,325", "yes"], ["1", "1.23e-09", "3"], ["2", "", "text"]]
    assert table.numeric == [False, True, False]


def test_a_users_term_is_not_described_as_one_of_the_packages(field):
    class Plain(ps.KernelTerm):
        def default_priors(self, scale, extent):
            return {"sigma": pm.HalfNormal.dist(scale), "alpha": pm.HalfNormal.dist(extent)}

        def evaluate(self, parameters, pairs, xp):
            return parameters["sigma"] ** 2 * xp.exp(-pairs.chord / parameters["alpha"])

    section = describing.model_section(Plain().fit_mle(field[:30], progressbar=False))
    assert section.blocks[0].endswith("The field is of the kind Plain.")
    assert "scale of the field" in str(section.blocks[1])
    assert "level to level" not in str(section.blocks[1])


def test_the_share_of_the_prior_is_krigings():
    priors = {"sigma": 2.0, "length_scale": 0.1, "tau": 0.5, "beta": 0.0}
    near = needlet_field(40, 1, lat=(0, 40), lon=(0, 40))
    fit = made_up_fit(ps.Matern(kappa=1.5, priors=priors), near, 2)
    mapped = Mapped.of(fit, [5, 20, 80], [10, 30], True)
    share = describing.prior_share(fit, mapped, predicted_maps(fit, mapped, None, False), False)
    old = {"lat": near.lat.values, "lon": near.lon.values}
    new = {"lat": np.repeat([5, 20, 80], 2), "lon": np.tile([10, 30], 3)}
    among, cross = (matern_by_definition(old, x, 1.5, 0.1) for x in (old, new))
    explained = np.sum(cross * np.linalg.solve(among + np.eye(40) / 16, cross), axis=0)
    np.testing.assert_allclose(share.values.ravel(), 1 - explained, atol=1e-6)


def test_notebook_displays_keep_users_text_as_text(fit, field, browser):
    model = ps.Matern(covariates=COVARIATE)
    results = [
        fit,
        model,
        model.fit_mle(field[:40], progressbar=False),
        ps.check(fit, discrepancies={"<b>mine</b>": np.max}, size=39, rng=1),
        ps.diagnose(fit),
        ps.cross_validate({NAME: model}, field[:40], folds=2, mle=True, rng=1, progressbar=False),
    ]
    page = browser.new_page(offline=True)
    for result in results:
        page.set_content(result._repr_html_())
        assert "<b>" in page.text_content("body")
        assert page.locator("b").count() == 0


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_a_new_groups_effect_does_not_count_as_a_lack_of_data(family, tmp_path):
    rng = np.random.default_rng(0)
    lat, lon = (x.ravel() for x in np.meshgrid(np.arange(20.0), np.arange(20.0)))
    boat = rng.integers(40, size=400)
    link = np.sin(lat / 4) + rng.normal(0, 1.5, 40)[boat] + rng.normal(0, 0.1, 400)
    values = link if family == "normal" else np.exp(link)
    field = ps.field(values, lat=lat, lon=lon, covariates={"boat": boat})
    term = ps.Matern(kappa=1.5, priors={"sigma": 1, "length_scale": 0.1})
    fit = ps.Model(term, family=family, formula="(1|boat)").fit_mle(field, progressbar=False)
    page = ps.report(fit, tmp_path / "a.html", rng=1).read_text("utf-8")
    share = re.search(r"In (\d+)% of its area it rests more on the prior", page)
    assert share is None or int(share[1]) < 10

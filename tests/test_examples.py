"""Each lesson is run as a notebook, and must show what its text says."""

import ast
import multiprocessing.process
import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import jupytext
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from scipy import stats

import pymc_sphere as ps

EXAMPLES = Path(__file__).parents[1] / "examples"
LESSONS = sorted(EXAMPLES.glob("[0-9]*.py"))


def notebook_of(path):
    notebook = nbformat.reads(jupytext.writes(jupytext.read(path), "ipynb"), as_version=4)
    nbformat.validate(notebook)
    return notebook


def cells(path, kind):
    return [cell.source for cell in notebook_of(path).cells if cell.cell_type == kind]


def run(path, *, full):
    """Run a lesson's cells, and return its variables.

    At full size, a cell must give a ConvergenceWarning if the text just before it names one, and
    must not otherwise. Nor may its arithmetic give a RuntimeWarning. The small size's chains are
    too short to converge.
    """
    variables, faults, announced = {"__name__": "__main__"}, [], False
    for number, cell in enumerate(notebook_of(path).cells, 1):
        if cell.cell_type != "code":
            announced = "ConvergenceWarning" in cell.source
            continue
        where = f"{path.name}, cell {number}"
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("error", category=UserWarning, module="__main__")
            warnings.filterwarnings("always", category=ps.ConvergenceWarning)
            warnings.filterwarnings("error" if full else "default", category=RuntimeWarning)
            exec(compile(cell.source, where, "exec"), variables)
        doubts = [str(x.message) for x in caught if x.category is ps.ConvergenceWarning]
        if full and bool(doubts) != announced:
            faults.append(f"{where}: {' '.join(doubts) or 'The announced warning never came.'}")
        for other in (x for x in caught if x.category is not ps.ConvergenceWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
        announced = False
    assert not faults, "\n".join(faults)
    return SimpleNamespace(**variables)


@pytest.fixture(params=["small", pytest.param("full", marks=pytest.mark.slow)])
def lesson(request, monkeypatch, tmp_path):
    """Run the lesson that the test is named after, and return its variables."""
    path, pictures = EXAMPLES / f"{request.node.originalname.removeprefix('test_')}.py", []

    def show():
        pictures.extend(plt.get_fignums())
        plt.close("all")

    def start(process):
        pytest.fail("Where processes are spawned, this one would run the whole lesson again.")

    plt.close("all")
    monkeypatch.setenv("PYMC_SPHERE_SMALL", "1" if request.param == "small" else "0")
    monkeypatch.setattr(plt, "show", show)
    monkeypatch.setattr(multiprocessing.process.BaseProcess, "start", start)
    monkeypatch.chdir(tmp_path)
    variables = run(path, full=request.param == "full")
    assert pictures
    assert not plt.get_fignums(), "A figure was never shown."
    assert not list(tmp_path.iterdir())
    return variables


def test_a_convergence_warning_must_be_announced_at_full_size(tmp_path):
    def written(text, code):
        path = tmp_path / "lesson.py"
        imports = "import warnings\nimport pymc_sphere as ps"
        path.write_text(f"# %% [markdown]\n# {text}\n\n# %%\n{imports}\n{code}\n")
        return path

    warns = "warnings.warn(ps.ConvergenceWarning('The chains are stuck.'))"
    run(written("Expect a `ConvergenceWarning`.", warns), full=True)
    run(written("All is well.", warns), full=False)
    with pytest.raises(AssertionError, match="cell 2: The chains are stuck"):
        run(written("All is well.", warns), full=True)
    with pytest.raises(AssertionError, match="never came"):
        run(written("Expect a `ConvergenceWarning`.", "pass"), full=True)


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_is_one_program_as_a_script_and_as_a_notebook(path):
    script = ast.parse(path.read_text(encoding="utf-8"))
    assert ast.dump(ast.parse("\n".join(cells(path, "code")))) == ast.dump(script)
    text = "\n".join(cells(path, "markdown"))
    assert text.startswith(f"# {LESSONS.index(path)}. ")
    assert {"The idea", "The mathematics", "Exercises"} <= set(re.findall("^## (.*)", text, re.M))
    assert f"({path.name})" in (EXAMPLES / "README.md").read_text(encoding="utf-8")
    assert f"test_{path.stem}" in globals()


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_uses_only_public_names(path):
    text = path.read_text(encoding="utf-8")
    assert not re.search(r"pymc_sphere\.|from pymc_sphere|\._[a-z]", text)
    for name, member in re.findall(r"\bps\.(\w+)(?:\.(\w+))?", text):
        assert name in ps.__all__
        assert not member or member in getattr(ps, name).__all__


def test_00_stations_to_a_map(lesson):
    assert lesson.field.size == lesson.STATIONS == lesson.truth.size - len(lesson.unseen)
    effect = lesson.fit.summary().loc["beta[usual]"]
    assert effect["mean"] > 3 * effect["sd"]
    assert lesson.errors["map"] < 0.5 * lesson.errors["usual"]
    assert lesson.coverage == pytest.approx(0.9, abs=0.07)
    np.testing.assert_allclose(lesson.again, lesson.maps["mean"], atol=1e-5)
    assert lesson.again.units == "m/s"
    assert not lesson.path.parent.exists()
    if lesson.SMALL:
        return
    assert effect["mean"] == pytest.approx(0.6, abs=0.1)
    assert lesson.checks.passed
    assert lesson.check.status == "failed"
    followed = {"ps": ps, "fit": lesson.rough}
    exec(lesson.check.advice, followed)
    assert ps.check(followed["better"], rng=1).checks["short_range"].status == "passed"


def test_01_needlets(lesson):
    np.testing.assert_allclose(lesson.squares.sum(axis=0)[lesson.degree <= 2**lesson.LAST], 1)
    assert lesson.energy == pytest.approx(4 * np.pi / 7)
    assert lesson.error < 1e-9
    assert lesson.spread[3] < 0.7 * lesson.spread[2]
    exercise = lesson.frame.analyze(np.sin(np.radians(lesson.sites["lat"])) ** 2, **lesson.sites)
    assert np.sum(exercise**2) == pytest.approx(4 * np.pi / 5 - 4 * np.pi / 9)


def test_02_heavy_tails(lesson):
    tail = 2 * stats.t.sf(lesson.x, lesson.NU)
    assert np.all(np.abs(lesson.mixture - tail) < 4 * np.sqrt(tail / lesson.V.size))
    # The Gaussian estimate's standard error is at most 2.2% of the variance. The t's has none.
    for covariance in lesson.covariances.values():
        np.testing.assert_allclose(covariance, lesson.theory, atol=0.15 * lesson.theory[0])
    ratio = lesson.beyond["Student t"] / lesson.beyond["Gaussian"].clip(2 * stats.norm.sf(4))
    assert ratio[1] < 1
    assert ratio[4] > 5


def test_03_fitting_needlets(lesson):
    assert lesson.explained > 0.4
    assert lesson.coverage == pytest.approx(0.9, abs=0.06)
    assert lesson.fit.summary().loc["tau", "mean"] > 1
    sd, gap = lesson.maps["sd"].to_numpy().ravel(), lesson.cells["gap"].to_numpy()
    assert sd[gap].mean() > 1.2 * sd[~gap].mean()


def test_04_convergence(lesson):
    assert lesson.SMALL or lesson.fits["Collapsed"].converged
    slow, fast = (fit.summary() for fit in lesson.fits.values())
    eta = slow.index.str.startswith("eta")
    assert fast["ess_bulk"][eta].min() > 10 * slow["ess_bulk"][eta].min()
    assert slow["r_hat"][eta].max() > 1.1 > fast["r_hat"].max()
    assert slow.loc["tau", "ess_bulk"] > 5 * slow["ess_bulk"][eta].min()
    assert np.all(np.abs(fast["mean"][eta] - lesson.ETA) < 4 * fast["sd"][eta])
    assert lesson.sweeps > 5


def test_05_comparing_models(lesson):
    crps = lesson.simulated.scores["crps"]
    assert (crps.sel(range="long") > crps.sel(range="short")).all()
    assert crps.sel(range="long").idxmax("model") == "Matérn"
    assert (lesson.real.scores["coverage"].sel(interval=0.9, range="long") > 0.7).all()
    # The small size's 70 training sites are too far apart to see the winds' fine detail.
    assert lesson.SMALL or lesson.real.best == "Matérn"


def test_06_isotropy_sphere(lesson):
    rates = lesson.rejected.stack()
    # Four or more of eight runs has a chance of 0.0004 at a rate of 5%.
    assert rates["t", "tracy-widom"] >= 0.5 > rates.drop(("t", "tracy-widom")).max()
    assert lesson.result.statistic > lesson.result.null_distribution.max()
    assert "profile=ps.LocalVariance()" in lesson.single.remedies.values()
    failed = lesson.status.loc[["roughness_by_place", "tails", "directional_variogram"]] == "failed"
    assert failed.to_numpy().tolist() == [[True, False], [True, False], [False, False]]


def test_07_isotropy_plane(lesson):
    assert lesson.rejected.loc["isotropic"].max() < 0.35
    assert lesson.rejected.loc["stretched"].min() > 0.6
    # The lags (1, 1) and (-1, 1) lie along and across the stretch.
    exact = 1 - np.exp(-np.sqrt(2) / np.array([4, 2]))
    np.testing.assert_allclose(lesson.result.estimate[2:], exact, rtol=0.25)
    assert 0.1 < lesson.share < 0.25


def test_08_axial_fields(lesson):
    order = np.arange(len(lesson.correlation)) // 4
    assert lesson.correlation[order[:, None] != order].max() < 4 / np.sqrt(lesson.REPLICATES)
    assert lesson.peak == -30
    assert (lesson.plain.mean("time") < lesson.corrected.mean("time") - 0.3).all()
    recovered = lesson.recovered.loc[["p", "u", "tau"]]
    np.testing.assert_allclose(recovered["estimate"], recovered["truth"], rtol=0.2)


def test_09_predictive_checks(lesson):
    failed = lesson.status == "failed"
    assert failed.loc["variance_by_latitude"].tolist() == [True, False, False]
    assert failed.loc["tails"].tolist() == [True, True, False]
    if not lesson.SMALL:
        assert failed.loc["short_range"].tolist() == [True, False, False]
        assert "ps.Matern" in lesson.first.checks["short_range"].advice
        assert "ps.LocalVariance" in lesson.second.checks["roughness_by_place"].advice
        assert lesson.third.passed


def test_10_counts(lesson):
    assert lesson.errors["Posterior mean"] < 0.5 * lesson.errors["Each site alone"]
    # The sites' errors come from a few shared harmonics, so this is a rough rate.
    assert lesson.coverage > 0.6
    assert np.corrcoef(*lesson.surfaces.values())[0, 1] > 0.7


def test_11_ionosphere(lesson):
    assert np.corrcoef(lesson.small.values.ravel(), lesson.eddies[0])[0, 1] > 0.9
    assert 67 < lesson.lat[lesson.g.mean(axis=(0, 1)).argmax()] < 78
    assert (lesson.percentiles.loc[0.5] > lesson.smooth).all()
    gaussian, heavy = lesson.percentiles.loc[0.99] - lesson.percentiles.loc[0.5]
    assert heavy > gaussian


def test_12_your_own_term(lesson):
    assert lesson.comparison.best == "sum"
    assert lesson.spread["mean + needlet + cauchy"] < lesson.spread["cauchy"]
    assert "is of the kind Cauchy" in lesson.page


def test_13_time(lesson):
    seen, missing, ahead, far = lesson.spread.values()
    assert seen < missing < ahead < far
    assert lesson.SMALL or lesson.comparison.best == "memory"


def test_14_families(lesson):
    assert lesson.sure.mean() > 0.5
    assert lesson.right > 0.9
    assert lesson.errors["student_t"] < 0.5 * lesson.errors["normal"]
    assert {0, 1, 2} <= set(lesson.outliers.index)


def test_15_your_own_family(lesson):
    (beta,) = (
        node
        for node in ast.parse((EXAMPLES / "15_your_own_family.py").read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert beta.end_lineno - beta.lineno < 29
    precision = lesson.fit.summary().loc["precision"]
    assert abs(precision["mean"] - 15) < 3 * precision["sd"]
    assert lesson.error < (0.08 if lesson.SMALL else 0.04)
    assert 0 < lesson.lowest.min() < 0.01
    assert lesson.comparison.index[0][-1] == "beta"
    assert lesson.checks.checks["tails"].status != "skipped"
    assert "The data follow the family Beta" in lesson.page
    assert lesson.again.summary().equals(lesson.fit.summary())


def test_16_a_survey(lesson):
    summary = lesson.fit.summary()
    for name, truth in ("power", 1.5), ("dispersion", 3):
        assert abs(summary.loc[name, "mean"] - truth) < 3 * summary.loc[name, "sd"]
    assert lesson.best == pytest.approx(80, abs=12)
    np.testing.assert_array_equal(np.isnan(lesson.expected), np.isnan(lesson.depth))
    assert 0 < lesson.chance.min() < 0.5 < lesson.chance.max() < 1
    index = lesson.index
    assert (abs(index["50%"] - index["truth"]) < 0.75 * (index["97.5%"] - index["2.5%"])).all()


def test_17_a_global_mean(lesson):
    table, bias = lesson.table, lesson.bias
    assert table.loc["model", "error"] < table.loc["plain average", "error"]
    # The root mean square of so many standard normals has about this error.
    assert table.loc["model", "over its sd"] == pytest.approx(1, abs=3 / (2 * lesson.MONTHS) ** 0.5)
    north, south = lesson.halves.std(["chain", "draw"]).mean("time")
    assert south > north
    assert bias["mean"] == pytest.approx(1, abs=3 * bias["sd"])
    assert abs(lesson.better.mean() - lesson.truth[0]) < 3 * lesson.better.std()

"""One self-contained HTML page about a fit."""

from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere import __version__
from pymc_sphere._display import template
from pymc_sphere._files import check_writable, replacing
from pymc_sphere._progress import working
from pymc_sphere.data.convention import as_field
from pymc_sphere.diagnostics.checks import check
from pymc_sphere.diagnostics.comparison import CrossValidation
from pymc_sphere.diagnostics.fit_scores import score_field
from pymc_sphere.diagnostics.predictive.result import CheckResult
from pymc_sphere.fits.description import field_name
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.reporting import describing, judging


def _require(value: Any, kinds: Any, name: str, origin: str) -> None:
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be what {origin} returns; got {type(value).__name__}.")


def report(
    fit: Fit | MLEFit,
    path: str | PathLike[str],
    *,
    held_out: xr.DataArray | None = None,
    comparison: CrossValidation | pd.DataFrame | None = None,
    checks: CheckResult | None = None,
    title: str | None = None,
    coastlines: bool = True,
    rng: Any = None,
    progressbar: bool = True,
) -> Path:
    """Write one HTML page about a fit, which needs no other file and no network.

    It opens with a summary in plain words. Then come the data, the model, convergence, maps of the
    predictions, scores, and posterior predictive checks.

    Parameters
    ----------
    fit : Fit or MLEFit
        The fitted model.
    path : str or path
        The file to write. It appears whole or not at all.
    held_out : xarray.DataArray, optional
        A field at other sites or times to score the predictions on. By default each observation
        is scored from all the others.
    comparison : optional
        What `cross_validate` or `compare` returned, to show with the scores.
    checks : optional
        What `check` returned. The default is to run ``check(fit)``.
    title : str, optional
        The page's title. The default names the field.
    coastlines : bool, default True
        Whether the maps show the Earth's coasts, lakes and borders.
    rng : int or numpy.random.Generator, optional
        Makes the scores and the checks repeatable.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pymc_sphere as ps
    >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(ps.data.winds()[0, 2::4, ::8])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ps.report(fit, pathlib.Path(folder, "report.html"), rng=1).name
    'report.html'
    """
    _require(fit, Fit | MLEFit, "fit", "model.fit, model.fit_mle or ps.load")
    _require(checks, CheckResult | None, "checks", "ps.check")
    origin = "ps.cross_validate or ps.compare"
    _require(comparison, CrossValidation | pd.DataFrame | None, "comparison", origin)
    if checks is not None:
        checked, used = checks.idata["observed_data"]["y"].to_numpy(), fit.state.data.values
        if not np.array_equal(checked.ravel(), used[~np.isnan(used)]):
            raise ValueError("checks was made from other data than the fit's. Pass ps.check(fit).")
    held_out = None if held_out is None else as_field(held_out, fit.state.model.covariates)
    title = f"Report on {field_name(fit.field)}" if title is None else str(title)
    scoring, checking = np.random.default_rng(rng).spawn(2)
    check_writable(path)
    with plt.ioff():
        scores = None
        if held_out is not None:
            scores = score_field(fit, held_out, judging.wanted_of(fit), "held_out", progressbar)[0]
        with working("Diagnosing the fit", progressbar):
            sections = [
                describing.data_section(fit, coastlines),
                describing.model_section(fit),
                judging.convergence_section(fit),
            ]
        sections += [
            *describing.effect_sections(fit),
            describing.prediction_section(fit, coastlines, progressbar),
            *describing.outlier_sections(fit, coastlines),
            judging.score_section(fit, scores, comparison, scoring, progressbar),
            judging.check_section(checks or check(fit, rng=checking, progressbar=progressbar)),
        ]
    page = template("reporting/page.html").render(
        title=title, sections=sections, version=__version__
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return Path(path).expanduser()

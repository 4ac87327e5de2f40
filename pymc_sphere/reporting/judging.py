"""The sections that judge a fit: its convergence, its scores and its predictive checks."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere._display import Block, Folded, Table, cell
from pymc_sphere.diagnostics.comparison import CrossValidation
from pymc_sphere.diagnostics.errors import Wanted
from pymc_sphere.diagnostics.loo import left_out_draws, unreliable
from pymc_sphere.diagnostics.mixing import diagnose, diagnosis_table
from pymc_sphere.diagnostics.predictive.result import CheckResult, checks_table, failures, findings
from pymc_sphere.diagnostics.scores import score
from pymc_sphere.fits.convergence import without_constants
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.plots.checks import plot_checks
from pymc_sphere.plots.convergence import plot_convergence
from pymc_sphere.plots.scores import plot_cross_validation, plot_pit
from pymc_sphere.reporting.blocks import Picture, Section
from pymc_sphere.reporting.describing import with_units

_LEFT_OUT_DRAWS = 500


def convergence_section(fit: Fit | MLEFit) -> Section:
    """Diagnose the chains."""
    if isinstance(fit, MLEFit):
        finding = f"The search for the maximum {'settled' if fit.converged else 'did not settle'}."
        text = f"{finding} The log-likelihood there is {fit.log_likelihood:,.2f}."
        return Section("Convergence", finding, [text], "good" if fit.converged else "bad")
    diagnosis = diagnose(fit)
    chains, draws = map(len, fit.state.samples.values())
    detail: list[Block | Picture] = [diagnosis_table(diagnosis)]
    if quality := fit.state.quality:
        finding = f"The Laplace method made {draws:,} independent draws; {quality.verdict}"
        shown: list[Block | Picture] = [
            f"{finding} {quality}",
            Folded("Each parameter's Monte Carlo error", detail),
        ]
        return Section("Convergence", finding, shown, "good" if fit.converged else "bad")
    if len(without_constants(fit.summary())):
        caption = (
            "The parameters that mix worst. The traces should overlap, no chain's ranks stray far "
            "from the others', and the bulk (blue) and tail (orange) ESS grow with the draws."
        )
        detail.append(Picture.of(plot_convergence(fit), caption))
    blocks: list[Block | Picture] = [
        f"{chains} chains of {draws:,} draws. {diagnosis.verdict}",
        Folded("Each parameter's diagnostics, and the traces", detail),
    ]
    # Later problems mostly repeat the first one's remedy.
    finding = " ".join(["Not converged.", *diagnosis.problems[:1]])
    if diagnosis.converged:
        return Section("Convergence", diagnosis.verdict, blocks, "good")
    return Section("Convergence", finding, blocks, "bad")


def wanted_of(fit: Fit | MLEFit) -> Wanted:
    """Return the levels that the page shows."""
    return Wanted((0.05, 0.95), (0.5, 0.9), [0] * fit.state.model.source.has_zeros)


def _compared(comparison: CrossValidation | pd.DataFrame) -> tuple[str, list[Table | Picture]]:
    """Return a comparison's verdict, and what shows it."""
    if isinstance(comparison, CrossValidation):
        caption = "Cross-validation: each model's CRPS, and its difference from the best."
        picture = Picture.of(plot_cross_validation(comparison).figure, caption)
        return comparison.verdict, [Table.of(comparison.compare(), caption), picture]
    columns = ["elpd", "elpd_diff", "dse", "weight", "high_k"]
    if len(comparison) < 2 or not set(columns) <= set(comparison):
        return "", [Table.of(comparison, "The models compared.")]
    table = comparison[columns].sort_values("elpd", ascending=False)
    close = table.index[1:][(table["elpd_diff"].abs() < 2 * table["dse"])[1:]]
    verdict = f"Leaving out one observation at a time, {table.index[0]} predicts best"
    verdict += f", but cannot be told from {', '.join(map(str, close))}." if len(close) else "."
    verdict += " Some Pareto k are too high to rely on this." if table["high_k"].any() else ""
    caption = (
        "A higher elpd, the expected log predictive density, is better. elpd_diff is the distance "
        "from the best, and dse its standard error. high_k counts the unreliable observations."
    )
    return verdict, [Table.of(table, caption)]


def score_section(
    fit: Fit | MLEFit,
    held_out: xr.Dataset | None,
    comparison: CrossValidation | pd.DataFrame | None,
    rng: np.random.Generator,
    show: bool,
) -> Section:
    """Summarise held-out scores, or else score each observation from all the others."""
    pointwise, doubt = held_out, ""
    if pointwise is None:
        draws, observed, high = left_out_draws(fit, _LEFT_OUT_DRAWS, rng, show)
        pointwise = score(draws, observed, thresholds=wanted_of(fit).thresholds, pointwise=True)
        doubt = unreliable("this model", high, len(observed)) if high else ""
    count, scores = int(pointwise["pit"].count()), pointwise.mean(pointwise["pit"].dims)
    what = "held-out values" if held_out is not None else "observations, each from all the others"
    rows = {
        "mean absolute error": scores["mae"],
        "mean squared error": scores["mspe"],
        "CRPS": scores["crps"],
    }
    if "log_score" in scores:
        rows["log score"] = scores["log_score"]
    source = fit.state.model.source
    if "brier" in scores:
        kind = "count" if source.discrete else "value"
        rows[f"Brier score, for a {kind} above zero"] = scores["brier"][0]
    for p in scores["quantile"].to_numpy():
        rows[f"score of the {p:.0%} quantile"] = scores["quantile_score"].sel(quantile=p)
    for p in scores["interval"].to_numpy():
        for name in "coverage", "length":
            rows[f"{name} of the {p:.0%} interval"] = scores[name].sel(interval=p)
    table = pd.DataFrame({"value": {name: float(value) for name, value in rows.items()}})

    covered = float(scores["coverage"].sel(interval=0.9))
    if counts := bool(source.atoms):
        # An interval that ends at a count, a zero or a limit holds more than its share, even under
        # the right model.
        covered = float(np.sum(np.abs(pointwise["pit"] - 0.5) <= 0.45) / count)
    finding = (
        f"Predicting {count:,} {what}, the model misses by {with_units(scores['mae'], fit.field)} "
        f"on average, and its 90% intervals hold {covered:.0%} of them"
        f"{', with ties at their ends broken at random' * counts}."
    )
    # Three binomial standard errors, but never a gap too small to matter.
    off = abs(covered - 0.9) > max(3 * 0.3 / np.sqrt(count), 0.03)
    if off:
        finding += f" They are too {'narrow' if covered < 0.9 else 'wide'}."
    pit = (
        "Where each value fell within its prediction. The bars should be level: a U shape means "
        "too much confidence, and a hump too little."
    )
    blocks: list[Block | Picture] = [
        f"{finding} {doubt}".strip(),
        Table.of(table.rename_axis("score"), "Apart from coverage, smaller is better."),
        Picture.of(plot_pit(pointwise).figure, pit),
    ]
    finding += " These figures are unreliable: see below." if doubt else ""
    if comparison is not None:
        verdict, shown = _compared(comparison)
        blocks += [*filter(None, [verdict]), *shown]
        finding = f"{finding} {verdict}".strip()
    return Section("Scores", finding, blocks, "bad" if off or doubt else "plain")


def check_section(result: CheckResult) -> Section:
    """Lay out the posterior predictive checks."""
    finding = result.verdict
    if failed := failures(result):
        finding += f' The clearest misfit is in "{failed[0].title}". {failed[0].verdict}'
    run = [name for name, check in result.checks.items() if check.status != "skipped"]
    caption = "The data against the simulations, with each check's own p-value."
    blocks: list[Block | Picture] = [
        f"{result.verdict} Each check compares a feature of the data with that of "
        f"{cell(result.size)} new data sets from the fitted model.",
        *findings(result),
        Folded(
            "Every check",
            [checks_table(result), Picture.of(plot_checks(result, checks=run), caption)],
        ),
    ]
    serious = any(set(check.harms) - {"simulations"} for check in failed)
    return Section(
        "Checks", finding, blocks, "good" if result.passed else "bad" if serious else "plain"
    )

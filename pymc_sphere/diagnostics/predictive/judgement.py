"""From measured discrepancies to p-values, envelopes and verdicts."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pymc_sphere._display import cell, listed
from pymc_sphere.diagnostics.predictive.advice import Adviser
from pymc_sphere.diagnostics.predictive.catalogue import title_of
from pymc_sphere.diagnostics.predictive.discrepancy import USES, Discrepancy
from pymc_sphere.diagnostics.predictive.envelope import Envelope, adjusted_pvalues
from pymc_sphere.diagnostics.predictive.result import Check
from pymc_sphere.sphere.sites import Array


@dataclass(frozen=True, eq=False)
class Measured:
    """A discrepancy's values, each with shape (set, entry)."""

    discrepancy: Discrepancy
    observed: Array
    replicated: Array
    alternative: Array | None

    def scaled(self, values: Array) -> Array:
        """Put values on the scale where they are compared."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(values) if self.discrepancy.log else values

    def fault(self) -> str | None:
        """Say why the values cannot be compared, if they cannot."""
        groups = {
            "the data": self.observed,
            "some simulations": self.replicated,
            "some of the alternative's simulations": self.alternative,
        }
        for label, values in groups.items():
            if values is not None and not np.isfinite(self.scaled(values)).all():
                cause = ", as when a field does not vary" if self.discrepancy.log else ""
                return f"It has no finite value for {label}{cause}."
        return None

    def against(self, simulations: Array) -> Envelope:
        """Compare the data with simulations."""
        return Envelope(self.scaled(np.vstack([self.observed, simulations])))

    def band(self, envelope: Envelope, alpha: float, prefix: str) -> dict[str, tuple]:
        """Return an envelope's curves, on the discrepancy's own scale."""
        curves = np.array([envelope.centre, *envelope.bounds(alpha)])
        curves = np.exp(curves) if self.discrepancy.log else curves
        names = "median", "lower", "upper"
        return {prefix + name: ("entry", curve) for name, curve in zip(names, curves, strict=True)}


def judge(
    outcomes: dict[str, Measured | str], alpha: float, adviser: Adviser | None = None
) -> tuple[dict[str, Check], float, float]:
    """Return the checks, their joint p-value and their joint power. A string is a skip's reason."""
    checks, usable = {}, {}
    for name, outcome in outcomes.items():
        reason = outcome if isinstance(outcome, str) else outcome.fault()
        checks[name] = Check(title=title_of(name), status="skipped", verdict=reason or "")
        if reason is None and isinstance(outcome, Measured):
            usable[name] = outcome
    if not usable:
        raise ValueError(
            "No check could be made, since the data or the simulations do not vary about their "
            "mean. Use fewer terms in the mean, or simulations that vary."
        )
    envelopes = [measured.against(measured.replicated) for measured in usable.values()]
    adjusted, rivals = adjusted_pvalues(envelopes), []
    for (name, measured), envelope, joint in zip(usable.items(), envelopes, adjusted, strict=True):
        check = _judged(checks[name].title, measured, envelope, float(joint), alpha, adviser)
        if measured.alternative is not None:
            rivals.append(envelope.statistic(measured.scaled(measured.alternative)))
            rival = measured.against(measured.alternative)
            curves = {"alternative": (("draw", "entry"), measured.alternative)}
            assert check.curves is not None
            check = replace(
                check,
                power=float(np.mean(envelope.pvalue(rivals[-1]) <= alpha)),
                alternative_pvalue=float(rival.pvalue(rival.statistics[:1])[0]),
                curves=check.curves.assign(curves | measured.band(rival, alpha, "alternative_")),
            )
        checks[name] = check
    power = np.nan
    if rivals:
        power = float(np.mean(adjusted_pvalues(envelopes, rivals).min(axis=0) <= alpha))
    return checks, float(adjusted.min()), power


def _harm(discrepancy: Discrepancy, curves: xr.Dataset) -> tuple[tuple[str, ...], str]:
    """Return the uses of the fit that a misfit harms, and a sentence on them."""
    observed, median = curves["observed"].to_numpy(), curves["median"].to_numpy()
    outside = (observed <= curves["lower"].to_numpy()) | (observed >= curves["upper"].to_numpy())
    sizes = np.exp(np.abs(np.log(observed / median))) if discrepancy.log else abs(observed - median)
    if not discrepancy.harms:
        return (), ""
    if sizes.max(where=outside, initial=0) < discrepancy.slight:
        return (), "That is too slight to harm maps, intervals or simulations, so change nothing."
    spared = " or ".join(use for use in USES if use not in discrepancy.harms)
    return discrepancy.harms, f"That harms {listed(discrepancy.harms)}" + (
        f", but hardly {spared}." if spared else "."
    )


def _judged(
    title: str,
    measured: Measured,
    envelope: Envelope,
    adjusted: float,
    alpha: float,
    adviser: Adviser | None,
) -> Check:
    discrepancy, pvalue = measured.discrepancy, float(envelope.pvalue(envelope.statistics[:1])[0])
    curves = xr.Dataset(
        {
            "observed": ("entry", measured.observed[0]),
            "replicated": (("draw", "entry"), measured.replicated),
            **measured.band(envelope, alpha, ""),
        },
        {"entry": np.asarray(discrepancy.labels)},
        {
            "axis": discrepancy.axis,
            "quantity": discrepancy.quantity,
            "scale": "log" if discrepancy.log else "linear",
        },
    )
    check = Check(
        title=title,
        status="passed",
        verdict="The data look like the simulations.",
        pvalue=pvalue,
        adjusted_pvalue=adjusted,
        curves=curves,
    )
    if pvalue > alpha:
        return check
    deviations = envelope.deviations(measured.scaled(measured.observed[0]))
    high = deviations[worst := int(np.abs(deviations).argmax())] > 0
    own, lower, upper = (cell(float(curves[x][worst])) for x in ("observed", "lower", "upper"))
    misfit = (discrepancy.high if high else discrepancy.low).format(discrepancy.places[worst])
    misfit += f" {discrepancy.quantity}: {own} in the data, and {lower} to {upper} in simulations."
    if adjusted > alpha:
        verdict = f"Among this many checks, it may be chance. {misfit}"
        return replace(check, status="doubtful", verdict=verdict)
    harms, harm = _harm(discrepancy, curves)
    remedy = code = ""
    if adviser is not None and harms:
        remedy, code = adviser(discrepancy.if_high if high else discrepancy.if_low)
    verdict = " ".join(filter(None, [misfit, harm, remedy]))
    return replace(check, status="failed", verdict=verdict, harms=harms, advice=code)

"""From measured discrepancies to p-values, envelopes and verdicts."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pymc_sphere.diagnostics.predictive.catalogue import OPTIONAL, TITLES
from pymc_sphere.diagnostics.predictive.discrepancy import Discrepancy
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
    outcomes: dict[str, Measured | str], alpha: float
) -> tuple[dict[str, Check], float, float]:
    """Return the checks, their joint p-value and their joint power. A string is a skip's reason."""
    checks, usable = {}, {}
    for name, outcome in outcomes.items():
        reason = outcome if isinstance(outcome, str) else outcome.fault()
        checks[name] = Check(
            title=(TITLES | OPTIONAL).get(name, name), status="skipped", verdict=reason or ""
        )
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
        check = _judged(checks[name].title, measured, envelope, float(joint), alpha)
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


def _judged(
    title: str, measured: Measured, envelope: Envelope, adjusted: float, alpha: float
) -> Check:
    discrepancy, pvalue = measured.discrepancy, float(envelope.pvalue(envelope.statistics[:1])[0])
    deviations = envelope.deviations(measured.scaled(measured.observed[0]))
    worst = int(np.abs(deviations).argmax())
    wording = discrepancy.high if deviations[worst] > 0 else discrepancy.low
    status, verdict = "failed", wording.format(discrepancy.places[worst])
    if pvalue > alpha:
        status, verdict = "passed", "The data look like the simulations."
    elif adjusted > alpha:
        status, verdict = "doubtful", f"Among this many checks, it may be chance. {verdict}"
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
    return Check(
        title=title,
        status=status,
        verdict=verdict,
        pvalue=pvalue,
        adjusted_pvalue=adjusted,
        curves=curves,
    )

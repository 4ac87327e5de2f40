"""The result of a cross-validation: scores by model and range, and paired differences."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from math import comb
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from pymc_sphere import _checks
from pymc_sphere._display import Block, Displayed, Table, listed
from pymc_sphere.data.messages import listing
from pymc_sphere.diagnostics.splits import Labels, compact_groups
from pymc_sphere.sphere.sites import Array, Sites

if TYPE_CHECKING:
    from pymc_sphere.models.model import Declarable

_LOSSES = ("crps", "mae", "mspe", "log_score", "brier")
_SITES_A_REGION, _FEWEST_REGIONS = 10, 3
_FALSE_ALARMS = 0.05


def regions(sites: Sites, most: int) -> Labels:
    """Group held-out sites into the regions that a standard error takes to be independent."""
    vectors, place = sites.distinct()
    return compact_groups(vectors, min(most, len(vectors) // _SITES_A_REGION))[place]


def clustered_error(values: Array, region: Labels) -> float:
    """Return the standard error of the mean, by leaving out one region at a time."""
    counts, sums = np.bincount(region), np.bincount(region, values)
    if len(counts) < _FEWEST_REGIONS:
        return np.nan
    without = (sums.sum() - sums) / (counts.sum() - counts)
    return float(np.sqrt((len(counts) - 1) * without.var()))


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Displayed):
    """How well each model predicted held-out sites. `cross_validate` returns one.

    Attributes
    ----------
    models : dict
        The models under the keys they were given, with their automatic options settled.
    pointwise : xarray.Dataset
        The variables of ``ps.score(..., pointwise=True)``, along `model` and `point`. A point is
        one held-out value in one split. Its coordinates are `split`, `range`, `region`, `site`
        (the position in the flattened field), `lat`, `lon`, `time` if there are replicates,
        `observed`, and `distance` to the nearest training site in degrees.
    fits : pandas.DataFrame
        For each model and split, the smallest bulk `ess` and the largest `r_hat` if it was sampled,
        whether the fit was `adequate` for scoring, and its `method`.

    Examples
    --------
    See `cross_validate`.
    """

    models: Mapping[Hashable, "Declarable"]
    pointwise: xr.Dataset
    fits: pd.DataFrame

    def _blocks(self) -> list[Block]:
        table, scores = self.compare(), self.scores
        widest = scores["coverage"].isel(interval=int(np.argmax(scores["interval"].values)))
        shown = table[["crps", "difference", "se"] if len(self.models) > 1 else ["crps"]].assign(
            mae=scores["mae"].transpose("range", "model").to_series(),
            mspe=scores["mspe"].transpose("range", "model").to_series(),
        )
        if "brier" in scores:
            shown = shown.assign(**{x: self.compare(x)[x] for x in _LOSSES[3:] if x in scores})
        covered = widest.transpose("range", "model").to_series().map("{:.0%}".format)
        shown[f"in {100 * widest['interval'].item():g}% interval"] = covered
        opening = (
            f"Cross-validation on {len(self.fits) // len(self.models)} split(s), with "
            f"{self.pointwise.sizes['point']:,} held-out values."
        )
        caption = "Smaller scores are better."
        if len(self.models) > 1:
            caption += " The difference is from the best CRPS, and se is its standard error."
        # Scores that differ in the third digit keep it, also where it is 0.
        shown = shown.map(
            lambda x: f"{x:#.3g}".rstrip(".") if isinstance(x, float) and 0 < x < 100 else x
        )
        return [opening, Table.of(shown, caption), *self.verdict.splitlines()]

    @property
    def scores(self) -> xr.Dataset:
        """The variables of `ps.score`, along `model` and `range`."""
        scores = self.pointwise.drop_vars("pit").groupby("range").mean()
        return scores.sel(range=self._ranges).transpose("model", "range", ...)

    @property
    def best(self) -> Hashable:
        """The key of the model with the least CRPS over all the held-out values."""
        return list(self.models)[np.argmin(self.pointwise["crps"].mean("point").values)]

    @property
    def verdict(self) -> str:
        """A sentence for each range on which model predicts best, and any doubt about the fits."""
        table, lines = self.compare(), []
        for name in self._ranges if len(self.models) > 1 else ():
            rows = table.loc[name]
            best, others = rows.index[0], rows.iloc[1:]
            beaten, close = (
                listed(list(others.index[others["clear"] == is_])) for is_ in (True, False)
            )
            if others["se"].isna().all():
                words = f"{best} has the least CRPS, but the sites are too few to judge by"
            elif not close:
                words = f"{best} predicts best, clearly better than {beaten}"
            else:
                words = f"{best} has the least CRPS, but cannot be told from {close}"
                words += f"; it is clearly better than {beaten}" if beaten else ""
            where = f"At {name} range" if name in ("short", "long") else f"At {name} test sites"
            where = {"future": "In forecasts", "unseen": "At unseen times"}.get(name, where)
            lines.append(f"{where}, {words}.")
        return "\n".join([*lines, doubt_about(self.fits)]).strip()

    def compare(self, score: str = "crps") -> pd.DataFrame:
        """Rank the models at each range, with standard errors for their distance from the best.

        Differences are paired, value by value. Neighbouring sites are not independent, and splits
        can share sites. So the held-out sites are grouped into up to 20 compact regions, and the
        error is a jackknife over those. It is too small if prediction errors are correlated across
        regions, as they can be at long range. Where times are held out, blocks of time take the
        regions' place. It leaves out what is common to all of them, such as
        the error in parameters that every split learns from much the same data.

        Parameters
        ----------
        score : {"crps", "mae", "mspe", "log_score", "brier"}, default "crps"
            The score to rank by. The Brier score is averaged over its thresholds. Models of counts
            cannot be compared with others by the log score.

        Returns
        -------
        pandas.DataFrame
            For each range and model, best first: the score; its `difference` from the best, with
            the standard error `se`; the `margin` of a 95% t interval, widened by Bonferroni's rule
            for the number of pairs of models; and whether the difference is `clear` of that margin.
            With fewer than 30 distinct sites there is no error, and nothing is clear.

        Examples
        --------
        See `cross_validate`.
        """
        losses = self.pointwise[
            _checks.choice(score, "score", [x for x in _LOSSES if x in self.pointwise])
        ]
        losses = losses.mean("threshold") if "threshold" in losses.dims else losses
        level = 1 - _FALSE_ALARMS / 2 / max(comb(len(self.models), 2), 1)
        rows = {}
        for name in self._ranges:
            part = losses.isel(point=losses["range"].values == name)
            values, region = part.values, part["region"].values
            order = np.argsort(values.mean(axis=1), kind="stable")
            for k in order:
                excess = values[k] - values[order[0]]
                error = clustered_error(excess, region)
                margin = stdtrit(region.max(), level) * error
                row = values[k].mean(), excess.mean(), error, margin
                rows[name, str(part["model"].values[k])] = row
        index = pd.MultiIndex.from_tuples(rows, names=["range", "model"])
        table = pd.DataFrame(list(rows.values()), index, [score, "difference", "se", "margin"])
        return table.assign(clear=table["difference"] > table["margin"])

    @property
    def _ranges(self) -> list[str]:
        names = np.unique(self.pointwise["range"].values).tolist()
        return sorted(names, key=lambda name: name != "short")


def doubt_about(fits: pd.DataFrame) -> str:
    """Sum up the fits that were not adequate, or return nothing."""
    poor = fits[~fits["adequate"]]
    if poor.empty:
        return ""
    names = listing(poor.index.unique("model"))
    words = f"{len(poor)} of {len(fits)} fits, of {names}, have not converged well enough."
    if poor["ess"].notna().any():
        r_hat = f" and R-hat {poor['r_hat'].max():.3f}" if poor["r_hat"].notna().any() else ""
        words += (
            f" The worst have an effective sample size of {poor['ess'].min():.0f}{r_hat}. "
            "Raise draws= and tune=."
        )
    if (poor["method"] == "laplace").any():
        words += ' The Laplace method is not accurate there: pass method="mcmc".'
    if (poor["ess"].isna() & (poor["method"] != "laplace")).any():
        words += " The data may not identify every parameter: fix one through priors=."
    return words

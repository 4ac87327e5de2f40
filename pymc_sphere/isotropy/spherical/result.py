"""The spherical test's result: its verdict, and where the anisotropy lies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere._checks import integer
from pymc_sphere.data.convention import sites_of
from pymc_sphere.isotropy.spherical.correlations import ImpliedCorrelations
from pymc_sphere.isotropy.spherical.patterns import REMEDIES, shared_patterns
from pymc_sphere.isotropy.spherical.procedure import removed
from pymc_sphere.isotropy.verdicts import LEVEL, advice, paragraph, verdict
from pymc_sphere.sphere.sites import Array, Sites


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SphereResult:
    """The outcome of `sphere_test`.

    Attributes
    ----------
    statistic, pvalue, log_pvalue : float
        The natural logarithm stays finite where a Tracy-Widom p-value underflows to zero.
    null_distribution : numpy.ndarray
        The copies' statistics, or evenly spaced quantiles of the Tracy-Widom law.
    method, model : str
        The test, and the model for the mean and variance.
    null : {"rotation", "simulation", "tracy-widom"}
        Where the null distribution came from.
    remedies : dict
        After a rejection, what was found and the option of a model that answers it, clearest first.
    period : float or None
        The length in time steps of the seasonal cycle that was removed.
    degrees : tuple of int
        The degrees tested.
    mean_terms, dof : int
        The terms in each site's mean, and the degrees of freedom left to the innovations.
    ar : xarray.DataArray
        The autoregressive coefficients, with dims ``(lag, harmonic)``.
    innovations : xarray.DataArray
        The whitened coefficients, with dims ``(time, harmonic)``. Under simulation, the fitted
        model supplies what the sites do not see.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> result = ps.isotropy.sphere_test(ps.data.winds(), method="tracy-widom", rng=1)
    >>> site = result.worst_sites().iloc[0]
    >>> list(result.correlations(lat=site.lat, lon=site.lon))
    ['anisotropic', 'isotropic']
    """

    statistic: float
    pvalue: float
    log_pvalue: float
    null_distribution: Array
    method: str
    null: str = "rotation"
    model: str
    period: float | None
    degrees: tuple[int, ...]
    mean_terms: int
    dof: int
    ar: xr.DataArray
    innovations: xr.DataArray
    _sites: xr.Dataset

    @property
    def critical(self) -> float:
        """The value that the statistic must exceed to reject isotropy at the 5% level."""
        return float(np.sort(self.null_distribution)[-((len(self.null_distribution) + 1) // 20)])

    @property
    def spectrum(self) -> xr.DataArray:
        """The variance of each coefficient's innovations."""
        return (self.innovations**2).sum("time", keep_attrs=False) / self.dof

    @cached_property
    def remedies(self) -> dict[str, str]:
        """After a rejection, what was found and the option of a model that answers it."""
        if self.pvalue > LEVEL:
            return {}
        if (found := self._sites.attrs.get("found")) is None:
            degree, order = self.innovations.degree.to_numpy(), self.innovations.order.to_numpy()
            whole = np.zeros(((degree.max() + 1) ** 2, self.innovations.sizes["time"]))
            whole[degree * (degree + 1) + order] = self.innovations.to_numpy().T
            found = shared_patterns(whole)
        return {name: REMEDIES[name][0] for name in found}

    @cached_property
    def _implied(self) -> ImpliedCorrelations:
        if self.dof == 1:
            raise ValueError("One field has no correlations to map. Test replicates along time.")
        return ImpliedCorrelations(self.innovations)

    def _maps(self, rows: Array, long_names: dict[str, str]) -> xr.Dataset:
        template = xr.broadcast(self._sites.lat, self._sites.lon)[0]
        rows = np.where(self._sites.attrs.get("observed", True), rows, np.nan)
        return self._sites.drop_attrs(deep=False).assign(
            {
                name: (template.dims, row.reshape(template.shape), {"long_name": text})
                for row, (name, text) in zip(rows, long_names.items(), strict=True)
            }
        )

    def correlations(self, *, lat: float, lon: float) -> xr.Dataset:
        """Map the innovations' correlation with one site, within the degrees tested.

        Parameters
        ----------
        lat, lon : float
            The site.

        Returns
        -------
        xarray.Dataset
            At the field's sites, the `anisotropic` correlation that the data show, and that of an
            `isotropic` field with the same variance in each degree.
        """
        site = Sites.from_degrees(lat=lat, lon=lon)
        if len(site) > 1:
            raise ValueError(f"lat and lon name {len(site)} sites. Give one at a time.")
        names = {name: f"{name} correlation" for name in ("anisotropic", "isotropic")}
        return self._maps(self._implied.between(site, sites_of(self._sites)), names)

    def departures(self) -> xr.Dataset:
        """Map how far each of the field's sites is from isotropy.

        Returns
        -------
        xarray.Dataset
            `correlation` is the root mean square over the sphere of the difference between the
            site's two maps from `correlations`; chance alone gives about ``dof ** -0.5``.
            `sd_ratio` is the site's sd over the isotropic field's.
        """
        names = {"correlation": "RMS difference in correlation", "sd_ratio": "sd / isotropic sd"}
        return self._maps(self._implied.departures(sites_of(self._sites)), names)

    def worst_sites(self, count: int = 3) -> pd.DataFrame:
        """List the sites whose correlations depart most from isotropy.

        Parameters
        ----------
        count : int, default 3
            The most to list. They keep apart by the shortest wavelength tested, or by 60° if that
            is less, so that one feature is listed once.

        Returns
        -------
        pandas.DataFrame
            `lat`, `lon` and the two values of `departures`, the worst site first.
        """
        count, sites = integer(count, "count", 1), sites_of(self._sites)
        maps = {name: array.to_numpy().ravel() for name, array in self.departures().items()}
        table = pd.DataFrame({"lat": sites.lat, "lon": sites.lon} | maps)
        closest = np.cos(2 * np.pi / max(self.degrees[-1], 6))
        points, remaining, chosen = sites.vectors, np.fmax(maps["correlation"], -1), list[int]()
        while len(chosen) < count and remaining.max() >= 0:
            chosen.append(int(remaining.argmax()))
            remaining[points @ points[chosen[-1]] > closest] = -1
        return table.iloc[chosen].reset_index(drop=True)

    def _pvalue_text(self) -> str:
        if self.pvalue < 1e-99:
            return f"p < 1e{np.ceil(self.log_pvalue / np.log(10)):.0f}"
        floor = self.method == "rotation" and self.statistic > self.null_distribution.max()
        return f"p = {self.pvalue:.3g}" + (", the least possible" if floor else "")

    def _settings(self) -> list[str]:
        count, first, last = len(self.null_distribution), self.degrees[0], self.degrees[-1]
        name = f"Rotation test ({count} rotations)"
        if self.null == "simulation":
            name = (
                f"Simulation from an isotropic model fitted at {self._sites.tested:,} evenly "
                f"thinned sites ({count} copies)"
            )
        some = "" if len(self.degrees) > last - first else f"{len(self.degrees)} of the "
        tested, order = f"Tested {some}degrees {first}-{last}", self.ar.sizes["lag"]
        lines = [
            f"{name if self.method == 'rotation' else 'Tracy-Widom test'}: the statistic is "
            f"{self.statistic:.4g}, and the critical value {self.critical:.4g}."
        ]
        if self.dof == 1:
            return [*lines, f"{tested} of one field, for variance by place and for stretching."]
        details = [f"period {self.period:.4g}"] if self.period else []
        details += [f"{self.mean_terms} terms"] * (self.mean_terms > 1)
        steps = f" ({', '.join(details)})" if details else ""
        return [
            *lines,
            f"{tested} at {self.innovations.sizes['time']} times, "
            + (f"after AR({order}) whitening." if order else "taken as independent."),
            f"{self.model} removed each site's {removed(self.model, self.period)}{steps}.",
        ]

    def __repr__(self) -> str:
        rejected, lines = self.pvalue <= LEVEL, self._settings()
        # A year of months is too short for M2.
        if rejected and self.mean_terms == 1 and self.dof > 10:
            lines.append("A seasonal cycle alone can cause this. M2 removes one, given period=.")
        if rejected and self.method == "tracy-widom":
            lines.append("Heavy tails alone can cause this. Confirm it with method='rotation'.")
        lines += [advice(found, *REMEDIES[found]) for found in self.remedies]
        if rejected and not self.remedies:
            lines.append("No one kind stands out. Try ps.fit(field), which allows for most.")
        if rejected and self.dof > 1:
            lines.append("To see where, call .worst_sites() or ps.plots.plot_correlations.")
        return paragraph(verdict(rejected, self._pvalue_text()), *lines)

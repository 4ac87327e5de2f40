"""The Matérn term at work, with any further coordinates."""

import zlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.component import Company, Layout, Quantity
from pymc_sphere.engine.kernel import KernelComponent
from pymc_sphere.engine.pairs import Pairs
from pymc_sphere.engine.priors import POSITIVE, Range, Scope, Tensors
from pymc_sphere.models.matern.coordinates import UNIT, centre_of, guess, keys_of, pilot
from pymc_sphere.models.matern.description import correlation_ranges, description
from pymc_sphere.solvers import matern
from pymc_sphere.solvers.matern import SMOOTHEST
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.solvers.tables import cell_before, look_up
from pymc_sphere.sphere.sites import BEARINGS, Array

#: The default prior of κ is lognormal.
KAPPA_MEDIAN, KAPPA_LOG_SD = 1.5, 0.75
# κ counts as at its bound from this share of it on. This length scale, in radii, is endless.
_NEARLY, _LONGEST = 0.98, 1e3
# The weight on the squared difference of two categories' numbers, which leaves no correlation.
_APART = 2.0**70


def _table(
    term: Any, parameters: dict[str, Any], xp: Any, length_scale: Any = UNIT, first: int = 0
) -> Any:
    """Tabulate the covariance: by default over a scaled distance, so that only κ sets its shape."""
    kappa = term.kappa if isinstance(term.kappa, float) else parameters["kappa"]
    return parameters["sigma"] ** 2 * matern.table(kappa, length_scale, xp, first)


def _metric(term: Any, parameters: dict[str, Any]) -> dict[str, Any]:
    keys = keys_of(term.along, term.centre)
    lengths = {key: parameters["along_scale"][k] for k, key in enumerate(keys)}
    return {k: (UNIT / x) ** 2 for k, x in ({"": parameters["length_scale"]} | lengths).items()}


def covariance(term: Any, parameters: dict[str, Any], pairs: Pairs, xp: Any) -> Any:
    """Return a Matérn term's covariance within each pair."""
    if not term.along:
        # Each pair then stays in one cell, which makes NUTS's gradient cheaper.
        squares = pairs.squares("")
        first = 0 if xp is np else cell_before(squares.min(where=squares > 0, initial=4))
        return look_up(_table(term, parameters, xp, parameters["length_scale"], first), squares, xp)
    scaled = sum(weight * pairs.squares(k) for k, weight in _metric(term, parameters).items())
    return look_up(_table(term, parameters, xp), scaled, xp)


class MaternComponent(KernelComponent):
    """Adds the further coordinates. A distance in more dimensions is still Euclidean."""

    tabulable = exact_table = True
    meanings = KernelComponent.meanings | {"sigma": "sd of the field", "kappa": "smoothness"}
    lengths = (*KernelComponent.lengths, "length_scale", "along_scale")

    @property
    def description(self) -> str:
        """What the term is, as the end of a sentence."""
        return description(self.term)

    def correlation_ranges(self, sets: Parameters, rows: Rows) -> dict[str, Quantity]:
        """Give the range in each direction, in time, and along any covariate."""
        return correlation_ranges(self.term, sets, rows) | super().correlation_ranges(sets, rows)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The coordinates of the field that the term reads."""
        return *super().covariates, *(x for x in self.term.along if x not in ("lat", *BEARINGS))

    @cached_property
    def ranges(self) -> dict[str, Range]:
        """The parameters that take a prior."""
        # Making a bounded κ's prior, only to read its name, would take a tenth of a small fit.
        names = ["sigma", "length_scale", *(["kappa"] if self.tabled else [])]
        names += ["along_scale"] if self.term.along else []
        return dict.fromkeys(names, POSITIVE)

    @property
    def layout(self) -> Layout:
        """Each further coordinate has its length scale."""
        along = self.term.along
        return super().layout | ({"along_scale": {"along": list(along)}} if along else {})

    def declare(self, scope: Scope, rows: Rows) -> Tensors:
        """Declare the further length scales too."""
        parameters = super().declare(scope, rows)
        if along := self.term.along:
            centres = np.log(guess(rows, along)[1:] / 10**self.position)
            dims = (scope.dim("along", list(along)),)
            parameters["along_scale"] = scope.parameter(
                "along_scale", pm.LogNormal.dist(centres, 1.5), dims
            )
        return parameters

    def hints(self, rows: Rows) -> Parameters:
        """Offer length scales in the proportions for which the neighbours were chosen.

        In others the neighbours say little, and a search can stall.
        """
        if not self.term.stretch or self.neighbors is None:
            return {}
        length = guess(rows, ())[0] / 10**self.position
        along = length / np.array([self.term.stretch[name] for name in self.term.along])
        return {self.prefix + "length_scale": length, self.prefix + "along_scale": along}

    def log_penalty(self, parameters: Parameters) -> float:
        """Add a bounded κ's log prior, on the logit scale where it vanishes at both ends."""
        penalty = super().log_penalty(parameters)
        if not isinstance(self.term.kappa, tuple) or "kappa" in self.fixed:
            return penalty
        (low, high), kappa = self.term.kappa, self.own(parameters)["kappa"]
        score = np.log(kappa / KAPPA_MEDIAN) / KAPPA_LOG_SD
        return penalty + float(np.log((kappa - low) * (high - kappa) / kappa) - score**2 / 2)

    def at_bounds(self, parameters: Parameters) -> list[str]:
        """Describe a smoothness or a length scale that has reached the end of its range."""
        own, found = self.own(parameters), []
        low, high = self.term.kappa if isinstance(self.term.kappa, tuple) else (0, SMOOTHEST)
        inferred, high = self.tabled and "kappa" not in self.fixed, min(high, SMOOTHEST)
        if inferred and not low / _NEARLY < own["kappa"] < high * _NEARLY:
            name, bound = f"{self.prefix}kappa", f"{min(float(own['kappa']), high):.2g}"
            found.append(
                f"{name} is at a bound, {bound}, so the data would take it further. Fix it there, "
                f'as with priors={{"{name}": {bound}}}.'
            )
        if "length_scale" not in self.fixed and own["length_scale"] > _LONGEST:
            found.append(
                f"{self.prefix}length_scale has grown without bound, and sigma with it. Fix it, "
                f'as with priors={{"{self.prefix}length_scale": 1}}.'
            )
        return found

    def table(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Tabulate the covariance over the distance that `metric` measures."""
        return _table(self.term, self.own(parameters), xp)

    @property
    def always_tabulated(self) -> bool:
        """Whether the likelihood reads the table, which is accurate enough for any solver."""
        return bool(self.term.along) or self.neighbors is not None

    def fill(self, parameters: Parameters, table: Array, nearest: float) -> None:
        """Write `table` into an array, without the cells that no pair can reach."""
        if not self.tabled:
            return super().fill(parameters, table, nearest)
        own = self.own(parameters)
        first = cell_before((nearest * UNIT / own["length_scale"]) ** 2) if nearest else 0
        return matern.fill(table, float(own["sigma"] ** 2), float(own["kappa"]), UNIT, first)

    def metric(self, parameters: dict[str, Any]) -> dict[Any, Any]:
        """Return the weights in the squared distance."""
        apart = {} if self.categories is None else {self.categories: _APART}
        return _metric(self.term, self.own(parameters)) | apart

    @property
    def tabled(self) -> bool:
        """Only κ changes the table's shape."""
        return not isinstance(self.term.kappa, float)

    def pullback(
        self, parameters: Parameters, by_log_sd: float, by_table: Array, by_logs: dict[Any, float]
    ) -> Parameters:
        """Return a gradient in the parameters, in closed form."""
        own, keys = self.own(parameters), keys_of(self.term.along, self.term.centre)
        by = {
            "sigma": by_log_sd / own["sigma"],
            "length_scale": -2 * by_logs[""] / own["length_scale"],
        }
        if keys:
            by["along_scale"] = np.array([-2 * by_logs[key] for key in keys]) / own["along_scale"]
        if self.tabled:
            by_kappa = matern.kappa_gradient(by_table, float(own["kappa"]), UNIT)
            by["kappa"] = own["sigma"] ** 2 * by_kappa
        return {self.prefix + name: gradient for name, gradient in by.items()}

    @property
    def stretch(self) -> dict[Any, float]:
        """The radii that a unit of each further coordinate counts for, in choosing neighbours."""
        stretch = self.term.stretch or {}
        keys = keys_of(list(stretch), self.term.centre)
        return dict(zip(keys, stretch.values(), strict=True)) | super().stretch

    def settled(self, company: Company) -> Any:
        """Choose the space in which neighbours are found, once for each set of data."""
        term, rows = super().settled(company), company.rows
        chosen_by_user = term.settled_for is None and set(term.stretch or ()) == set(term.along)
        if chosen_by_user:
            return term
        values = np.empty(0) if company.values is None else np.nan_to_num(company.values)
        checksum = zlib.crc32(np.concatenate([rows.sites.lat, rows.sites.lon, values.ravel()]))
        if term.settled_for == checksum and set(term.stretch or ()) == set(term.along):
            return term
        centre = centre_of(rows) if set(term.along) & set(BEARINGS) else None
        lengths = guess(rows, term.along)
        if term.along and company.values is not None and term.neighbors is not None:
            lengths = pilot(rows, company.values, term.along, centre).lengths
        stretch = dict(zip(term.along, (lengths[0] / lengths[1:]).tolist(), strict=True))
        return replace(term, stretch=stretch, centre=centre, settled_for=checksum)

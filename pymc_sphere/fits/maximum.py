"""What a maximum-likelihood fit holds: its estimates, their errors, and any latent draws."""

from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere.data.messages import warn
from pymc_sphere.engine.hurdle import merged
from pymc_sphere.engine.prediction import Predictor
from pymc_sphere.fits import hurdle
from pymc_sphere.fits.left_out import LeftOut
from pymc_sphere.fits.search import Search, search_for
from pymc_sphere.fits.state import State
from pymc_sphere.inference.binding import with_more_neighbors
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.plan.predictors import Area
from pymc_sphere.solvers.regression import Parameters, count_of, one_set
from pymc_sphere.sphere.sites import Array

_DRAWS = 1000
# Vecchia's log-likelihood is below the exact one on average. It exceeds it by this much, under the
# model, with a probability below exp(-5), unless a search has sought its error out.
_FLATTERING = 5.0


class Maximum(State):
    """One set of parameters, their errors, and for some families draws of the latent variables."""

    def __init__(self, plan: Plan, found: xr.DataTree) -> None:
        super().__init__(plan)
        self.estimates = found["estimates"].to_dataset()
        self.maximum = found["maximum"].to_dataset()
        self._others = {
            k: found[k].to_dataset() for k in ("errors", "latent") if k in found.children
        }
        # One factor of the covariance can afford a finer map.
        self.cells *= 1 if plan.model.source.mixing else 4

    @property
    def parts(self) -> "list[Maximum]":
        """The maxima of a hurdle model's two parts, or else this one."""
        return [self]

    @cached_property
    def search(self) -> Search:
        """The search, which a loaded fit prepares only if it is to bootstrap."""
        return search_for(self.plan)

    @property
    def deviations(self) -> Parameters:
        """Changes of the estimates, stacked, whose squares add up to their squared errors."""
        factor, sets = self.maximum["mean_factor"].to_numpy(), self.sets
        errors = self._others.get("errors", xr.Dataset())
        count = errors.sizes.get("direction", 0)
        # A last row of zeros keeps the stack from being empty.
        found = {k: np.zeros((count + factor.shape[1] + 1, *x.shape[1:])) for k, x in sets.items()}
        # Files of format 2 have no errors but the mean's.
        for name in self.model.layout.keys() - errors.keys():
            found[name][:] = np.nan
        for key, values in errors.items():
            found[str(key)][:count] = values
        found["beta"][:] = np.pad(factor.T, [(count, 1), (0, 0)])
        return found

    @property
    def approximation_error(self) -> float:
        """Vecchia's log-likelihood at the estimates less the better one, or 0 if not measured."""
        return float(self.maximum.get("approximation_error", 0))

    @property
    def flattered(self) -> bool:
        """Whether the estimates owe a clear part of their likelihood to the approximation."""
        return not self.plan.measures and self.approximation_error > _FLATTERING

    @property
    def needs_neighbors(self) -> bool:
        """Whether the likelihood's approximation has harmed the estimates."""
        return self.flattered or bool(self.accuracy and self.accuracy.needs_neighbors)

    def warn_if_flattered(self) -> None:
        """Say so, if the search has profited from the approximation."""
        if self.flattered:
            warn(
                "The fit profits from the error of Vecchia's approximation: at the point estimate "
                f"its log-likelihood is {self.approximation_error:.0f} above the exact one. Pass "
                "more neighbors=, or neighbors=None for the exact likelihood."
            )

    @property
    def start(self) -> Array:
        """The maximum, in the search's own coordinates."""
        hyper = self.search.hyper
        point = hyper.unravel(hyper.initial)
        return hyper.ravel({name: self.maximum.get(name, x) for name, x in point.items()})

    def refit(self, rng: np.random.Generator) -> tuple[xr.Dataset, bool]:
        """Estimate the parameters of one simulated data set, and say whether the search settled."""
        observed = self.data.values
        values = self.simulate(self.data.rows, len(observed), True, rng, False)
        found = self.search(np.where(np.isnan(observed), np.nan, values), self.start)
        return found["estimates"].to_dataset(), bool(found["maximum/converged"])

    @property
    def samples(self) -> dict[str, NDArray]:
        """One chain."""
        return {"chain": np.arange(1), "draw": np.arange(_DRAWS)}

    @property
    def sets(self) -> Parameters:
        """The estimates, as one set."""
        return self.model.complete(
            {str(k): v.to_numpy()[None] for k, v in self.estimates.items()}, 1
        )

    def predictor_for(self, area: Area | None) -> Predictor:
        """Prepare universal kriging, or kriging from each draw of the latent variables."""
        if "latent" not in self._others:
            return self.plan.predictor(self.sets, self.maximum["mean_factor"].to_numpy(), area)
        return self.plan.predictor(self._drawn, None, area)

    @property
    def _drawn(self) -> Parameters:
        """The estimates, with each draw of the mean and the latent variables."""
        drawn = {str(k): x.to_numpy().astype(float) for k, x in self._others["latent"].items()}
        sets = {k: x.repeat(count_of(drawn), axis=0) for k, x in self.sets.items()}
        drawn["beta"] += self.model.mean.split(sets["beta"])["beta"]
        return sets | drawn | {"beta": self.model.mean.joined(drawn)}

    @property
    def left_out(self) -> LeftOut:
        """Each observation given the others, for each draw of any latent variables."""
        sets = [own for own, _ in self.mean_sets]
        numbers = np.arange(max(map(count_of, sets)))
        sets = [one_set(own, numbers % count_of(own)) for own in sets]
        return LeftOut(self.plan, merged(*sets) if len(sets) > 1 else sets[0])

    @property
    def mean_sets(self) -> list[tuple[Parameters, Array]]:
        """The estimates with the error of the mean, or else draws of that."""
        if "latent" not in self._others:
            return [(self.sets, self.maximum["mean_factor"].to_numpy())]
        return [((drawn := self._drawn), np.empty((drawn["beta"].shape[1], 0)))]

    @property
    def results(self) -> xr.DataTree:
        """The estimates, and the state of the search."""
        return xr.DataTree.from_dict(
            {"estimates": self.estimates, "maximum": self.maximum} | self._others
        )


class Maxima(Maximum):
    """The same for a hurdle model, whose two parts each have their own."""

    def __init__(self, plan: Plan, parts: list[Maximum]) -> None:
        State.__init__(self, plan)
        self._parts, self.cells = parts, parts[0].cells

    @property
    def parts(self) -> list[Maximum]:
        """Those of presence and of the amounts."""
        return self._parts

    @property
    def estimates(self) -> xr.Dataset:  # type: ignore[override]
        """Both parts' estimates."""
        return hurdle.one_group([part.estimates for part in self._parts])

    @estimates.setter
    def estimates(self, estimates: xr.Dataset) -> None:
        trees = hurdle.apart(xr.DataTree.from_dict({"estimates": estimates}), 2)
        for part, tree in zip(self._parts, trees, strict=True):
            part.estimates = tree["estimates"].to_dataset()

    @property
    def deviations(self) -> Parameters:
        """Each part's changes, with zeros for the other's."""
        first, second = (part.deviations for part in self._parts)
        counts = count_of(first), count_of(second)

        def padded(own: Parameters, ends: tuple[int, int]) -> Parameters:
            return {k: np.pad(x, [ends, *[(0, 0)] * (x.ndim - 1)]) for k, x in own.items()}

        return merged(padded(first, (0, counts[1])), padded(second, (counts[0], 0)))

    def refit(self, rng: np.random.Generator) -> tuple[xr.Dataset, bool]:
        """Refit each part to data of its own. The amounts stay at the sites that had them."""
        estimates, settled = zip(*(part.refit(rng) for part in self._parts), strict=True)
        return hurdle.one_group(list(estimates)), all(settled)

    def predictor_for(self, area: Area | None) -> Predictor:
        """Prepare that of the amounts, with that of presence."""
        presence, amount = (part.predictor_for(area) for part in self._parts)
        return amount.after(presence)

    @property
    def mean_sets(self) -> list[tuple[Parameters, Array]]:
        """Those of each part."""
        return [own for part in self._parts for own in part.mean_sets]

    @property
    def results(self) -> xr.DataTree:
        """Both parts' results."""
        return hurdle.joined([part.results for part in self._parts])


def maximized(plan: Plan) -> Maximum:
    """Search for the maximum of one part, with more neighbours for as long as it needs them."""
    while True:
        found = Maximum(plan, (search := search_for(plan))())
        found.search = search
        if not found.needs_neighbors or (refined := with_more_neighbors(plan)) is None:
            return found
        plan = refined


def of_parts(plan: Plan, parts: list[Maximum]) -> Maximum:
    """Join the maxima of a plan's parts, of which there may be only one."""
    return parts[0] if len(parts) == 1 else Maxima(plan.with_parts(*(x.plan for x in parts)), parts)

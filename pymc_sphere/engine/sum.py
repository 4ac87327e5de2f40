"""A mean, a sum of terms and a family, put together. It does not know which terms exist."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pymc_sphere import _checks
from pymc_sphere._progress import log
from pymc_sphere.data.messages import warn
from pymc_sphere.data.observations import Observations, Rows
from pymc_sphere.engine.basis import Bases, BasisComponent, BasisMatrix
from pymc_sphere.engine.component import Component
from pymc_sphere.engine.covariances.base import Noise
from pymc_sphere.engine.covariances.dense import DenseCovariance
from pymc_sphere.engine.covariances.vecchia import VecchiaCovariance
from pymc_sphere.engine.families.choice import family_of
from pymc_sphere.engine.families.counts import Counts
from pymc_sphere.engine.kernel import KernelComponent
from pymc_sphere.engine.latent import LatentLikelihood
from pymc_sphere.engine.likelihood import BasisLikelihood, WhitenedDesign
from pymc_sphere.engine.mean import DeclaredMean, LinearMean
from pymc_sphere.engine.priors import fixed_values
from pymc_sphere.engine.series.component import SeriesComponent
from pymc_sphere.engine.series.likelihood import SeriesLikelihood
from pymc_sphere.fits.parts import Layout, Simulator, Standardizer
from pymc_sphere.solvers.low_rank import PrecisionForm
from pymc_sphere.solvers.regression import (
    Index,
    Likelihood,
    Parameters,
    Regression,
    gap_patterns,
    log_likelihood,
)
from pymc_sphere.sphere.sites import Array, distinct_rows

#: The variable that holds the kernel terms' sum, where it is sampled.
FIELD = "kernel_field"
# A term's average variance is taken over about this many sites.
_PROBES = 200
_TOO_FINE = "Use fewer of them, as with a lower last level, and leave fine detail to ps.Matern."
_TOO_LONG = 'Beside a kernel term each time has its own. Use ps.Matern(along=["time"]) instead.'


def prefixed(layout: Layout, prefix: str) -> Layout:
    """Put a prefix before the variables' names and their dims."""
    return {
        prefix + name: {prefix + dim: labels for dim, labels in dims.items()}
        for name, dims in layout.items()
    }


def covariates_of(
    model: Any, components: Sequence[Component], *, family: bool = True
) -> tuple[str, ...]:
    """Name the coordinates that the mean and the terms read, and with `family` that one's too."""
    names = [*model.covariates, *(name for part in components for name in part.covariates)]
    names += ["time"] * bool(model.trend or model.season)
    names += filter(None, [family and family_of(model).column])
    return tuple(dict.fromkeys(names))


class Sum:
    """The arithmetic of a model whose automatic options are settled."""

    def __init__(self, model: Any, components: dict[str, Component], rows: Rows) -> None:
        self.model, self.components, self.names = model, components, list(components)
        parts = list(components.values())
        self.kernels = [part for part in parts if isinstance(part, KernelComponent)]
        self.bases = Bases([part for part in parts if isinstance(part, BasisComponent)])
        self.sampled = not (self.kernels or self.bases.changing)
        self.covariates = covariates_of(model, parts)
        self.field_covariates = covariates_of(model, parts, family=False)
        self.mixing = [part.prefix + name for part in parts for name in part.mixing]
        zonal = max(part.mean_degrees[1] for part in parts)
        self.mean = LinearMean.of(model, zonal, rows)
        self.profiled = [name for name, part in components.items() if part.scaling.ranges]
        self.locals = [part for part in parts if part.scaling.local]
        follows = next((part for part in parts if part.scaling.with_noise), None)
        self.family = family_of(model, max(part.noise_floor for part in parts), follows, rows)
        #: Why a term that has a faster solver of its own cannot use it, with the remedy.
        self.obstacle = self._obstacle(rows)
        coefficients = [part.prefix + "c" for part in self.bases]
        self.given = [*self.mixing, *self.family.mixing]
        if self.family.latent:
            self.given = [*coefficients, *[FIELD] * bool(self.kernels)]
        self.predicted_from = coefficients if self.sampled else [*{*self.given, *self.mixing}]
        self.derivations = [x for part in self.bases for x in part.derivations]
        #: The parameters on which the basis terms' functions and the kernel terms depend.
        self.shaping = [part.prefix + "eta" for part in parts]
        self.shaping += [kernel.prefix + name for kernel in self.kernels for name in kernel.ranges]
        self.shaping += [part.prefix + "rho" for part in self.bases.changing]
        self.fields: Layout = {
            part.prefix + "eta": {part.prefix + "profile_term": part.scaling.labels}
            for part in self.locals
        }

        given = model.priors if isinstance(model.priors, dict) else {}
        self.free_mean = model.mean_degree is not None and "beta" not in given
        own = fixed_values(given)
        self._fixed = {name: own[name] for name in ("beta", *self.family.names) if name in own}
        self._fixed |= {"tau": 0.0} if self.family.latent else {}
        layout: Layout = {"beta": {"mean_term": self.mean.terms}}
        for part in parts:
            self._fixed |= {part.prefix + name: value for name, value in part.fixed.items()}
            layout |= prefixed(part.scaling.layout | part.layout, part.prefix)
        layout |= {name: {} for name in self.family.names}
        self._shapes = {name: tuple(map(len, dims.values())) for name, dims in layout.items()}
        self._fixed |= {name: 0.0 for name, shape in self._shapes.items() if 0 in shape}
        self.layout = {name: dims for name, dims in layout.items() if name not in self._fixed}

    def _obstacle(self, rows: Rows) -> str | None:
        solvers = [cast(Any, kernel.solver) for kernel in self.kernels if kernel.solver]
        if solvers and len(self.components) > 1:
            return "its own solver takes no other terms. Fit it alone"
        # Under the plain family, data that the solver cannot take have been refused.
        if solvers and not self.family.plain:
            return solvers[0].obstacle(self.kernels[0], self.family, rows)
        return None

    def explain_solver(self, rows: Rows) -> None:
        """Say so, if a term has to give up its own solver for the dense one."""
        if self.obstacle is None:
            return
        term = next(type(kernel.term).__name__ for kernel in self.kernels if kernel.solver)
        # Whoever adds terms expects to pay for them.
        tell = warn if len(self.components) == 1 else log.info
        megabytes = math.ceil(8e-6 * len(rows) ** 2)
        tell(
            f"{term} will use the dense solver. Each step then factors a matrix of "
            f"{len(rows):,} rows ({megabytes:,} MB), in a time that grows with the cube of that "
            f"number. The reason is that {self.obstacle}, or use ps.Matern in its place."
        )

    def latents(self, data: Observations) -> Layout:
        """Return the coefficients and the mixing variables."""
        times, layout = {} if data.times is None else {"time": data.times}, Layout()
        for part in self.bases:
            own = {part.prefix + part.dim: range((part.layer if part.changing else part).size)}
            leading = {"time": part.labels(data.rows)} if part.changing else times
            layout |= {part.prefix + name: leading | own for name in ("c", *part.mixing)}
        layout |= dict.fromkeys(self.family.mixing, times | {"site": data.positions})
        if FIELD in self.given:
            layout[FIELD] = times | {"place": range(len(self.field_points(data.rows)[0]))}
        return layout

    def field_points(self, rows: Rows) -> tuple[Rows, Index]:
        """Return the points that the kernel terms can tell apart, and which of them each is."""
        names = {name for kernel in self.kernels for name in kernel.covariates}
        place = distinct_rows(
            np.column_stack([rows.sites.vectors, *map(rows.column, sorted(names))])
        )[1]
        return rows[np.unique(place, return_index=True)[1]], place

    def complete(self, learned: Parameters, count: int) -> Parameters:
        """Add the fixed parameters to `count` stacked sets of learned ones."""
        return {
            name: np.broadcast_to(value, (count, *self._shapes.get(name, ())))
            for name, value in self._fixed.items()
        } | learned

    def covariance(self, rows: Rows) -> Any:
        """Return the `Covariance` of the kernel terms and the noise, by the solver that suits."""
        solver: type = VecchiaCovariance
        if not self.kernels:
            solver = Noise
        elif self.kernels[0].solver and self.obstacle is None:
            solver = self.kernels[0].solver
        elif any(kernel.neighbors is None for kernel in self.kernels):
            solver = DenseCovariance
        return solver(self.kernels, self.family, rows)

    def kriging_covariance(self, data: Observations) -> Any:
        """Return the `Covariance` that predictions use, which is exact where that is affordable."""
        groups = gap_patterns(data.values, apart=bool(self.family.mixing))
        return self.covariance(data.rows).exact_if_affordable([len(x) for _, x in groups])

    def can_check_neighbors(self, data: Observations) -> bool:
        """Say whether the likelihood is approximate, and an exact one affordable now and then."""
        return type(self.kriging_covariance(data)) is not type(self.covariance(data.rows))

    def log_penalty(self, parameters: Parameters) -> float:
        """Return what a point estimate adds to the log-likelihood, to steady the terms."""
        return sum(part.log_penalty(parameters) for part in self.components.values())

    def at_bounds(self, parameters: Parameters) -> list[str]:
        """Describe each estimate that has run into a limit, with the remedy."""
        return [x for part in self.components.values() for x in part.at_bounds(parameters)]

    def regression(
        self, data: Observations, mean: DeclaredMean | None = None, *, weighted: bool = True
    ) -> Regression:
        """Arrange the data for a likelihood: in the mean's raw coefficients, or else in beta."""
        basis, values = self.mean.basis(data.rows), self.family.working(data.values, data.rows)
        if mean is not None:
            values, basis = values - basis @ mean.offset, basis @ mean.matrix
        return Regression(values, basis, apart=weighted and bool(self.family.mixing))

    def likelihood(
        self,
        data: Observations,
        mean: DeclaredMean | None = None,
        values: Array | None = None,
        *,
        weighted: bool = True,
        exact: bool = False,
    ) -> Likelihood:
        """Return the likelihood with the field integrated out: of the data, or of other values.

        With `exact`, it takes the solver that predictions do.
        """
        data = data if values is None else replace(data, values=values)
        if self.family.latent:
            assert mean is not None
            return cast(Likelihood, LatentLikelihood(self, data, mean.offset, mean.matrix))
        regression = self.regression(data, mean, weighted=weighted)
        rows = data.rows
        covariance = self.kriging_covariance(data) if exact else self.covariance(rows)
        if not self.bases:
            return covariance.likelihood(regression)
        if self.bases.changing and not self.kernels:
            return SeriesLikelihood(regression, self.bases, rows, self.family)
        plain = not self.kernels and self.family.uniform
        if plain and len(self.bases) == 1 and (forms := self.bases[0].forms(rows, regression)):
            return BasisLikelihood(regression, self.bases, forms)
        _checks.fits_in_memory(
            self.bases.rank
            * sum(4.0 * (len(x.present) + self.bases.rank) for x in regression.groups),
            f"A sum with {self.bases.rank:,} basis functions at {len(rows):,} sites",
            _TOO_LONG if self.bases.changing else _TOO_FINE,
        )
        shaping = [
            *self.shaping,
            *(() if plain else (*self.family.names, *self.family.mixing * weighted)),
        ]
        designs = (
            WhitenedDesign(
                group,
                BasisMatrix(self.bases, rows[group.present]),
                None if plain else covariance.factor,
                tuple(shaping),
            )
            for group in regression.groups
        )
        forms = [PrecisionForm(design, self.bases.prior()) for design in designs]
        return BasisLikelihood(regression, self.bases, forms)

    def log_density(self, data: Observations) -> Callable[[Parameters], float]:
        """Prepare to give the joint log-likelihood, given the latent variables in `given`."""
        if self.family.latent:
            return self._count_log_density(data)
        likelihood = self.likelihood(data)
        jacobian = np.nansum(np.log(data.values)) if self.family.logged else 0.0
        return lambda at: (
            log_likelihood(likelihood.data, likelihood.solve(at), at["beta"]) - jacobian
        )

    def _count_log_density(self, data: Observations) -> Callable[[Parameters], float]:
        rows, family = data.rows, cast(Counts, self.family)
        mean, sizes, place = (
            self.mean.basis(rows),
            family.known(rows),
            self.field_points(rows)[1],
        )
        bases = [(part.scale(rows), part.reader(rows)) for part in self.bases]

        def log_density(at: Parameters) -> float:
            link = mean @ at["beta"] + sum(scale(at) * read(at) for scale, read in bases)
            if self.kernels:
                link = link + at[FIELD][..., place]
            terms = family.log_mass(data.values, link, sizes, family.shape(at))
            return float(terms[~np.isnan(data.values)].sum())

        return log_density

    def standardizers(self, data: Observations) -> dict[str, Standardizer]:
        """Return the way back to each free variable that a fit does not keep, by its name."""
        found: dict[str, Standardizer] = {
            part.prefix + "c_raw": (part.prefix + "c", cast(SeriesComponent, part).innovations)
            for part in self.bases.changing
        }
        if FIELD in self.given:
            covariance = self.covariance(self.field_points(data.rows)[0])
            found["raw"] = FIELD, lambda at: covariance.root(at).apply(np.atleast_2d(at[FIELD]).T).T
        return found

    def simulator(self, rows: Rows) -> Simulator:
        """Prepare to draw fresh fields, with their mean and without noise."""
        mean, covariance = self.mean.basis(rows), self.covariance(rows)
        bases = [(part.scale(rows), part.simulator(rows)) for part in self.bases]

        def simulate(parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
            fields = np.tile(mean @ parameters["beta"], (count, 1))
            for scale, draw in bases:
                fields += scale(parameters) * draw(parameters, count, rng)
            return fields + covariance.simulate(parameters, count, rng) if self.kernels else fields

        return simulate

    def profile(self, name: str, sets: Parameters, rows: Rows) -> Array:
        """Return a term's g, with shape (set, site)."""
        shape = len(sets["tau"]), len(rows)
        return np.broadcast_to(self.components[name].scale(rows)(sets), shape)

    def variance(self, parameters: Parameters, rows: Rows) -> Array:
        """Return how the field's variance follows the profiles, up to a factor."""
        parts, probes = self.components.values(), rows[:: max(1, len(rows) // _PROBES)]
        sizes = [part.variance(parameters, probes) if len(parts) > 1 else 1 for part in parts]
        terms = (
            size * part.scale(rows)(parameters) ** 2
            for size, part in zip(sizes, parts, strict=True)
        )
        return sum(terms, np.zeros(len(rows)))

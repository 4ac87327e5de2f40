"""A model bound to its data: a mean, terms and a source, with every automatic option settled."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere.data.rows import Rows
from pymc_sphere.data.sources import SOURCE
from pymc_sphere.data.targets import Lookups
from pymc_sphere.engine import saving
from pymc_sphere.engine.basis import Bases
from pymc_sphere.engine.component import Component, Layout
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.formulas.design import Design
from pymc_sphere.engine.formulas.values import Levels
from pymc_sphere.engine.kernel import KernelComponent, places_of
from pymc_sphere.engine.mean import DeclaredMean, LinearMean, formula_of
from pymc_sphere.engine.multipliers import by_formula
from pymc_sphere.engine.options import ModelOptions, rasters_of
from pymc_sphere.engine.priors import Tensor, Tensors, fixed_values
from pymc_sphere.solvers.regression import Index, Parameters, Regression, count_of
from pymc_sphere.sphere.sites import Array

# A term's average variance is taken over about this many sites.
_PROBES = 200


def prefixed(layout: Layout, prefix: str) -> Layout:
    """Put a prefix before the variables' names and their dims."""
    return {
        prefix + name: {prefix + dim: labels for dim, labels in dims.items()}
        for name, dims in layout.items()
    }


def covariates_of(
    options: ModelOptions, components: Sequence[Component], source: Source | None = None
) -> tuple[str, ...]:
    """Name the coordinates that the mean and the terms read, and that any source does."""
    names = [
        *options.covariates,
        *formula_of(options).names,
        *(name for part in components for name in part.covariates),
    ]
    if options.trend or options.season:
        names.append("time")
    if source is not None:
        names += source.columns
    return tuple(dict.fromkeys(names))


def _new_groups(rows: Rows) -> Array:
    """Label each row with a group of its own, which no data are likely to have."""
    return 2.0**50 + np.arange(len(rows), dtype=float)


def _everywhere(value: NDArray, rows: Rows) -> NDArray:
    return value.repeat(len(rows))


class BoundModel:
    """What a model is, for some data. How to compute with it is for the plan to say."""

    def __init__(
        self,
        options: Any,
        components: dict[str, Component],
        kernels: list[KernelComponent],
        bases: Bases,
        source: Source,
        most_columns: float = np.inf,
    ) -> None:
        """`options` is what users see as `fit.model`. Each component is a kernel or a basis.

        A kind of group with more levels than `most_columns` gets no columns in the mean.
        """
        assert source.data is not None
        self.options, self.components, self.names = options, components, list(components)
        self.kernels, self.bases, self.source = kernels, bases, source
        self.data, self.rows, parts = source.data, source.data.rows, list(components.values())
        #: Where the link is found: the rows, or the nodes of cells whose response is pooled.
        self.link_rows = source.link_rows(self.rows)
        #: The coordinates of the field that the model reads, and those that the link does.
        self.covariates = covariates_of(options, parts, source)
        self.field_covariates = covariates_of(options, parts)
        points, positions = self.rows.nodes, None if self.rows.weights else self.data.positions
        design, zonal = (
            Design(formula_of(options), points, positions),
            max(x.mean_degrees[1] for x in parts),
        )
        self.mean = LinearMean(options, zonal, design, most_columns)
        #: Every formula that the link reads. Making each refuses values that are not finite.
        self.designs = [
            design,
            *(Design(by_formula(x.term.by), points, positions, "by") for x in parts if x.term.by),
        ]
        for part in parts:
            part.bind(points, any(kernel.term.by != part.term.by for kernel in kernels))
        #: The terms' sampled variables, given which they are Gaussian.
        self.mixing = [part.prefix + name for part in parts for name in part.mixing]
        #: The names of the terms whose variance is not constant, and those whose g is a field.
        self.profiled = [name for name, part in components.items() if part.scaling.ranges]
        self.locals = [part for part in parts if part.scaling.local]
        #: The weights of each local variance. They belong to a set, but are too many to list.
        self.fields: Layout = {
            part.prefix + "eta": {part.prefix + "profile_term": part.scaling.labels}
            for part in self.locals
        }
        #: Those, and the effects of smooths and groups, which a summary leaves out too.
        self.unlisted = self.fields | self.mean.effects
        #: The parameters on which the basis terms' functions and the kernel terms depend.
        self.shaping = [part.prefix + name for part in parts for name in part.shaping]
        given = options.priors if isinstance(options.priors, dict) else {}
        #: Whether the mean has an intercept and its default prior, and so follows the data.
        self.free_mean = options.mean_degree is not None and "beta" not in given
        layout: Layout = {"beta": {"mean_term": self.mean.terms}}
        layout |= {f"{stem}_sd": {} for stem in design.penalised}
        self._fixed = {
            k: x for k, x in fixed_values(given).items() if k in (*layout, *source.ranges)
        }
        names = [
            *layout,
            *source.ranges,
            *(x.prefix + k for x in parts for k in x.scaling.layout | x.layout),
        ]
        for part in parts:
            self._fixed |= {part.prefix + name: value for name, value in part.fixed.items()}
            layout |= prefixed(part.scaling.layout | part.layout, part.prefix)
        layout |= source.layout
        self._shapes = {name: tuple(map(len, dims.values())) for name, dims in layout.items()}
        self._fixed |= {name: 0.0 for name, shape in self._shapes.items() if 0 in shape}
        if shared := [k for k in design.penalised if names.count(f"{k}_sd") > 1]:
            raise ValueError(f"{shared[0]}_sd would name two parameters. Rename that covariate.")
        #: The parameters that are learned.
        self.layout = {name: dims for name, dims in layout.items() if name not in self._fixed}

    @property
    def parts(self) -> "dict[str, BoundModel]":
        """The models that are fitted apart, by the prefix of their variables. A hurdle has two."""
        return {"": self}

    @property
    def every_design(self) -> list[Design]:
        """The formulas of the link, and that of the noise."""
        return [*self.designs, *([self.source.noise.design] if self.source.noise else [])]

    @property
    def factors(self) -> list[Levels]:
        """The categories that have fixed effects, and so can have no new level."""
        designs = [self.mean.design, *self.every_design[len(self.designs) :]]
        return [levels for design in designs for levels in design.factors]

    @cached_property
    def _roles(self) -> dict[str, set[str]]:
        """Say of each coordinate whether the model reads it as "group", "category" or "number"."""
        roles = defaultdict[str, set[str]](set)
        for design in self.every_design:
            for term in design.formula.terms:
                for x in (*term.groups, *term.factors):
                    role = "category" if design.values.is_factor(x) else "number"
                    for name in x.names:
                        roles[name].add("group" if x in term.groups else role)
        for part in (x for model in self.parts.values() for x in model.components.values()):
            for name in set(part.covariates) - {"time", *by_formula(part.term.by).names}:
                roles[name].add("number")
        return roles

    @property
    def categorical(self) -> set[str]:
        """The coordinates whose values only tell groups or categories apart."""
        return {name for name, roles in self._roles.items() if "number" not in roles}

    @cached_property
    def lookups(self) -> Lookups:
        """The rasters. Unless a prediction names them, a group is new and a source the first."""
        groups = {name for name, roles in self._roles.items() if roles == {"group"}}
        optional: dict = dict.fromkeys(groups - {"lat", "lon", "time"}, _new_groups)
        if self._roles.get(SOURCE) == {"category"}:
            optional[SOURCE] = partial(_everywhere, self.rows.covariates[SOURCE][:1])
        return Lookups(optional | rasters_of(self.options), self._undefined)

    def _undefined(self, rows: Rows) -> dict[str, NDArray[np.bool_]]:
        return {
            k: x for own in self.every_design for k, x in own.undefined(rows).items() if x.any()
        }

    @property
    def replicates(self) -> dict[str, Any]:
        """The labels of the replicates, if there are any."""
        return {} if self.data.times is None else {"time": self.data.times}

    @cached_property
    def places(self) -> tuple[Rows, Index]:
        """The `link_rows` that the kernel terms can tell apart, and which of them each is."""
        return places_of(self.link_rows, self.kernels)

    def complete(self, learned: Parameters, count: int) -> Parameters:
        """Add the fixed parameters to `count` stacked sets of learned ones, and extend `beta`."""
        sets = {
            name: np.broadcast_to(value, (count, *self._shapes.get(name, ())))
            for name, value in self._fixed.items()
        } | learned
        return sets | {"beta": self.mean.joined(sets)}

    def regression(
        self, values: Array | None = None, mean: DeclaredMean | None = None, *, apart: bool = False
    ) -> Regression:
        """Arrange the data, or other values: in the mean's raw coefficients, or else in beta."""
        values = self.source.to_link(self.data.values if values is None else values, self.rows)
        basis = self.mean.basis(self.rows)
        if mean is not None:
            values, basis = values - basis @ mean.offset, basis @ mean.matrix
        return Regression(values, basis, apart=apart, fixed=len(self.mean.terms))

    def explicit(self, rows: Rows) -> Callable[[Parameters], Array]:
        """Prepare to give the mean plus the basis terms, from `beta` and each term's `c`."""
        mean = self.mean.at(rows)
        parts = [(part.scale(rows.nodes), part.reader(rows.nodes)) for part in self.bases]
        return lambda at: sum(
            (rows.combine(scale(at) * read(at), axis=-1) for scale, read in parts),
            mean(at),
        )

    def explicit_tensor(self, parameters: Tensors, rows: Rows) -> Tensor:
        """Return the mean plus the basis terms, from declared variables."""
        total = self.mean.tensor(parameters, rows)
        for part in self.bases:
            field = part.tensor(parameters[part.prefix + "c"], rows.nodes)
            total = total + rows.combine(part.scale(rows.nodes)(parameters, pt) * field, axis=-1)
        return total

    def log_penalty(self, parameters: Parameters) -> float:
        """Return what a point estimate adds to the log-likelihood, to steady the terms."""
        return sum(part.log_penalty(parameters) for part in self.components.values())

    def at_bounds(self, parameters: Parameters) -> list[str]:
        """Describe each estimate that has run into a limit, with the remedy."""
        return [x for part in self.components.values() for x in part.at_bounds(parameters)]

    @property
    def derivations(self) -> list[tuple[list[str], Callable]]:
        """Large variables, with a function that takes a posterior to those that follow."""
        return [x for part in self.bases for x in part.derivations]

    def profile(self, name: str, sets: Parameters, rows: Rows) -> Array:
        """Return a term's g, with shape (set, site)."""
        return np.broadcast_to(
            self.components[name].profile(rows)(sets), (count_of(sets), len(rows))
        )

    def variance(self, parameters: Parameters, rows: Rows) -> Array:
        """Return the terms' variance at each row: each one's average, times its profile."""
        parts, probes = self.components.values(), rows[:: max(1, len(rows) // _PROBES)]
        total = np.zeros(len(rows))
        for part in parts:
            total += part.variance(parameters, probes) * part.scale(rows)(parameters) ** 2
        return total

    def describe(
        self, arrays: dict[str, xr.Variable] | None = None, prefix: str = ""
    ) -> dict[str, Any]:
        """Return the options as JSON values. Large ones go into `arrays`, or are left out."""
        terms = []
        for part in self.components.values():
            shown = {option.name for option in fields(part.term) if option.repr}
            options = {k: v for k, v in part.saved.items() if k in shown or arrays is not None}
            terms.append(saving.describe_options(part.term, options, prefix + part.prefix, arrays))
        if self.options is part.term:
            return terms[0]
        own = {x.name: getattr(self.options, x.name) for x in fields(self.options)}
        del own["terms"]
        return saving.describe_options(self.options, own, prefix, arrays) | {"terms": terms}

"""A source: values with their rows and their family, which it gives its parameters at any rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size

from pymc_sphere.data.cells import OUTLINE, cell_columns
from pymc_sphere.data.layers import per_site
from pymc_sphere.data.messages import refuse
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.component import Component, Layout
from pymc_sphere.engine.families.base import KNOWN, LIMITS, Family, Wording
from pymc_sphere.engine.families.noise import NOISE_BETA, NoiseColumns, noise_terms
from pymc_sphere.engine.families.pooling import pooled, slopes
from pymc_sphere.engine.joint import Joint
from pymc_sphere.engine.mixtures import Mixture, Predictive
from pymc_sphere.engine.priors import SIGNED, Range, Scope, Tensor, Tensors, indices
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array


@dataclass(frozen=True, eq=False)
class Source:
    """Values, their rows and their family. It gives the family its parameters at any rows."""

    family: Family
    #: The coordinate that holds the family's option, or one number for all the rows.
    known: str | float | None = None
    #: None until the model is bound to data.
    data: Observations | None = None
    #: The least τ by default, as a share of the priors' scale. It keeps the posterior proper for
    #: data that the model can fit exactly.
    floor: float = 0.0
    #: The term whose profile multiplies τ too.
    follows: Component | None = None
    #: The variables, with one value for each observation, given which the noise is normal.
    mixing: tuple[str, ...] = ()
    prefix: str = ""
    #: The limits of censored values. Each is a number, a coordinate, or None.
    limits: tuple[Any, Any] = None, None
    noise_formula: str | None = None
    #: Whether the field is to be sampled, though normal noise would let it be integrated out.
    sampled: bool = False
    #: The columns of the formula for the noise, once there are data.
    noise: NoiseColumns | None = None

    @property
    def ranges(self) -> dict[str, Range]:
        """The parameters that take a prior, with the values that they can take."""
        own = self.family._ranges | ({NOISE_BETA: SIGNED} if self.noise_formula else {})
        return {self.prefix + name: values for name, values in own.items()}

    @property
    def layout(self) -> Layout:
        """The same, with the labels along their dims."""
        layout: Layout = {name: {} for name in self.ranges}
        if self.noise is not None:
            layout[self.prefix + NOISE_BETA] = {
                self.prefix + "noise_term": self.noise.design.labels
            }
        return layout

    @property
    def noise_covariates(self) -> tuple[str, ...]:
        """The coordinates that the formula for the noise reads."""
        return noise_terms(self.noise_formula).names

    @property
    def limit_columns(self) -> tuple[str, ...]:
        """The coordinates that hold limits."""
        return tuple(limit for limit in self.limits if isinstance(limit, str))

    @property
    def columns(self) -> tuple[str, ...]:
        """All the coordinates that the family reads."""
        return *filter(None, [self.column]), *self.noise_covariates, *self.limit_columns

    @property
    def mean_covariates(self) -> tuple[str, ...]:
        """Those without which there is no expected value."""
        return self.noise_covariates if self.family._mean_reads_dispersion else ()

    @property
    def dispersion(self) -> str | None:
        """The parameter that a formula for the noise would multiply."""
        return self.family._dispersion

    @property
    def atoms(self) -> tuple:
        """What has a probability, and no density: "counts", zero, or the limits."""
        limits = [limit for limit in self.limits if limit is not None]
        return ("counts",) if self.discrete else (0.0,) if self.family._zeros else tuple(limits)

    @property
    def has_zeros(self) -> bool:
        """Whether a value can be exactly zero."""
        return self.discrete or 0.0 in self.atoms

    @property
    def column(self) -> str | None:
        """The coordinate of the field that the family reads."""
        return self.known if isinstance(self.known, str) else None

    @property
    def default(self) -> float:
        """The value of the family's option at rows that lack its coordinate."""
        return (
            self.known if isinstance(self.known, float) else KNOWN.get(str(self.family.option), 1)
        )

    @property
    def is_size(self) -> bool:
        """Whether the coordinate scales the expected value. A known sd only adds to the noise."""
        return self.column is not None and self.family.option != "noise_sd"

    @property
    def discrete(self) -> bool:
        """Whether the values are whole numbers."""
        return self.family._discrete

    @property
    def is_linear(self) -> bool:
        """Whether the expected value is the link itself."""
        return self.family._link_function == "identity"

    def link_rows(self, rows: Rows) -> Rows:
        """Return where to find the link for some rows: there, or at nodes that `pool` joins."""
        return rows if self.is_linear else rows.nodes

    def pool(self, links: Any, rows: Rows, xp: Any = np) -> Any:
        """Take links at the `link_rows` to those of each row's mean response, on a last axis."""
        if rows.weights is None or self.is_linear:
            return links
        return pooled(self.family._link_function, links, rows, xp)

    def slopes(self, links: Array, rows: Rows) -> Array:
        """Return the derivative of `pool` in the link at each node."""
        return slopes(self.family._link_function, links, rows)

    @property
    def wording(self) -> Wording:
        """How to speak of the family."""
        return self.family._wording

    def rate_attrs(self, name: str) -> dict[str, str] | None:
        """Label the expected value without the family's coordinate, unless it is as the data."""
        return self.family._rate_attrs(name, self.column)

    def known_at(self, rows: Rows) -> Array:
        """Return each row's sd, trials or exposure, or one default for all."""
        given = self.column is not None and self.column in rows.covariates
        return rows.column(str(self.column)) if given else np.full(1, self.default)

    def _option(self, known: Array) -> Parameters:
        return {} if self.family.option is None else {self.family.option: known}

    def _limits(self, columns: Mapping[str, Array]) -> Parameters:
        """Return the limits that are numbers, or are among these columns."""
        limits = zip(LIMITS, self.limits, strict=True)
        given = {k: columns.get(x) if isinstance(x, str) else x for k, x in limits}
        return {name: np.atleast_1d(x) for name, x in given.items() if x is not None}

    def at(self, parameters: dict[str, Any], rows: Rows, xp: Any = np) -> dict[str, Any]:
        """Return the family's parameters along a last axis, of length 1 if all rows share one.

        Sets of parameters may be stacked. Mixing variables exist only at the data's own rows.
        """
        own = {name: parameters[self.prefix + name] for name in self.family._ranges}
        own = {k: np.asarray(x)[..., None] if xp is np else x[..., None] for k, x in own.items()}
        if self.follows is not None:
            own["tau"] = own["tau"] * self.follows.profile(rows)(parameters, xp)
        if self.noise is not None:
            logs = xp.dot(parameters[self.prefix + NOISE_BETA], self.noise(rows).T)
            own[str(self.dispersion)] = own[str(self.dispersion)] * xp.exp(logs)
        for name in filter(parameters.__contains__, self.mixing):
            if self.data is not None and (place := rows.rows_in(self.data.rows)) is not None:
                values = parameters[name]
                own[name] = (
                    np.atleast_2d(values)[0, place] if xp is np else values[..., indices(place)]
                )
        return own | self._option(self.known_at(rows)) | self._limits(rows.covariates)

    def check(self, field: xr.DataArray) -> None:
        """Refuse data that the family cannot have given."""
        if cell_columns(field) and self.family._link_function is None:
            raise ValueError(
                f"The {self.wording.name} family takes values at points, and these are over cells. "
                'For means, use "normal", "student_t", "gamma" or "tweedie", and for counts '
                '"poisson", "negative_binomial" or "binomial". To take the cells for points, pass '
                f"field.drop_vars({OUTLINE!r})."
            )
        values, known = field.to_numpy(), np.full(field.shape, self.default)
        columns = {
            name: per_site(field[name], field).reshape(field.shape)
            for name in (self.column, *self.limit_columns)
            if name is not None and name in field.coords
        }
        if self.column in columns:
            self.check_known(known := columns[self.column], ~np.isnan(values))
        for name in filter(columns.__contains__, self.limit_columns):
            if columns[name].dtype.kind != "f":
                raise ValueError(f"The limit {name!r} of censored= must hold numbers.")
            remedy = "Where a value had no limit, give one that lies beyond all the values."
            missing = ~np.isnan(values) & ~np.isfinite(columns[name])
            refuse(missing, f"The limit {name!r} of censored= is missing or infinite", remedy)
        given = self._option(known) | self._limits(columns)
        self.family._check_values(values, given, self.column is not None)

    def check_known(self, known: np.ndarray, used: Any = True) -> None:
        """Refuse an impossible sd, number of trials or exposure."""
        label = f"{self.family.option}={self.column!r}"
        if known.dtype.kind != "f":
            raise ValueError(f"{label} must name a coordinate that holds numbers.")
        remedy = "Correct it, or set the value there to NaN to leave it out."
        refuse(used & ~np.isfinite(known), f"The coordinate of {label} is missing", remedy)
        refuse(used & (known < 0), f"The coordinate of {label} is negative", remedy)
        self.family._check_known(known, used, label)

    def to_link(self, values: Array, rows: Rows) -> Array:
        """Put values on the scale of the link: exactly if the noise is normal, and else roughly."""
        return self.family.to_link(values, self._option(self.known_at(rows)))

    def log_jacobian(self, values: Array) -> float:
        """Return what takes a joint density on the link's scale to one of the values."""
        return self.family._log_jacobian(values)

    def noise_sd(self, parameters: dict[str, Any], rows: Rows, xp: Any = np) -> Any:
        """Return the sd of the normal noise on the link's scale, given any mixing variables."""
        return self.family._noise_sd(self.at(parameters, rows, xp), xp)

    def log_density(self, values: Array, link: Array, parameters: Parameters, rows: Rows) -> Array:
        """Return each value's log density."""
        return self.family.log_density(values, link, self.at(parameters, rows))

    def derivatives(
        self, values: Array, link: Array, parameters: Parameters, rows: Rows
    ) -> tuple[Array, Array, Array]:
        """Return the log density up to a constant, its gradient in the link, and its curvature."""
        return self.family.derivatives(values, link, self.at(parameters, rows))

    def mean(self, link: Array, parameters: Parameters, rows: Rows) -> Array:
        """Return the expected value."""
        return self.family.mean(link, self.at(parameters, rows))

    def draw(
        self, link: Array, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Array:
        """Draw observations."""
        return np.asarray(self.family.draw(link, self.at(parameters, rows), rng), float)

    def predictive(self, link: Mixture, sets: Parameters, rows: Rows, noise: bool) -> Predictive:
        """Return the distribution of new observations, or of their expected value."""
        fresh = {name: x for name, x in sets.items() if name not in self.mixing}
        own = {name: np.atleast_2d(x)[:, None] for name, x in self.at(fresh, rows).items()}
        return self.family._predictive(link, own, noise)

    def declare(self, scope: Scope, dims: tuple[str, ...]) -> Tensors:
        """Declare the family's parameters, and any mixing variables along the data's `dims`."""
        declared = self.family._declare(scope.within(self.prefix), dims, self.floor)
        if self.noise is not None:
            declared[NOISE_BETA] = self.noise.declare(scope.within(self.prefix))
        return {self.prefix + name: tensor for name, tensor in declared.items()}

    def observe(
        self, scope: Scope, link: Tensor, parameters: Tensors, dims: tuple, **further: Tensor
    ) -> None:
        """Declare the values as `y`, independent given their links. With gaps, `y` is flat.

        The family gets any `further` links among its parameters.
        """
        assert self.data is not None
        values = self.data.values.reshape(*scope.shape(dims[:-1]), -1)
        own = self.at(parameters, self.data.rows, pt) | further
        if np.isnan(values).any():
            present, ones = np.flatnonzero(~np.isnan(values)), np.ones(values.shape)
            link = (link * ones).ravel()[indices(present)]
            own = {k: pt.flatten(x * ones)[indices(present)] for k, x in own.items()}
            values, dims = values.flat[present], (scope.dim(self.prefix + "observation", present),)
        law = self.family._declared(link, {k: pt.as_tensor(x) for k, x in own.items()})
        law = change_dist_size(law, values.shape)
        name, observed = self.prefix + "y", values.astype(law.dtype)
        pm.modelcontext(None).register_rv(law, name, observed=observed, dims=dims)

    def observe_jointly(self, name: str, joint: Joint, **keywords: Any) -> Tensor:
        """Declare values that are jointly normal on the link's scale, and return them on that."""
        y = self.family._declare_joint(name, joint, **keywords)
        return self.family.to_link(pm.modelcontext(None).rvs_to_values[y], {})

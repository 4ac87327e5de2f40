"""The component of a basis term with `time=AR1()`.

Its independent coefficients are the innovations at every knot. Seen so, it is a basis term like
any other, whose functions depend on ρ. That serves sums with kernel terms. Without those, the
Kalman filter works on one time's `layer` instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sphere import _checks
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.basis import BasisComponent, Fields, Simulator
from pymc_sphere.engine.component import Company, Layout
from pymc_sphere.engine.priors import SHARE, Range, Scope, Tensor, Tensors, indices
from pymc_sphere.engine.series.placed import rows_of
from pymc_sphere.solvers import timeline
from pymc_sphere.solvers.low_rank import Gram, Spread, variances
from pymc_sphere.solvers.regression import Index, Parameters, count_of, one_set
from pymc_sphere.sphere.basis import Block, multiply
from pymc_sphere.sphere.sites import Array

# A time this share of a step from a knot is that knot, in `conditional`.
_SAME_TIME = 1e-6


class SeriesComponent(BasisComponent):
    """A basis term at each time, whose blocks each have a memory."""

    #: The kind of component at one time. Its layout has the dim "level", an entry for each block.
    layer_class: ClassVar[type]

    def __init__(self, term: Any, prefix: str = "", position: int = 0) -> None:
        super().__init__(term, prefix, position)
        self._layer, self.knots = self.layer_class(term, prefix, position), term.time.knots

    @property
    def layer(self) -> Any:
        """The term at any one time."""
        return self._layer

    @property
    def covariates(self) -> tuple[str, ...]:
        """The coordinates of the field that the term reads."""
        return *self.layer.covariates, "time"

    @property
    def shaping(self) -> list[str]:
        """The parameters on which the term's functions depend."""
        return ["eta", "rho"]

    def settled(self, company: Company) -> Any:
        """Take the knots and the step from the data."""
        knots = np.unique(company.rows.column("time"))
        usual = float(f"{np.median(np.diff(knots)):.6g}") if len(knots) > 1 else 1.0
        time = replace(self.term.time, step=self.term.time.step or usual, knots=knots)
        return replace(self.layer.settled(company), time=time)

    @property
    def description(self) -> str:
        """What the term is, as the end of a sentence."""
        return f"{self.layer.description}. Its coefficients change in time, and remember their past"

    @property
    def mean_degrees(self) -> tuple[int, int]:
        """Those of one time."""
        return self.layer.mean_degrees

    @property
    def saved(self) -> dict[str, Any]:
        """The knots follow from the data."""
        return self.layer.saved | {"time": replace(self.term.time, knots=None)}

    @cached_property
    def ranges(self) -> dict[str, Range]:
        """The parameters that take a prior."""
        return self.layer.ranges | {"rho": SHARE}

    @property
    def layout(self) -> Layout:
        """Each level has its ρ, which is also reported as a length of time."""
        levels = (own := self.layer.layout)["sigma"]
        return own | dict.fromkeys(["rho"] if "rho" in self.fixed else ["rho", "memory"], levels)

    @property
    def fixed(self) -> dict[str, Any]:
        """The parameters that have a fixed value."""
        return self.layer.fixed

    def declare(self, scope: Scope, rows: Rows) -> Tensors:
        """Declare ρ too."""
        parameters = self.layer.declare(scope, rows)
        dims = (scope.dim("level", self.layout["rho"]["level"]),)
        rho = parameters["rho"] = scope.parameter("rho", pm.Beta.dist(1, 1), dims)
        if "memory" in self.layout:
            memory = -self.term.time.step / pt.log(rho)
            parameters["memory"] = pm.Deterministic(scope.prefix + "memory", memory, dims=dims)
        return parameters

    def leading(self, rows: Rows, replicates: dict[str, Any]) -> dict[str, Any]:
        """Return the knots in the user's terms."""
        assert rows.clock is not None
        return {"time": rows.clock.labels(self.knots)}

    def rates(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Return each block's log ρ for a unit of time."""
        return xp.log(parameters[self.prefix + "rho"]) / self.term.time.step

    def declare_coefficients(
        self, scope: Scope, parameters: Tensors, leading: tuple[str, ...]
    ) -> tuple[Tensor, Tensors]:
        """Declare c at every knot, from standard normal innovations."""
        dims = (*leading, scope.dim(self.dim, range(self.layer.size)))
        sd, latents = self.layer.declare_sd(scope, parameters, dims)
        raw = pm.Normal(scope.prefix + "c_raw", shape=scope.shape(dims), dims=dims)
        rates, knots = self.rates(parameters, pt)[self.layer.level_index], self.knots
        fresh = pt.sqrt(-pt.expm1(2 * np.diff(knots)[:, None] * rates))
        c, lag = sd * raw * pt.concatenate([np.ones((1, self.layer.size)), fresh]), 1
        # Doubling the lag runs the recursion without a loop over time.
        while lag < len(knots):
            c = c[lag:].inc(pt.exp((knots[lag:] - knots[:-lag])[:, None] * rates) * c[:-lag])
            lag *= 2
        return pm.Deterministic(scope.prefix + "c", c, dims=dims), latents | {"c_raw": raw}

    def tensor(self, coefficients: Tensor, rows: Rows) -> Tensor:
        """Return the field at rows whose times are knots."""
        times, (sites, place) = rows.column("time"), rows.places
        step = self.knots.searchsorted(times - _SAME_TIME * self.term.time.step)
        if np.any(np.append(self.knots, np.inf)[step] - times > _SAME_TIME * self.term.time.step):
            raise ValueError(
                "A term with time=ps.AR1() has coefficients only at the times that it was declared "
                "at. Give those times, or use ps.Fit(model, field, idata).predict for any other."
            )
        if len(self.knots) * len(sites) <= self.layer.rank * len(rows) / 8:
            return self.layer.synthesize(coefficients, sites, pt)[indices(step), indices(place)]
        series = self.layer.series(coefficients)
        return (series[indices(step)] * self.layer.matrix(rows.sites)).sum(axis=1)

    @cached_property
    def size(self) -> int:
        """The number of innovations."""
        return len(self.knots) * self.layer.size

    @cached_property
    def state(self) -> tuple[Index, Index]:
        """For each row of one time's blocks, its column of F and its block."""
        rows = [np.arange(block.rows.start, block.rows.stop) for block in self.layer.blocks]
        return np.concatenate(rows), np.repeat(np.arange(len(rows)), [len(x) for x in rows])

    @property
    def rank(self) -> int:
        """The blocks' rows, at every knot."""
        return len(self.knots) * len(self.state[0])

    @cached_property
    def level_index(self) -> Index:
        """Each innovation's block."""
        return np.tile(self.layer.level_index, len(self.knots))

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks of M, knot by knot. They share no rows, since each has its own ρ."""
        blocks, down, across = [], 0, 0
        for *_, matrix in self.layer.blocks * len(self.knots):
            rows, columns = matrix.shape
            blocks.append(Block(slice(down, down + rows), slice(across, across + columns), matrix))
            down, across = down + rows, across + columns
        return blocks

    @cached_property
    def grams(self) -> list[Gram]:
        """For each block, the map from weights to its part of the covariance of M c."""
        return self.layer.grams * len(self.knots)

    def scales(self, parameters: Parameters) -> Array:
        """Return the innovations' scales, with shape (knot, block)."""
        fresh = np.sqrt(timeline.renewal(timeline.gaps(self.knots), self.rates(parameters)))
        return fresh * [scale for scale, _ in self.layer.spreads(parameters)]

    def stage_scales(self, parameters: Parameters) -> Array:
        """Return the scale of each block of innovations, knot by knot."""
        return self.scales(parameters).ravel()

    def decays(self, parameters: Parameters, gaps: Array) -> Array:
        """Return each block's correlation over each gap."""
        return np.exp(np.outer(gaps, self.rates(parameters)))

    def bridge(self, parameters: Parameters, knots: Array, times: Array) -> Array:
        """Weigh the state before, and the next innovation, at times between two knots."""
        return np.array(timeline.bridge(knots, times, self.rates(parameters))[:2])

    def spreads(self, parameters: Parameters) -> list[Spread]:
        """Return the innovations' variances, block by block."""
        levels = [weights for _, weights in self.layer.spreads(parameters)]
        return [
            Spread(scale, weights[t % len(weights), None])
            for t, scales in enumerate(self.scales(parameters).tolist())
            for scale, weights in zip(scales, levels, strict=True)
        ]

    def design(self, rows: Rows) -> Callable[[Parameters], Array]:
        """Prepare to give what each innovation adds at each point."""
        (column, level), times = self.state, rows.column("time")
        functions, step = self.functions(rows), self.knots.searchsorted(times)
        lags, inside = times[:, None] - self.knots, np.flatnonzero(step < len(self.knots))

        def design(parameters: Parameters) -> Array:
            rates = self.rates(parameters)
            weights = np.exp(np.where(lags > 0, lags, np.inf)[..., None] * rates)
            weights[inside, step[inside]] = timeline.bridge(self.knots, times[inside], rates).fresh
            matrix = functions(parameters)[:, None, column]
            return (weights[..., level] * matrix).reshape(len(times), -1)

        return design

    def coefficients(self, parameters: Parameters, raw: Array) -> Array:
        """Return c, with shape (knot, coefficient), from the standardised innovations."""
        innovations = raw * np.sqrt(variances(self.spreads(parameters)))
        return timeline.accumulate(
            self._decays(parameters), innovations.reshape(len(self.knots), -1)
        )

    def innovations(self, parameters: Parameters) -> Array:
        """Undo `coefficients`, for the c that is among the parameters."""
        c = parameters[self.prefix + "c"]
        fresh = np.vstack([c[:1], c[1:] - self._decays(parameters)[1:] * c[:-1]])
        return fresh / np.sqrt(variances(self.spreads(parameters))).reshape(c.shape)

    def _decays(self, parameters: Parameters) -> Array:
        """Return each coefficient's correlation with the knot before, at every knot."""
        return self.decays(parameters, timeline.gaps(self.knots))[:, self.layer.level_index]

    def realiser(self, rows: Rows) -> Callable[[Parameters, Array], Array]:
        """Prepare to take standardised innovations to the field, at the data's own rows."""
        functions_at, steps = rows_of(self.layer, rows), list(timeline.groups(rows.column("time")))

        def realise(parameters: Parameters, raw: Array) -> Array:
            series = multiply(self.layer.blocks, self.coefficients(parameters, raw))
            field = np.empty((len(rows), 1))
            for own, (_, index) in zip(series, steps, strict=True):
                field[index, 0] = functions_at(index) @ own
            return field

        return realise

    def reader(self, rows: Rows) -> Callable[[Parameters], Array]:
        """Prepare to give the field's mean at any times, given its coefficients at the knots."""
        (column, level), times = self.state, rows.column("time")
        matrix, step = self.layer.matrix(rows.sites)[:, column], self.knots.searchsorted(times)

        def read(parameters: Parameters) -> Array:
            c, rates = parameters[self.prefix + "c"], self.rates(parameters)
            path = np.hstack([c[:, own] @ block.T for _, own, block in self.layer.blocks])
            before, fresh, _ = timeline.bridge(self.knots, times, rates)
            last = np.minimum(step, len(path) - 1)
            before -= fresh * np.exp(np.outer(timeline.gaps(self.knots)[last], rates))
            return np.vecdot(
                matrix, before[:, level] * path[step - 1] + fresh[:, level] * path[last]
            )

        return read

    def fields(self, sets: Parameters) -> Fields:
        """Prepare to give the field's mean for each set's coefficients."""

        def at(rows: Rows, run: slice) -> Array:
            read = self.reader(rows[run])
            return np.array([read(one_set(sets, k)) for k in range(count_of(sets))])

        return lambda rows: partial(at, rows)

    def walk(
        self, parameters: Parameters, lags: Array, draw: Callable[[], Array]
    ) -> Iterator[Array]:
        """Yield c after each lag, from zero. `draw` gives coefficients with the term's variance."""
        rates, c = self.rates(parameters)[self.layer.level_index], np.zeros(())
        for lag in lags:
            c = np.exp(lag * rates) * c + np.sqrt(-np.expm1(2 * lag * rates)) * draw()
            yield c

    def simulator(self, rows: Rows) -> Simulator:
        """Prepare to draw fresh series."""
        functions_at = rows_of(self.layer, rows)
        times, indices = zip(*timeline.groups(rows.column("time")), strict=True)

        def simulate(parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
            fields, lags = np.empty((count, len(rows))), timeline.gaps(np.array(times))
            path = self.walk(parameters, lags, lambda: self.layer.draw(parameters, count, rng))
            for index, c in zip(indices, path, strict=True):
                fields[:, index] = multiply(self.layer.blocks, c) @ functions_at(index).T
            return fields

        return simulate

    def check_size(self, values: Array) -> None:
        """Refuse data that one chain could not hold."""
        _checks.fits_in_memory(
            10.0 * self.rank * min(len(self.state[0]), values.size) + 20 * values.size,
            f"Following {self.layer.size:,} coefficients through {len(self.knots):,} times",
            'Round the times, lower the last level, or use ps.Matern(along=["time"]).',
        )

    def variance(self, parameters: Parameters, rows: Rows) -> float:
        """Return the field's average variance over some rows, without its profile."""
        return self.layer.variance(parameters, rows)

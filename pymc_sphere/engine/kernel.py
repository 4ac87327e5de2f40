"""The component of a term that is known by its covariance."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.component import Component
from pymc_sphere.engine.multipliers import Multiplier
from pymc_sphere.engine.pairs import NeedsSitesError, Pairs, table_nodes
from pymc_sphere.engine.profiles import Scale
from pymc_sphere.engine.summed_pairs import SummedPairs
from pymc_sphere.solvers.regression import Index, Parameters
from pymc_sphere.solvers.tables import cubics
from pymc_sphere.sphere.sites import Array, distinct_rows

#: The usual number of Vecchia's neighbours. docs/methods/vecchia.md has its errors.
NEIGHBORS = 48
#: Predictions from up to this many values are exact, whatever the likelihood's solver was.
MOST_KRIGED = 4000
_DIFFERENCE = 1e-6


class KernelComponent(Component):
    """A Gaussian field that the likelihood integrates out. All such terms share one solver."""

    #: A faster `Covariance` that the term offers for a model of itself alone. It says through
    #: `obstacle` which data it cannot take.
    solver: ClassVar[Any] = None
    #: Whether `table` is as accurate as `evaluate`.
    exact_table: ClassVar[bool] = False

    @property
    def shaping(self) -> list[str]:
        """The parameters on which the covariance depends."""
        return ["eta", *self.ranges]

    @property
    def categories(self) -> Multiplier | None:
        """The further coordinate that tells any independent copies of the field apart."""
        return self.by if self.by and self.by.levels else None

    def scale(self, rows: Rows) -> Scale:
        """Return what multiplies the field. For weighted sums, that is inside their covariance."""
        return Scale(np.empty((len(rows), 0)), "") if rows.weights else super().scale(rows)

    def evaluate(self, parameters: dict[str, Any], pairs: Pairs, xp: Any = np) -> Any:
        """Return the covariance within each pair, without what `scale` gives."""
        if pairs.sums is not None:
            if self not in pairs.sums:
                pairs.sums[self] = SummedPairs(self, pairs.ends())
            return pairs.sums[self](parameters, xp)
        values = self.within_category(parameters, pairs, xp)
        return values if self.categories is None else values * pairs.alike(self.categories)

    def within_category(self, parameters: dict[str, Any], pairs: Pairs, xp: Any) -> Any:
        """Return the same for one copy of the field."""
        values = self.term.evaluate(self.own(parameters), pairs, xp)
        if np.ndim(values) == 0:
            return values * np.ones(pairs.chord.shape)
        if values.ndim != 1 or (xp is np and len(values) != len(pairs.chord)):
            raise ValueError(
                f"{type(self.term).__name__}.evaluate must return one covariance for each pair, "
                "in the shape of pairs.chord."
            )
        return values

    def table(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Tabulate the covariance over the distance that `metric` measures."""
        return cubics(self.evaluate(parameters, table_nodes(), xp), xp)

    @property
    def always_tabulated(self) -> bool:
        """Whether exact solvers read `table` too. A kink would make its matrix indefinite."""
        return False

    def fill(self, parameters: Parameters, table: Array, nearest: float) -> None:
        """Write `table` into an array. Chords between zero and the `nearest` may be left out."""
        table[:] = self.table(parameters)

    def metric(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Return the weights in the squared distance: of the chord, "", and of each coordinate."""
        return {"": 1.0}

    def coordinates(self, parameters: Parameters, rows: Rows) -> Array:
        """Place points so that their squared distance is the table's argument."""
        columns = [
            np.sqrt(weight) * (rows.column(axis) if axis else rows.sites.vectors)
            for axis, weight in self.metric(parameters).items()
        ]
        return np.ascontiguousarray(np.column_stack(columns))

    @property
    def tabled(self) -> bool:
        """Whether `pullback` needs the gradient in the table's entries, which is dear."""
        return True

    def pullback(
        self, parameters: Parameters, by_log_sd: float, by_table: Array, by_logs: dict[Any, float]
    ) -> Parameters:
        """Return a gradient in the parameters. `by_logs` is that in the logs of the `metric`."""
        here = self.table(parameters)
        return self.differences(lambda at: np.vdot(by_table, self.table(at) - here), parameters)

    def differences(self, change: Callable[[Parameters], Any], at: Parameters) -> Parameters:
        """Differentiate a function, which is zero `at` some parameters, in the term's own."""
        gradient = {}
        for name in (self.prefix + name for name in self.ranges if name not in self.fixed):
            steps = _DIFFERENCE * np.where(at[name] == 0, 1, np.abs(at[name]))
            ways = np.diag(steps.ravel()).reshape(-1, *steps.shape)
            changes = [change(at | {name: at[name] + way}) for way in ways]
            gradient[name] = np.reshape(changes, steps.shape) / steps
        return gradient

    @property
    def stretch(self) -> dict[Any, float]:
        """The radii that a unit of each further coordinate counts for, in choosing neighbours."""
        return {} if self.categories is None else {self.categories: self.categories.stretch}

    @property
    def neighbors(self) -> Any:
        """The number of Vecchia's neighbours that the term asks for, None for exact, or "auto"."""
        return self.term.neighbors

    @property
    def refine(self) -> bool:
        """Whether the term asks for its approximation to be measured and improved."""
        return self.neighbors is not None and self.term.refine

    @cached_property
    def tabulable(self) -> bool:
        """Whether the covariance depends on a distance alone, so that `table` can hold it."""
        if self.categories is not None:
            return False
        parameters = {self.prefix + name: np.array(0.5) for name in self.ranges}
        try:
            with np.errstate(all="ignore"):
                self.evaluate(parameters, Pairs(np.array([0.0, 1.0])))
        except NeedsSitesError:
            return False
        return True

    def variance(self, parameters: Parameters, rows: Rows) -> float:
        """Return the field's average variance over some rows, without its profile."""
        return float(self.evaluate(parameters, Pairs.same(rows)).mean())


def locate(rows: Rows, stretch: dict[str, float]) -> Array:
    """Return the coordinates in which neighbours are chosen, given some terms' `stretch`."""
    further = (factor * rows.column(name) for name, factor in stretch.items())
    return np.column_stack([rows.sites.vectors, *further])


def places_of(rows: Rows, kernels: Sequence[KernelComponent]) -> tuple[Rows, Index]:
    """Return the rows that some terms can tell apart, and which of them each row is."""
    if rows.weights is not None:
        return rows, np.arange(len(rows))
    names = sorted({name for kernel in kernels for name in kernel.covariates})
    columns = (rows.covariates[name] for name in names)
    numbers = (x if x.dtype.kind == "f" else np.unique(x, return_inverse=True)[1] for x in columns)
    place = distinct_rows(np.column_stack([rows.sites.vectors, *numbers]))[1]
    return rows[np.unique(place, return_index=True)[1]], place

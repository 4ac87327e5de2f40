"""The part of the plan that chooses the solvers: of the likelihood, and of predictions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from pymc_sphere import _checks
from pymc_sphere._progress import log
from pymc_sphere.data.messages import warn
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.basis import Bases, BasisComponent, BasisMatrix
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.component import Component
from pymc_sphere.engine.covariances.areas import AreaKriging, DenseAreas, FullScaleAreas
from pymc_sphere.engine.covariances.base import Covariance, KernelCovariance, Kriging, Noise
from pymc_sphere.engine.covariances.dense import DenseCovariance
from pymc_sphere.engine.covariances.full_scale import FullScale
from pymc_sphere.engine.covariances.vecchia import TabulatedVecchia, VecchiaCovariance
from pymc_sphere.engine.families.noise import NoiseColumns
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.families.sources import Sources
from pymc_sphere.engine.formulas.parsing import parse
from pymc_sphere.engine.formulas.values import Levels, Values
from pymc_sphere.engine.kernel import MOST_KRIGED, NEIGHBORS, KernelComponent
from pymc_sphere.engine.likelihood import BasisLikelihood, WhitenedDesign
from pymc_sphere.engine.mean import DeclaredMean
from pymc_sphere.engine.options import ModelOptions
from pymc_sphere.engine.series.component import SeriesComponent
from pymc_sphere.engine.series.likelihood import SeriesLikelihood
from pymc_sphere.engine.treatments import FIELD, Integrated, Sampled, Treatment
from pymc_sphere.inference.accuracy import FIRST_SIZE, Accuracy, Sample, at_the_mode, refine
from pymc_sphere.inference.plan.families import needs_sampled_field, needs_weights
from pymc_sphere.solvers.low_rank import Form, PrecisionForm
from pymc_sphere.solvers.regression import (
    WEIGHTS,
    Likelihood,
    Parameters,
    Regression,
    gap_patterns,
    less_mean,
)
from pymc_sphere.sphere.sites import Array

# neighbors="auto" is exact up to the first number of rows, and takes the second beyond. A sampled
# field has no noise, so it needs fewer neighbours, and it costs more if exact. So do cells.
_INTEGRATED, _SAMPLED = (2000, NEIGHBORS), (400, 24)
#: A set with a sampled field holds less of the uncertainty, so predictions use more of those.
MORE_SETS = 4
# Under a sampled field, each column of the mean costs a solve. Groups with more levels have none.
_MOST_COLUMNS = 100
# Where the field is integrated out, their columns cost the rows times the square of their number.
# Beyond this much, sampling the field is the cheaper.
_MOST_GROUP_WORK = 4e9

_TOO_FINE = "Use fewer of them, as with a lower last level, and leave fine detail to ps.Matern."
_TOO_LONG = 'Beside a kernel term each time has its own. Use ps.Matern(along=["time"]) instead.'


def _kernels(parts: Sequence[Component]) -> list[KernelComponent]:
    return [part for part in parts if isinstance(part, KernelComponent)]


def has_kernel(parts: Sequence[Component]) -> bool:
    """Say whether any of the terms is known by its covariance."""
    return bool(_kernels(parts))


def for_groups(formula: str | None, source: Source) -> Source:
    """Return the source, marked for a sampled field if a formula has very many groups."""
    assert source.data is not None
    values, terms = Values(source.data.rows.nodes), parse(formula).terms
    count = sum(len(Levels(values, term.groups).labels) for term in terms if term.groups)
    many = count**2 * len(source.data.rows) > _MOST_GROUP_WORK and len(source.data.values) == 1
    return replace(source, sampled=many and count > _MOST_COLUMNS)


def _limits(rows: Rows, sampled: bool) -> tuple[int, int]:
    return _SAMPLED if sampled or rows.weights else _INTEGRATED


def _automatic_neighbors(rows: Rows, sampled: bool) -> int | None:
    most, usual = _limits(rows, sampled)
    return None if len(rows) <= most else usual


def with_neighbors(parts: Sequence[Component], rows: Rows, sampled: bool) -> list[Any]:
    """Return the terms with neighbors="auto" settled. Kernel terms share the most exact solver."""
    asked = [kernel.neighbors for kernel in _kernels(parts) if kernel.neighbors != "auto"]
    if asked:
        neighbors = None if None in asked else max(asked)
    elif (neighbors := _automatic_neighbors(rows, sampled)) or has_kernel(parts):
        kind = f"a Vecchia approximation with {neighbors} neighbours to " if neighbors else ""
        log.info(
            f"Chose {kind}the exact covariance for {len(rows):,} sites. Pass neighbors= to change "
            "this."
        )
    automatic = [kernel for kernel in _kernels(parts) if kernel.neighbors == "auto"]
    settled = {"neighbors": neighbors} | ({"refine": True} if neighbors and not asked else {})
    return [replace(x.term, **settled) if x in automatic else x.term for x in parts]


class _Solver(NamedTuple):
    """A kind of `Covariance`, what it is, and why it was chosen."""

    kind: Any
    words: str
    reason: str


class Solvers:
    """A model bound to its data, with the solvers that suit them."""

    def __init__(
        self,
        options: ModelOptions,
        components: dict[str, Component],
        source: Source,
        *,
        prior: bool = False,
    ) -> None:
        """With `prior`, the field is only declared, and the source's family plays no part."""
        self._arguments: tuple = options, components, source
        parts = list(components.values())
        #: Whether the field is sampled, and not integrated out.
        self.sampled, self._prior = prior or needs_sampled_field(source), prior
        follows = None
        if not (self.sampled or isinstance(source, Sources)):
            follows = next((part for part in parts if part.scaling.with_noise), None)
        assert source.data is not None
        data, text = source.data, source.noise_formula
        source = replace(
            source,
            noise=None if text is None else NoiseColumns(text, data.rows, data.positions),
            floor=max(part.noise_floor for part in parts),
            follows=follows,
            mixing=(WEIGHTS,) if needs_weights(source) and not prior else (),
        )
        bases = Bases([part for part in parts if isinstance(part, BasisComponent)])
        most = _MOST_COLUMNS if self.sampled and len(data.values) == 1 else np.inf
        self.model = model = BoundModel(options, components, _kernels(parts), bases, source, most)
        self.series = {k: x for k, x in components.items() if isinstance(x, SeriesComponent)}
        self.heavy = [part for part in bases if part.mixing]
        self.at_points = model.rows.weights is None
        #: Whether the noise is normal, with the sd τ everywhere.
        self.uniform = not (
            self.sampled
            or follows
            or source.known
            or source.mixing
            or source.noise_formula
            or isinstance(source, Sources)
        )
        self.filtered = bool(self.series and self.at_points and not model.kernels)
        #: Whether each draw holds the whole field, as coefficients.
        self.holds_field = not (model.kernels or self.series)
        self._solver, self._obstacle = self._choose_solver()
        self._by_neighbors = issubclass(self._solver.kind, VecchiaCovariance)
        #: Whether the fit is to measure Vecchia's approximation, and improve on it.
        self.refines = self._by_neighbors and any(kernel.refine for kernel in model.kernels)
        #: What a fit measured, if its predictions are approximate.
        self.accuracy: Accuracy | None = None
        self._full_scales: dict[int, FullScale] = {}

    def __reduce__(self) -> tuple:
        # What has been computed is large, and can be made again.
        return type(self), self._arguments, {"accuracy": self.accuracy}

    # The solver.

    def _choose_solver(self) -> tuple[_Solver, str | None]:
        """Also say why a term that offers a faster solver of its own cannot use it."""
        model, kernels, obstacle = self.model, self.model.kernels, None
        if not kernels:
            return _Solver(Noise, "", ""), None
        if offer := next((kernel.solver for kernel in kernels if kernel.solver), None):
            if (obstacle := self._obstacle_to(offer)) is None:
                return _Solver(offer, offer.description, "the term offers it for these sites"), None
            reason = obstacle.partition(". ")[0]
        else:
            asked = [kernel.neighbors for kernel in kernels]
            neighbors = None if None in asked else max(asked)
            reason = f"neighbors={neighbors} asks for it"
            rows = model.source.link_rows(model.rows)
            most = _limits(rows, self.sampled)[0]
            if neighbors == _automatic_neighbors(rows, self.sampled):
                reason = f"there are {'more than' if neighbors else 'at most'} {most:,} sites"
            if neighbors is not None:
                words = f"Vecchia's approximation with {neighbors} neighbours"
                if rows.weights is None and all(kernel.tabulable for kernel in kernels):
                    return _Solver(
                        TabulatedVecchia, f"{words}, from tables of distance", reason
                    ), None
                return _Solver(VecchiaCovariance, f"{words}, evaluated pair by pair", reason), None
        return _Solver(DenseCovariance, "the exact dense covariance", reason), obstacle

    def _obstacle_to(self, offer: Any) -> str | None:
        model, source = self.model, self.model.source
        if len(model.components) > 1:
            return "its own solver takes no other terms. Fit it alone"
        if needs_sampled_field(source) or source.mixing:
            return (
                f"the ring solver needs normal noise, which family={source.wording.name!r} lacks. "
                "Use the normal or the lognormal family"
            )
        return offer.obstacle(model.kernels[0], model.rows, None if self.sampled else source)

    def tell_if_dense(self) -> None:
        """Say so, if a term has to give up its own solver for the dense one."""
        if self._obstacle is None:
            return
        model = self.model
        term = next(type(kernel.term).__name__ for kernel in model.kernels if kernel.solver)
        # Whoever adds terms, or declares a field at their own sites, expects to pay for that.
        tell = warn if len(model.components) == 1 and model.data.values.any() else log.info
        tell(
            f"{term} will use the dense solver. Each step then factors a matrix of "
            f"{len(model.rows):,} rows ({math.ceil(8e-6 * len(model.rows) ** 2):,} MB), in a time "
            f"that grows with the cube of that number. The reason is that {self._obstacle}, or use "
            "ps.Matern in its place."
        )

    def covariance_at(self, rows: Rows, source: Source | None = None) -> Any:
        """Return the likelihood's solver at any rows, with the noise of a source."""
        kind = self._solver.kind
        kind = VecchiaCovariance if rows.weights and self._by_neighbors else kind
        return kind(self.model.kernels, rows, source)

    @cached_property
    def covariance(self) -> Covariance:
        """That of the kernel terms and the noise at the data's rows."""
        return self.covariance_at(self.model.rows, self.model.source)

    @cached_property
    def field_covariance(self) -> KernelCovariance | None:
        """That of any kernel terms alone, at the data's distinct places."""
        return self.covariance_at(self.model.places[0]) if self.model.kernels else None

    def _predicts_exactly(self, effort: int = 1) -> bool:
        """Say whether predictions can afford dense factors, `effort` times over.

        Neighbours harm predictions far more than the likelihood, which is needed more often.
        """
        model, count = self.model, len(self.kriged[0])
        if self.sampled:
            sizes = [count] * max(effort, MORE_SETS)
        else:
            groups = gap_patterns(model.data.values, apart=bool(model.source.mixing))
            sizes = [len(present) for _, present in groups] * effort
        return bool(max(np.linalg.norm(sizes, 3), count) <= MOST_KRIGED * (1 + 1e-9))

    @property
    def kriged(self) -> tuple[Rows, Source | None]:
        """The rows that predictions are conditioned on, and the source of any noise there."""
        model = self.model
        if self.sampled:
            return model.rows if self._prior else model.places[0], None
        return model.rows, model.source

    def _full_scale(self, size: int) -> FullScale:
        if size not in self._full_scales:
            self._full_scales[size] = FullScale(self.model.kernels, *self.kriged, size)
        return self._full_scales[size]

    def area_kriging(self, draws: int) -> AreaKriging:
        """Return the covariance to predict areas by. Neighbours alone would not do for those."""
        if isinstance(inner := self.kriging(), VecchiaCovariance):
            inner = self._full_scale(FIRST_SIZE)
        kinds = {DenseCovariance: DenseAreas, FullScale: FullScaleAreas}
        return kinds.get(type(inner), AreaKriging)(inner, draws)

    def kriging(self, effort: int = 1) -> Kriging:
        """Return the covariance to predict by. `effort` multiplies the number of its factors."""
        if self._by_neighbors and self._predicts_exactly(effort):
            return DenseCovariance(self.model.kernels, *self.kriged)
        if self.refines:
            return self._full_scale(self.accuracy.size if self.accuracy else FIRST_SIZE)
        return self.covariance_at(*self.kriged)

    @property
    def can_check_neighbors(self) -> bool:
        """Whether the likelihood is approximate, and predictions have a better one."""
        return self.refines or (self._by_neighbors and self._predicts_exactly())

    @cached_property
    def measures(self) -> bool:
        """Whether predictions use the full-scale approximation, whose error a fit measures."""
        return self.refines and not self._predicts_exactly()

    def measure(self, at: Parameters) -> None:
        """Settle the `accuracy`, at one set of parameters with its latent variables."""
        model, first = self.model, self._full_scale(FIRST_SIZE)
        if self.sampled:
            sample = Sample(first, np.arange(len(first.rows)), np.atleast_2d(at[FIELD])[0])
        else:
            data = model.regression(apart=bool(model.source.mixing))
            group = max(data.groups, key=lambda group: len(group.present))
            residuals, at = less_mean(group.columns, at["beta"] - data.rough), group.own(at)
            sample = Sample(first, group.present, residuals[:, 0])
        accuracy = refine(sample, self._full_scale, at)
        # Beside basis terms, or under a sampled field, the neighbours' density is no likelihood.
        if not (self.sampled or model.bases):
            covariance = cast(VecchiaCovariance, self.covariance)
            mode, shift = at_the_mode(sample, model, covariance, at)
            accuracy = accuracy._replace(mode=mode, shift=shift)
        self.accuracy, self._full_scales = (
            accuracy,
            {accuracy.size: self._full_scale(accuracy.size)},
        )

    # The likelihood.

    def likelihood(
        self,
        values: Array | None = None,
        mean: DeclaredMean | None = None,
        *,
        weighted: bool = True,
        exact: bool = False,
    ) -> Likelihood:
        """Return the likelihood with the field integrated out: of the data, or of other values.

        Unless `weighted`, t noise is taken for normal. With `exact`, it takes the solver that
        predictions do.
        """
        model, source = self.model, self.model.source
        mixing = source.mixing if weighted else ()
        data = model.regression(values, mean, apart=bool(mixing))
        covariance = self.kriging() if exact else self.covariance
        if not model.bases:
            return covariance.likelihood(data)
        uneven = [] if self.uniform else [*source.ranges, *mixing]
        if self.filtered:
            return SeriesLikelihood(data, model.bases, model.rows, source, uneven)
        return BasisLikelihood(data, model.bases, self._forms(data, covariance, uneven))

    def _forms(self, data: Regression, covariance: Kriging, uneven: list[str]) -> list[Form]:
        """Choose how each group's basis terms are integrated out."""
        model, bases = self.model, self.model.bases
        alone = self.uniform and not model.kernels
        offered = alone and self.at_points and len(bases) == 1 and not bases[0].by
        if offered and (forms := bases[0].forms(model.rows, data)):
            return forms
        _checks.fits_in_memory(
            bases.rank * sum(4.0 * (len(group.present) + bases.rank) for group in data.groups),
            f"A sum with {bases.rank:,} basis functions at {len(model.rows):,} sites",
            _TOO_LONG if self.series else _TOO_FINE,
        )
        shaping = [*model.shaping, *([] if alone else [*model.source.ranges, *uneven])]
        factor, forms = None if alone else covariance.factor, []
        for group in data.groups:
            matrix = BasisMatrix(bases, model.rows[group.present])
            design = WhitenedDesign(group, matrix, factor, tuple(dict.fromkeys(shaping)))
            forms.append(PrecisionForm(design, bases.prior()))
        return forms

    @cached_property
    def treatment(self) -> Treatment:
        """Whether the field is integrated out or sampled, as what depends on that."""
        if self.sampled:
            return Sampled(self.model, self.field_covariance)
        return Integrated(self.model, self.covariance, self.likelihood)

    # In words.

    @property
    def solver(self) -> str:
        """How the terms are computed with, and why."""
        model, (_, words, reason), sentences = self.model, self._solver, []
        if model.kernels:
            sentences.append(f"Kernel terms use {words}, because {reason}.")
        if self.filtered and not self.sampled:
            sentences.append("Basis terms use Kalman's filter, because they change in time.")
        elif model.bases:
            why = (
                "the terms at every time are one basis"
                if self.series
                else "they are fixed functions"
            )
            sentences.append(
                f"Basis terms use a matrix of rank {model.bases.rank:,}, because {why}."
            )
        return " ".join(sentences)

    @property
    def prediction(self) -> str:
        """How predictions are computed."""
        if self.holds_field:
            return "Each draw's coefficients give its field."
        if not self._by_neighbors or self._predicts_exactly():
            return "It is exact, given each set of parameters."
        if self.refines:
            return (
                "It uses inducing points and large neighbourhoods, because there are too many "
                "values for one exact factor."
            )
        return "It kriges from the nearest values, because there are too many for one exact factor."

"""The plan: the solver and the moves for a model and its data, with the reasons.

This is the only file that asks which family, which terms or which solver a model has.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pymc as pm

from pymc_sphere import _checks
from pymc_sphere._progress import log
from pymc_sphere.data.messages import warn
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine import declaration
from pymc_sphere.engine.basis import Bases, BasisComponent, BasisMatrix, Simulator
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.component import Component, Layout, Rugged
from pymc_sphere.engine.covariances.base import Covariance, KernelCovariance, Noise
from pymc_sphere.engine.covariances.dense import DenseCovariance
from pymc_sphere.engine.covariances.vecchia import TabulatedVecchia, VecchiaCovariance
from pymc_sphere.engine.declaration import Declared
from pymc_sphere.engine.families.base import Source
from pymc_sphere.engine.families.continuous import Normal, StudentT
from pymc_sphere.engine.families.sources import Sources
from pymc_sphere.engine.kernel import MOST_KRIGED, NEIGHBORS, KernelComponent
from pymc_sphere.engine.kriging import DataKriging, FieldKriging
from pymc_sphere.engine.latent import LatentLikelihood
from pymc_sphere.engine.likelihood import BasisLikelihood, WhitenedDesign
from pymc_sphere.engine.local import LocalLikelihood
from pymc_sphere.engine.mean import DeclaredMean
from pymc_sphere.engine.options import ModelOptions
from pymc_sphere.engine.prediction import Conditioner, Predictor
from pymc_sphere.engine.priors import Tensor
from pymc_sphere.engine.redrawing import forbid_redrawing
from pymc_sphere.engine.series.component import SeriesComponent
from pymc_sphere.engine.series.likelihood import SeriesLikelihood
from pymc_sphere.engine.series.prediction import Bridging, Smoothing
from pymc_sphere.engine.treatments import Integrated, Sampled, Treatment
from pymc_sphere.inference.hyperparameters import (
    Hyperparameters,
    UnsupportedModelError,
    interpreted,
    parameter_names,
)
from pymc_sphere.inference.latent import LatentTarget
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import Move
from pymc_sphere.inference.moves.heavy_tails import (
    MixingWeightMove,
    ParametersGivenWeights,
    Refresh,
)
from pymc_sphere.inference.moves.latent_field import LatentFieldMove
from pymc_sphere.inference.moves.leaps import LeapMove
from pymc_sphere.inference.moves.local import SampledLocalMove
from pymc_sphere.inference.moves.local_search import LocalSearch
from pymc_sphere.inference.moves.noise_weights import NoiseWeightMove
from pymc_sphere.inference.moves.parameters import CoefficientDraw, ParameterMove
from pymc_sphere.inference.moves.series import SeriesMove
from pymc_sphere.inference.sweeper import Sampler
from pymc_sphere.solvers.low_rank import CovarianceForm, Form, PrecisionForm
from pymc_sphere.solvers.regression import (
    WEIGHTS,
    Likelihood,
    Parameters,
    Regression,
    count_of,
    gap_patterns,
    one_set,
)
from pymc_sphere.sphere.sites import Array

# neighbors="auto" is exact up to the first number of rows, and takes the second beyond. A sampled
# field has no noise, so it needs fewer neighbours, and it costs more if exact.
_INTEGRATED, _SAMPLED = (2000, NEIGHBORS), (400, 24)
# Each set of parameters costs a Cholesky factor when predicting, so the posterior is thinned to
# this many. A set with a sampled field holds less of the uncertainty, so more of those are used.
_SETS, _MORE_SETS = 100, 4
# `conditional` takes a factor for every draw, and so about this many times as many as that.
_EVERY_DRAW = 64
# The filter moves the parameters in every sweep up to this many data for each entry of the state,
# and in a share of them that falls to the second number. Below the third, it runs still less often.
_FEW_DATA, _LEAST_SHARE, _RARE = 2.0, 0.05, 0.2

_TOO_FINE = "Use fewer of them, as with a lower last level, and leave fine detail to ps.Matern."
_TOO_LONG = 'Beside a kernel term each time has its own. Use ps.Matern(along=["time"]) instead.'


def needs_sampled_field(source: Source) -> bool:
    """Say whether no normal noise lets the field be integrated out."""
    if isinstance(source, Sources):
        return any(type(member.family) is not Normal for member in source.members)
    return not isinstance(source.family, Normal)


def needs_weights(source: Source) -> bool:
    """Say whether the noise is normal only given a weight for each observation."""
    return isinstance(source.family, StudentT) and not needs_sampled_field(source)


def has_plain_noise(source: Source) -> bool:
    """Say whether the data themselves have normal noise, none of which is known."""
    return type(source.family) is Normal and not source.known and not isinstance(source, Sources)


def has_closed_form(source: Source) -> bool:
    """Say whether the likelihood of the parameters needs no latent variable of the family's."""
    return not (needs_sampled_field(source) or needs_weights(source))


def check_mle(source: Source) -> None:
    """Refuse a family whose likelihood cannot be maximised."""
    if not has_closed_form(source):
        raise ValueError(
            f"The {source.wording.name} family has no likelihood in closed form to maximise. "
            "Sample the posterior instead, with fit."
        )


def _kernels(parts: Sequence[Component]) -> list[KernelComponent]:
    return [part for part in parts if isinstance(part, KernelComponent)]


def has_kernel(parts: Sequence[Component]) -> bool:
    """Say whether any of the terms is known by its covariance."""
    return bool(_kernels(parts))


def _automatic_neighbors(rows: Rows, sampled: bool) -> int | None:
    most, usual = _SAMPLED if sampled else _INTEGRATED
    return None if len(rows) <= most or rows.weights is not None else usual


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
    return [replace(x.term, neighbors=neighbors) if x in automatic else x.term for x in parts]


class _Solver(NamedTuple):
    """A kind of `Covariance`, what it is, and why it was chosen."""

    kind: Any
    words: str
    reason: str


class Plan:
    """How a model is computed with for some data. Print it to see the choices and their reasons.

    `Model.plan` returns one, and so does a fit's `plan`.
    """

    def __init__(
        self,
        options: ModelOptions,
        components: dict[str, Component],
        source: Source,
        *,
        prior: bool = False,
    ) -> None:
        """With `prior`, the field is only declared, and the source's family plays no part."""
        self._arguments, parts = (options, components, source), list(components.values())
        #: Whether the field is sampled, and not integrated out.
        self.sampled = prior or needs_sampled_field(source)
        follows = None
        if not (self.sampled or isinstance(source, Sources)):
            follows = next((part for part in parts if part.scaling.with_noise), None)
        source = replace(
            source,
            floor=max(part.noise_floor for part in parts),
            follows=follows,
            mixing=(WEIGHTS,) if needs_weights(source) and not prior else (),
        )
        bases = Bases([part for part in parts if isinstance(part, BasisComponent)])
        self.model = model = BoundModel(options, components, _kernels(parts), bases, source)
        self._series = {k: x for k, x in components.items() if isinstance(x, SeriesComponent)}
        self._heavy = [part for part in bases if part.mixing]
        self._at_points = model.rows.weights is None
        #: Whether the noise is normal, with the sd τ everywhere.
        self._uniform = not (
            self.sampled or follows or source.known or source.mixing or isinstance(source, Sources)
        )
        self._filtered = bool(self._series and self._at_points and not model.kernels)
        #: Whether each draw holds the whole field, as coefficients.
        self.holds_field = not (model.kernels or self._series)
        self._solver, self._obstacle = self._choose_solver()

    def __reduce__(self) -> tuple:
        # What has been computed is large, and can be made again.
        return Plan, self._arguments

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
        elif not self._at_points:
            reason = "the data are weighted sums, which have no nearest neighbours"
        else:
            asked = [kernel.neighbors for kernel in kernels]
            neighbors = None if None in asked else max(asked)
            reason = f"neighbors={neighbors} asks for it"
            most = (_SAMPLED if self.sampled else _INTEGRATED)[0]
            if neighbors == _automatic_neighbors(model.rows, self.sampled):
                reason = f"there are {'more than' if neighbors else 'at most'} {most:,} sites"
            if neighbors is not None:
                words = f"Vecchia's approximation with {neighbors} neighbours"
                if all(kernel.tabulable for kernel in kernels):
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

    def _tell_if_dense(self) -> None:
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

    def _covariance_at(self, rows: Rows, source: Source | None = None) -> Any:
        return self._solver.kind(self.model.kernels, rows, source)

    @cached_property
    def covariance(self) -> Covariance:
        """That of the kernel terms and the noise at the data's rows."""
        return self._covariance_at(self.model.rows, self.model.source)

    @cached_property
    def _field_covariance(self) -> KernelCovariance | None:
        """That of any kernel terms alone, at the data's distinct places."""
        return self._covariance_at(self.model.places[0]) if self.model.kernels else None

    def _predicts_exactly(self, count: int, sizes: Sequence[int]) -> bool:
        """Say whether predictions leave Vecchia's approximation, to factor groups of these sizes.

        Neighbours harm predictions far more than the likelihood, which is needed more often.
        """
        affordable = max(np.linalg.norm(sizes, 3), count) <= MOST_KRIGED * (1 + 1e-9)
        return bool(affordable) and issubclass(self._solver.kind, VecchiaCovariance)

    def kriging(self, effort: int = 1, rows: Rows | None = None) -> Any:
        """Return the covariance to predict by. `effort` multiplies the number of its factors."""
        model = self.model
        if self.sampled:
            rows, source = model.places[0] if rows is None else rows, None
            sizes = [len(rows)] * max(effort, _MORE_SETS)
        else:
            groups = gap_patterns(model.data.values, apart=bool(model.source.mixing))
            rows, source, sizes = model.rows, model.source, [len(x) for _, x in groups] * effort
        if self._predicts_exactly(len(rows), sizes):
            return DenseCovariance(model.kernels, rows, source)
        return self._covariance_at(rows, source)

    @property
    def can_check_neighbors(self) -> bool:
        """Whether the likelihood is approximate, and an exact one affordable now and then."""
        return type(self.kriging()) is not self._solver.kind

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
        uneven = [] if self._uniform else [*source.ranges, *mixing]
        if self._filtered:
            return SeriesLikelihood(data, model.bases, model.rows, source, uneven)
        return BasisLikelihood(data, model.bases, self._forms(data, covariance, uneven))

    def _forms(self, data: Regression, covariance: Covariance, uneven: list[str]) -> list[Form]:
        """Choose how each group's basis terms are integrated out."""
        model, bases = self.model, self.model.bases
        alone = self._uniform and not model.kernels
        offered = alone and self._at_points and len(bases) == 1
        if offered and (forms := bases[0].forms(model.rows, data)):
            return forms
        _checks.fits_in_memory(
            bases.rank * sum(4.0 * (len(group.present) + bases.rank) for group in data.groups),
            f"A sum with {bases.rank:,} basis functions at {len(model.rows):,} sites",
            _TOO_LONG if self._series else _TOO_FINE,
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
            return Sampled(self.model, self._field_covariance)
        return Integrated(self.model, self.covariance, self.likelihood)

    # The variables.

    @cached_property
    def latents(self) -> Layout:
        """The coefficients, the mixing variables and any sampled field."""
        model, layout = self.model, Layout()
        for part in model.bases:
            layout |= part.latents(model.rows, model.replicates)
        return layout | self.treatment.latents

    @property
    def predicted_from(self) -> list[str]:
        """The latent variables that prediction reads."""
        if self.holds_field:
            return [part.prefix + "c" for part in self.model.bases]
        return list(dict.fromkeys([*self.treatment.given, *self.model.mixing]))

    @property
    def kept_apart(self) -> list[str]:
        """The variables that grow with the data, which a fit keeps for only a few draws."""
        series = self._series.values()
        return [*self.treatment.latents, *(x.prefix + k for x in series for k in ("c", *x.mixing))]

    @property
    def bulky(self) -> list[str]:
        """The variables that are `kept_apart`, and the others of their size, which no fit keeps."""
        names = (x.prefix + k for x in self._series.values() for k in ("c_raw", "V"))
        return [*self.kept_apart, *names, *self.treatment.standardizers()]

    def standardizers(self) -> dict[str, tuple[str, Callable[[Parameters], Array]]]:
        """Map each free variable that a fit does not keep to one that it does, and the way back."""
        found = {x.prefix + "c_raw": (x.prefix + "c", x.innovations) for x in self._series.values()}
        return found | self.treatment.standardizers()

    def build(self, owner: Any = None, *, observed: bool = True) -> pm.Model:
        """Declare the model. An optimiser needs no `observed` variable, which is slow to make."""
        treatment = kriging = None
        if observed:
            treatment = self.treatment
            kriging = self.kriging(_EVERY_DRAW) if self.model.kernels else None
        self._tell_if_dense()
        pm_model, declared = declaration.build(self.model, treatment, kriging, owner)
        # A copy made by `pm.do` or `pm.observe` rightly loses this.
        pm_model.sphere_plan = self, declared
        # Fresh weights of t noise are right for a replicate of the data, but a fresh field is not.
        for name in set(self.bulky) & set(declared.latents) - set(self.model.source.mixing):
            forbid_redrawing(declared.latents[name], [name], parameter_names(pm_model, declared))
        return pm_model

    @staticmethod
    def of(pm_model: pm.Model) -> tuple["Plan", Declared]:
        """Return the plan that declared a model, and the roles of its variables."""
        if not hasattr(pm_model, "sphere_plan"):
            raise UnsupportedModelError("This step method needs a model made by `build(field)`.")
        return pm_model.sphere_plan

    def declare_prior(self, owner: Any, name: str, scale: float) -> Tensor:
        """Add the field to the `pm.Model` in context."""
        self._tell_if_dense()
        model, covariance, kriging = self.model, None, None
        if model.kernels:
            places = model.places[0] if len(model.places[0]) < len(model.rows) else model.rows
            covariance, kriging = self._covariance_at(places), self.kriging(_EVERY_DRAW, model.rows)
        return declaration.prior(model, covariance, kriging, owner, name, scale)

    # Prediction.

    def predictor(self, sets: Parameters, mean_factor: Array | None = None) -> Predictor:
        """Prepare to predict from posterior draws, with the variables in `predicted_from`.

        With `mean_factor`, a square root of the covariance of `beta`, this is universal kriging.
        """
        model, conditioners = self.model, list[Conditioner]()
        if self.holds_field and mean_factor is None:
            return Predictor(model, sets, [])
        count = min(count_of(sets), _SETS * _MORE_SETS if self.sampled else _SETS)
        sets = one_set(sets, [x[0] for x in np.array_split(np.arange(count_of(sets)), count)])
        if mean_factor is None:
            mean_factor = np.empty((sets["beta"].shape[1], 0))
        if self.sampled:
            conditioners += [FieldKriging(model, sets, self.kriging())] if model.kernels else []
        elif self._filtered:
            likelihood = cast(SeriesLikelihood, self.likelihood())
            conditioners.append(Smoothing(model, sets, likelihood, mean_factor))
        else:
            conditioners.append(DataKriging(model, sets, self.kriging(), mean_factor))
        conditioners += [Bridging(name, part, sets) for name, part in self._series.items()]
        return Predictor(model, sets, conditioners)

    def simulator(self, rows: Rows) -> Simulator:
        """Prepare to draw fresh fields at some rows, with their mean and without noise."""
        mean, covariance = self.model.mean.basis(rows), self._covariance_at(rows)
        bases = [(part.scale(rows), part.simulator(rows)) for part in self.model.bases]

        def simulate(parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
            fields = np.tile(mean @ parameters["beta"], (count, 1))
            for scale, draw in bases:
                fields += scale(parameters) * draw(parameters, count, rng)
            return fields + covariance.simulate(parameters, count, rng)

        return simulate

    # The moves.

    @cached_property
    def rugged(self) -> Rugged | None:
        """How to search the posterior, if a term can give it several modes."""
        model = self.model
        offers = (x.rugged(model.rows.sites, model.regression) for x in model.components.values())
        return next(filter(None, offers), None)

    def hyperparameters(self, pm_model: pm.Model) -> Hyperparameters:
        """Return the parameters of a model that `build` declared, with the terms' guesses."""
        model, parts = self.model, self.model.components.values()
        hints = {name: x for part in parts for name, x in part.hints(model.rows).items()}
        # The moves of a local variance and of a sampled field find one mode, in their own way.
        scanned = not (model.locals or self.sampled)
        return Hyperparameters(
            pm_model, self.of(pm_model)[1], hints, self.rugged if scanned else None
        )

    def local_search(self, target: Marginal) -> LocalSearch | None:
        """Return the move of any local variances, which can also find their mode."""
        model, follows = self.model, self.model.source.follows
        if not model.locals:
            return None
        if not self._at_points:
            raise UnsupportedModelError("There is no move of a local variance for weighted sums.")
        if follows is None:
            shared = not any(kernel in model.locals for kernel in model.kernels)
        else:
            # A known part of the noise does not follow g.
            shared = not model.source.known and all(kernel is follows for kernel in model.kernels)
        differentiated = []
        if not (shared or model.bases or isinstance(model.source, Sources)):
            differentiated = [x.prefix + name for x in model.kernels for name in x.ranges]
            differentiated += model.source.ranges
        local = LocalLikelihood(model, self.covariance, target.likelihood, shared, differentiated)
        return LocalSearch(target, local)

    def _collapsed_share(self, target: Marginal) -> float:
        """Return the share of the sweeps in which the filter should move the parameters."""
        if not (self._filtered and self._uniform and self._heavy):
            return 1.0
        likelihood = cast(SeriesLikelihood, target.likelihood)
        own = "sigma", "alpha", "rho", "memory"
        names = ["tau", *(part.prefix + name for part in self.model.bases for name in own)]
        if self.model.locals or len(target.hyper.moving_only(*names)) < len(target.hyper.initial):
            return 1.0
        entries = len(likelihood.knots) * sum(likelihood.sizes)
        return float(np.clip(_FEW_DATA * entries / target.data.count, _LEAST_SHARE, 1))

    def _heavy_moves(self, target: Marginal) -> list[Move]:
        """Choose the moves of t coefficients, and of the parameters given their weights."""
        likelihood, hyper = target.likelihood, target.hyper
        costly = any(map(hyper.varies, likelihood.shaping))
        # Leaps, and the score of a fixed design, repay their cost only where the sites leave some
        # harmonics loose. Needlets then stand in for each other, and unseen ones pin σ given c.
        loose = isinstance(likelihood, BasisLikelihood) and not all(
            isinstance(form, CovarianceForm) and form.prior.rank == self.model.bases.rank
            for form in likelihood.forms
        )
        share, scored = self._collapsed_share(target), costly or (loose and not self.model.locals)
        parameters = ParametersGivenWeights(target, share, target if scored else None)
        draw, weights = CoefficientDraw(target), MixingWeightMove(hyper, self._heavy)
        moves: list[Move] = [parameters, draw]
        if loose:
            moves.append(LeapMove(target))
        if share < 1:
            # The field changes so little that it is not drawn in every sweep.
            parameters.every = draw.every = 3 if share < _RARE else 2
            moves.append(SeriesMove(target, parameters))
        return [*moves, weights, *([Refresh(target, draw, weights)] if costly else [])]

    def sampler(self, mean: DeclaredMean, hyper: Hyperparameters, values: Array | None) -> Sampler:
        """Choose the target and the moves: for the data, or for other values at their rows."""
        if self.sampled:
            return self._latent_sampler(
                mean, hyper, self.model.data.values if values is None else values
            )
        target = Marginal(hyper, self.likelihood(values, mean))
        local = self.local_search(target)
        moves = (
            self._heavy_moves(target)
            if self._heavy
            else [ParameterMove(target), CoefficientDraw(target)]
        )
        steady = moves[0].every == 1
        if local is not None:
            moves.append(local)
        if self.model.source.mixing:
            moves.append(NoiseWeightMove(target, self.model, self.covariance))
        if local is not None:
            return Sampler(target, moves, "never" if self._heavy else "always")
        return Sampler(
            target, moves, "if near normal" if steady and not self.model.source.mixing else "never"
        )

    def _latent_sampler(self, mean: DeclaredMean, hyper: Hyperparameters, values: Array) -> Sampler:
        model = self.model
        target = LatentTarget(hyper, LatentLikelihood(model, self._field_covariance, values, mean))
        moves: list[Move] = [ParameterMove(target), LatentFieldMove(target)]
        if self._heavy:
            moves[0] = ParametersGivenWeights(target, 1.0, None)
            moves.append(MixingWeightMove(hyper, self._heavy))
        if model.locals:
            if not self._at_points:
                raise UnsupportedModelError(
                    "There is no move of a local variance for weighted sums."
                )
            moves.append(SampledLocalMove(target, model))
        return Sampler(target, moves, "never" if self._heavy else "always")

    def check_algorithm_1(self) -> None:
        """Refuse any model but Fan's."""
        model = self.model
        alone = len(model.components) == 1 and self._heavy and not (self._series or model.locals)
        if not (alone and has_plain_noise(model.source) and not self._heavy[0].prefix):
            raise UnsupportedModelError(
                "Algorithm 1 is for ps.Needlet alone, with one normal noise and without a local "
                "variance or time."
            )

    @property
    def own_steps(self) -> dict[str, type]:
        """The further step methods that a lone term offers, by name."""
        (first, *others) = self.model.components.values()
        return {} if others else first.steps

    # In words.

    @cached_property
    def moves(self) -> list[str]:
        """What each move of the default sampler does, in order."""
        try:
            with interpreted():
                pm_model, declared = declaration.build(self.model, None)
                pm_model.sphere_plan = self, declared
                sampler = self.sampler(declared.mean, self.hyperparameters(pm_model), None)
        except UnsupportedModelError as error:
            return [f"NUTS moves every variable. {error.reason}"]
        except ValueError as error:
            return [f"None can be chosen. {error}"]
        return [
            move.description + (f", in one sweep of {move.every}." if move.every > 1 else ".")
            for move in sampler.moves
        ]

    @property
    def solver(self) -> str:
        """How the terms are computed with, and why."""
        model, (_, words, reason), sentences = self.model, self._solver, []
        if model.kernels:
            sentences.append(f"Kernel terms use {words}, because {reason}.")
        if self._filtered and not self.sampled:
            sentences.append("Basis terms use Kalman's filter, because they change in time.")
        elif model.bases:
            why = (
                "the terms at every time are one basis"
                if self._series
                else "they are fixed functions"
            )
            sentences.append(
                f"Basis terms use a matrix of rank {model.bases.rank:,}, because {why}."
            )
        return " ".join(sentences)

    def _prediction_words(self) -> str:
        if self.holds_field:
            return "Each draw's coefficients give its field."
        if not isinstance(self.kriging(), VecchiaCovariance):
            return "It is exact, given each set of parameters."
        return "It kriges from the nearest values, because there are too many for one exact factor."

    def __repr__(self) -> str:
        model, name = self.model, self.model.source.wording.name
        count, sites = int(np.sum(~np.isnan(model.data.values))), len(model.rows.places[0])
        field = f"It is integrated out, because the {name} family has normal noise"
        if self.sampled:
            field = f"It is sampled, because the {name} family has no normal noise"
        elif model.source.mixing:
            field += " given a weight for each value"
        lines = [
            f"Plan for {count:,} values at {sites:,} sites",
            f"Field: {field}.",
            f"Solver: {self.solver}",
            f"Prediction: {self._prediction_words()}",
            "Moves of the default sampler:",
            *(f"  {k}. {move}" for k, move in enumerate(self.moves, 1)),
        ]
        return "\n".join(lines)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self.solver)

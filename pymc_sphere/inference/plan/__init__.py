"""The plan: the solver and the moves for a model and its data, with the reasons.

This is the only folder that asks which family, which terms or which solver a model has.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine import declaration
from pymc_sphere.engine.basis import Simulator
from pymc_sphere.engine.component import Layout, Rugged
from pymc_sphere.engine.declaration import Declared
from pymc_sphere.engine.prediction import Predictor
from pymc_sphere.engine.priors import Tensor
from pymc_sphere.engine.redrawing import forbid_redrawing
from pymc_sphere.inference.hyperparameters import (
    Hyperparameters,
    UnsupportedModelError,
    interpreted,
    parameter_names,
)
from pymc_sphere.inference.plan.families import has_closed_form, has_plain_noise
from pymc_sphere.inference.plan.moves import sampler_for
from pymc_sphere.inference.plan.predictors import Area, predictor_for, simulator_for
from pymc_sphere.inference.plan.solvers import Solvers
from pymc_sphere.solvers.regression import (
    Parameters,
)
from pymc_sphere.sphere.sites import Array

# `conditional` takes a factor for every draw, and so about this many times as many as `predict`.
_EVERY_DRAW = 64


class Plan(Solvers):
    """How a model is computed with for some data. Print it to see the choices and their reasons.

    `Model.plan` returns one, and so does a fit's `plan`.
    """

    #: The estimates of an earlier fit, if searches are to start from there.
    estimate: Parameters | None = None

    @property
    def parts(self) -> "tuple[Plan, ...]":
        """The plans that are fitted apart. Only a hurdle model has more than itself."""
        return (self,)

    def split(self, sets: Parameters) -> "list[tuple[Plan, Parameters]]":
        """Pair each part with its own parameters."""
        return [(self, sets)]

    def with_parts(self, *parts: Any) -> "Plan":
        """Return the same plan, with parts that a fit has refined."""
        return parts[0]

    def predictor(
        self, sets: Parameters, mean_factor: Array | None = None, area: Area | None = None
    ) -> Predictor:
        """Prepare to predict from posterior draws, with the variables in `predicted_from`.

        With `mean_factor`, a square root of the covariance of `beta`, this is universal kriging.
        """
        return predictor_for(self, sets, mean_factor, area)

    def simulator(self, rows: Rows) -> Simulator:
        """Prepare to draw fresh links at some rows."""
        return simulator_for(self, rows)

    def observer(self, rows: Rows, noise: bool = True) -> Simulator:
        """Prepare to draw fresh observations at some rows, or else their expected values."""
        simulators = [part.simulator(rows) for part in self.parts]

        def observe(parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
            values = np.ones(1)
            for (part, at), simulate in zip(self.split(parameters), simulators, strict=True):
                given, source = (simulate(at, count, rng), at, rows), part.model.source
                values = values * (source.draw(*given, rng) if noise else source.mean(*given))
            return values

        return observe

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
        series = self.series.values()
        return [*self.treatment.latents, *(x.prefix + k for x in series for k in ("c", *x.mixing))]

    @property
    def bulky(self) -> list[str]:
        """The variables that are `kept_apart`, and the others of their size, which no fit keeps."""
        names = (x.prefix + k for x in self.series.values() for k in ("c_raw", "V"))
        return [*self.kept_apart, *names, *self.treatment.standardizers()]

    def standardizers(self) -> dict[str, tuple[str, Callable[[Parameters], Array]]]:
        """Map each free variable that a fit does not keep to one that it does, and the way back."""
        found = {x.prefix + "c_raw": (x.prefix + "c", x.innovations) for x in self.series.values()}
        return found | self.treatment.standardizers()

    def build(self, owner: Any = None, *, observed: bool = True) -> pm.Model:
        """Declare the model. An optimiser needs no `observed` variable, which is slow to make."""
        treatment = kriging = None
        if observed:
            treatment = self.treatment
            kriging = self.kriging(_EVERY_DRAW) if self.model.kernels else None
        self.tell_if_dense()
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
            raise UnsupportedModelError(
                "This step method needs a model made by `build(field)`, of any family but a hurdle."
            )
        return pm_model.sphere_plan

    def declare_prior(self, owner: Any, name: str, scale: float) -> Tensor:
        """Add the field to the `pm.Model` in context."""
        self.tell_if_dense()
        model, covariance, kriging = self.model, None, None
        if model.kernels:
            places = model.places[0] if len(model.places[0]) < len(model.rows) else model.rows
            covariance, kriging = self.covariance_at(places), self.kriging(_EVERY_DRAW)
        return declaration.prior(model, covariance, kriging, owner, name, scale)

    # The moves.

    @cached_property
    def rugged(self) -> Rugged | None:
        """How to search the posterior, if a term can give it several modes."""
        model = self.model
        offers = (
            x.rugged(model.rows.sites, model.regression)
            for x in model.components.values()
            if not x.by
        )
        return next(filter(None, offers), None)

    def hyperparameters(self, pm_model: pm.Model) -> Hyperparameters:
        """Return the parameters of a model that `build` declared, with the terms' guesses."""
        model, parts = self.model, self.model.components.values()
        hints = {name: x for part in parts for name, x in part.hints(model.rows).items()}
        # The moves of a local variance and of a sampled field find one mode, in their own way.
        scanned = not (model.locals or self.sampled)
        return Hyperparameters(
            pm_model,
            self.of(pm_model)[1],
            hints | (self.estimate or {}),
            self.rugged if scanned else None,
        )

    def check_algorithm_1(self) -> None:
        """Refuse any model but Fan's."""
        model = self.model
        alone = len(model.components) == 1 and self.heavy and not (self.series or model.locals)
        alone = alone and not (model.mean.effects or self.heavy[0].by)
        if not (alone and has_plain_noise(model.source) and not self.heavy[0].prefix):
            raise UnsupportedModelError(
                "Algorithm 1 is for ps.Needlet alone, with one normal noise and without a local "
                "variance or time, and with no smooths, groups or by=."
            )

    @property
    def closed_form(self) -> bool:
        """Whether the likelihood needs no latent variable of the family's."""
        return has_closed_form(self.model.source)

    def check_laplace(self) -> None:
        """Refuse a model whose mixing weights no approximation here serves."""
        if self.heavy:
            raise ValueError(
                "Needlets with t coefficients need MCMC, since their mixing weights are far from "
                'normal and depend on each other. Pass method="mcmc", or use ps.GaussianNeedlet.'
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
                sampler = sampler_for(self, declared.mean, self.hyperparameters(pm_model), None)
        except UnsupportedModelError as error:
            return [f"NUTS moves every variable. {error.reason}"]
        except ValueError as error:
            return [f"None can be chosen. {error}"]
        return [
            move.description + (f", in one sweep of {move.every}." if move.every > 1 else ".")
            for move in sampler.moves
        ]

    @property
    def measured(self) -> str | None:
        """The size and the error of the predictions' approximation, if they have one."""
        if not self.measures:
            return None
        if self.accuracy is None:
            return "A fit measures the error, and refines the approximation until that is small."
        return f"A neighbourhood has {self.accuracy.size:,} places. {self.accuracy}"

    @property
    def computation(self) -> list[str]:
        """The plan's lines on the field, the solver and the predictions."""
        return self._lines()[1:4]

    def _lines(self) -> list[str]:
        model, name = self.model, self.model.source.wording.name
        count, sites = int(np.sum(~np.isnan(model.data.values))), len(model.rows.places[0])
        field = f"It is integrated out, because the {name} family has normal noise"
        if model.source.sampled:
            field = "It is sampled, because the groups are too many to integrate out with it"
        elif self.sampled:
            field = f"It is sampled, because the {name} family has no normal noise"
        elif model.source.mixing:
            field += " given a weight for each value"
        return [
            f"Plan for {count:,} values at {sites:,} sites",
            f"Field: {field}.",
            f"Solver: {self.solver}",
            f"Prediction: {self.prediction}",
            "Moves of the default sampler:",
            *(f"  {k}. {move}" for k, move in enumerate(self.moves, 1)),
        ]

    def __repr__(self) -> str:
        lines = self._lines()
        if self.measured:
            lines.insert(4, f"Accuracy: {self.measured}")
        return "\n".join(lines)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self._lines() == other._lines()

    def __hash__(self) -> int:
        return hash(self.solver)

"""The part of the plan that chooses the moves of the default sampler."""

from typing import cast

import numpy as np

from pymc_sphere.engine.families.sources import Sources
from pymc_sphere.engine.latent import LatentLikelihood
from pymc_sphere.engine.likelihood import BasisLikelihood
from pymc_sphere.engine.local import LocalLikelihood
from pymc_sphere.engine.mean import DeclaredMean
from pymc_sphere.engine.series.likelihood import SeriesLikelihood
from pymc_sphere.inference.hyperparameters import (
    Hyperparameters,
    UnsupportedModelError,
)
from pymc_sphere.inference.latent import LatentTarget
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import Move
from pymc_sphere.inference.moves.effect_scales import EffectScaleMove
from pymc_sphere.inference.moves.heavy_tails import (
    MixingWeightMove,
    ParametersGivenWeights,
    Refresh,
)
from pymc_sphere.inference.moves.joint import JointMove
from pymc_sphere.inference.moves.latent_field import LatentFieldMove
from pymc_sphere.inference.moves.leaps import LeapMove
from pymc_sphere.inference.moves.local import SampledLocalMove
from pymc_sphere.inference.moves.local_search import LocalSearch
from pymc_sphere.inference.moves.noise_weights import NoiseWeightMove
from pymc_sphere.inference.moves.parameters import CoefficientDraw, ParameterMove
from pymc_sphere.inference.moves.series import SeriesMove
from pymc_sphere.inference.plan.solvers import Solvers
from pymc_sphere.inference.sweeper import Sampler
from pymc_sphere.solvers.low_rank import CovarianceForm
from pymc_sphere.sphere.sites import Array

# The filter moves the parameters in every sweep up to this many data for each entry of the state,
# and in a share of them that falls to the second number. Below the third, it runs still less often.
_FEW_DATA, _LEAST_SHARE, _RARE = 2.0, 0.05, 0.2
# Trajectories can stick in a narrow corner, so a slice step joins them in this share of the sweeps.
_BESIDE_TRAJECTORIES = 0.15
_AT_POINTS = (
    "A local variance has moves only for data at points. For cells, leave it out, or pass "
    "profile=ps.LatitudeSpline()."
)


def local_search(plan: Solvers, target: Marginal) -> LocalSearch | None:
    """Return the move of any local variances, which can also find their mode."""
    model, follows, hyper = plan.model, plan.model.source.follows, target.hyper
    if not model.locals:
        return None
    if not plan.at_points:
        raise UnsupportedModelError(_AT_POINTS)
    if follows is None:
        shared = not any(kernel in model.locals for kernel in model.kernels)
    else:
        # A known part of the noise does not follow g.
        shared = not model.source.known and all(kernel is follows for kernel in model.kernels)
    differentiated = []
    if not (shared or model.bases or isinstance(model.source, Sources)):
        differentiated = [x.prefix + name for x in model.kernels for name in x.ranges]
        differentiated += [*model.source.ranges, *hyper.effect_sds]
    local = LocalLikelihood(model, plan.covariance, target.likelihood, shared, differentiated)
    joint = (
        0
        < len(hyper.moving_only(*differentiated))
        == len(hyper.initial) - len(hyper.moving_only(*local.spreads))
    )
    return (JointMove if joint else LocalSearch)(target, local)


def _collapsed_share(plan: Solvers, target: Marginal) -> float:
    """Return the share of the sweeps in which the filter should move the parameters."""
    if not (plan.filtered and plan.uniform and plan.heavy) or plan.model.mean.effects:
        return 1.0
    likelihood = cast(SeriesLikelihood, target.likelihood)
    own = "sigma", "alpha", "rho", "memory"
    names = ["tau", *(part.prefix + name for part in plan.model.bases for name in own)]
    if plan.model.locals or len(target.hyper.moving_only(*names)) < len(target.hyper.initial):
        return 1.0
    entries = len(likelihood.knots) * sum(likelihood.sizes)
    return float(np.clip(_FEW_DATA * entries / target.data.count, _LEAST_SHARE, 1))


def _heavy_moves(plan: Solvers, target: Marginal) -> list[Move]:
    """Choose the moves of t coefficients, and of the parameters given their weights."""
    likelihood, hyper = target.likelihood, target.hyper
    costly = any(map(hyper.varies, likelihood.shaping))
    # Leaps, and the score of a fixed design, repay their cost only where the sites leave some
    # harmonics loose. Needlets then stand in for each other, and unseen ones pin σ given c.
    loose = isinstance(likelihood, BasisLikelihood) and not all(
        isinstance(form, CovarianceForm) and form.prior.rank == plan.model.bases.rank
        for form in likelihood.forms
    )
    share, scored = _collapsed_share(plan, target), costly or (loose and not plan.model.locals)
    parameters = ParametersGivenWeights(target, share, target if scored else None)
    draw, weights = CoefficientDraw(target), MixingWeightMove(hyper, plan.heavy, paired=not loose)
    moves: list[Move] = [parameters, draw]
    if loose:
        moves.append(LeapMove(target))
    if share < 1:
        # The field changes so little that it is not drawn in every sweep.
        parameters.every = draw.every = 3 if share < _RARE else 2
        moves.append(SeriesMove(target, parameters))
    return [*moves, weights, *([Refresh(target, draw, weights)] if costly else [])]


def sampler_for(
    plan: Solvers, mean: DeclaredMean, hyper: Hyperparameters, values: Array | None
) -> Sampler:
    """Choose the target and the moves: for the data, or for other values at their rows."""
    if plan.sampled:
        return _latent_sampler(
            plan, mean, hyper, plan.model.data.values if values is None else values
        )
    target = Marginal(hyper, plan.likelihood(values, mean))
    local = local_search(plan, target)
    share = _BESIDE_TRAJECTORIES if isinstance(local, JointMove) else 1.0
    moves = (
        _heavy_moves(plan, target)
        if plan.heavy
        else [ParameterMove(target, share), CoefficientDraw(target)]
    )
    steady = moves[0].every == 1
    if hyper.moving_only(*hyper.effect_sds) and not plan.heavy:
        moves.insert(1, EffectScaleMove(target))
    if local is not None:
        moves.append(local)
    if plan.model.source.mixing:
        moves.append(NoiseWeightMove(target, plan.model, plan.covariance))
    # Latent variables that move apart from the parameters pass an error back to them.
    sweeps = 2 if plan.model.source.mixing or (local is not None and not local.joint) else 1
    if local is not None:
        return Sampler(target, moves, "never" if plan.heavy else "always", sweeps)
    quick = steady and not plan.model.source.mixing
    return Sampler(target, moves, "if near normal" if quick else "never", sweeps)


def _latent_sampler(
    plan: Solvers, mean: DeclaredMean, hyper: Hyperparameters, values: Array
) -> Sampler:
    model = plan.model
    target = LatentTarget(hyper, LatentLikelihood(model, plan.field_covariance, values, mean))
    moves: list[Move] = [ParameterMove(target), LatentFieldMove(target)]
    if plan.heavy:
        moves[0] = ParametersGivenWeights(target, 1.0, None)
        moves.append(MixingWeightMove(hyper, plan.heavy))
    if model.locals:
        if not plan.at_points:
            raise UnsupportedModelError(_AT_POINTS)
        moves.append(SampledLocalMove(target, model))
    return Sampler(target, moves, "never" if plan.heavy else "always", 2 if model.locals else 1)

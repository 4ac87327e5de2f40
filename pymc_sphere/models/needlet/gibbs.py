"""Algorithm 1 of Fan et al. (2018): adaptive Metropolis within Gibbs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sphere import _checks
from pymc_sphere.inference.hyperparameters import Hyperparameters, UnsupportedModelError
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import Chain, Mode, Move
from pymc_sphere.inference.moves.heavy_tails import draw_weights
from pymc_sphere.inference.moves.parameters import ParameterMove
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.steps import SphereStep
from pymc_sphere.inference.sweeper import Choice, Sampler
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.mean import NormalMean
from pymc_sphere.solvers.regression import Parameters, Solved, less_mean
from pymc_sphere.sphere.sites import Array

_ACCEPTANCE = 0.234


@dataclass
class _Tuning:
    """The running mean and covariance of η, and the proposal's scale."""

    eta_mean: Array
    eta_covariance: Array
    log_scale: float = 0.0


class _Algorithm1(Move):
    """Fan's five steps. Chains start where those of the collapsed sampler do."""

    description = "Update c, V, σ, τ and η in turn, each given all the rest"
    tuning: _Tuning

    def __init__(self, target: Marginal, free: list[str], unconstrain: Callable) -> None:
        self.hyper, self.data, self._starts = target.hyper, target.data, ParameterMove(target)
        self._free, self._unconstrain = free, unconstrain
        collapsed: Any = target.likelihood
        self._basis = basis = collapsed.bases[0].basis
        self._groups = [form.design for form in collapsed.forms]
        _checks.fits_in_memory(
            3 * basis.size * sum(len(group.sites) for group in self._groups),
            "Algorithm 1, which holds every needlet at every site,",
            "Use the default sampler.",
        )
        self._needlets = [basis.to_needlets(basis.harmonics(g.sites)) for g in self._groups]
        self._gram_eta = np.full(1, np.nan)

    def approach(self, mode: Mode) -> Mode:
        self._starts.start(mode := self._starts.approach(mode))
        return mode

    def reset(self) -> None:
        eta = self.hyper(self._starts.mode)[1]["eta"]
        self.tuning = _Tuning(eta, 1e-4 * np.eye(len(eta)))

    def disperse(self, chain: Chain) -> None:
        self._starts.disperse(chain)

    def step(self, chain: Chain) -> None:
        parameters = self.hyper(chain.vector)[1]
        level = self._basis.level_index
        self.rng = chain.rng
        mean = parameters.get("mean", chain.mean)
        nu, sigma = parameters["nu"], parameters["sigma"][level]
        variance = sigma**2 * chain.latents["V_raw"]
        c = np.sqrt(variance) * chain.latents["c_raw"]

        self._draw_coefficients(c, variance, mean, parameters)
        pairs = zip(self._needlets, self.data.groups, strict=True)
        fields = [needlets @ c[group.replicates].T for needlets, group in pairs]
        if self.hyper.normal_mean is not None:
            solved = Solved(0, self._moments(fields, parameters) / parameters["tau"] ** 2)
            mean = NormalMean(self.data, solved, self.hyper.mean_prior(parameters)).draw(self.rng)

        variance = sigma**2 * draw_weights(c / sigma, nu[level] if nu.ndim else nu, self.rng)
        shape = nu * len(c) * np.bincount(level) / 2
        rate = nu * np.bincount(level, (1 / variance).sum(axis=0)) / 2
        parameters = self._offer(parameters, "sigma", np.sqrt(self.rng.gamma(shape, 1 / rate)))

        contrast = np.append(1, self.data.rough - mean)
        misfit = contrast @ self._moments(fields, parameters) @ contrast
        tau = np.sqrt(misfit / 2 / self.rng.gamma(self.data.count / 2))
        parameters = self._offer(parameters, "tau", tau)

        if "eta" in self._free:
            parameters = self._update_eta(parameters, fields, contrast, misfit, chain)
        weights = variance / parameters["sigma"][level] ** 2
        chain.latents |= {"c_raw": c / np.sqrt(variance), "V_raw": weights}
        chain.vector, chain.mean = self._prior(parameters)[1], mean

    def _draw_coefficients(self, c: Array, variance: Array, mean: Array, at: Parameters) -> None:
        """Step 1: overwrite each level of c, given the other levels."""
        if not np.array_equal(self._gram_eta, at["eta"]):
            pairs = zip(self._needlets, self._groups, strict=True)
            self._designs = [group.profile(at)[:, None] * needlets for needlets, group in pairs]
            self._grams = [
                [design[:, b.columns].T @ design[:, b.columns] for b in self._basis.blocks]
                for design in self._designs
            ]
            self._gram_eta = at["eta"]
        noise = at["tau"] ** 2
        for group, design, grams in zip(self.data.groups, self._designs, self._grams, strict=True):
            residuals = less_mean(group.columns, mean - self.data.rough)
            for t, z in zip(group.replicates, residuals.T, strict=True):
                for (_, j, _), gram in zip(self._basis.blocks, grams, strict=True):
                    c[t, j] = 0
                    factor = linalg.cholesky((gram / noise + np.diag(1 / variance[t, j])).T)
                    centre = linalg.solve(factor, (z - design @ c[t]) @ design[:, j] / noise)
                    spread = self.rng.standard_normal(len(centre))
                    c[t, j] = centre + linalg.whiten(factor, spread, transposed=True)

    def _moments(self, fields: list[Array], parameters: Parameters) -> Array:
        """Return the moments of the data less G A c, and the mean's basis."""
        moments = []
        for design, field in zip(self._groups, fields, strict=True):
            columns = design.group.columns.copy()
            columns[:, : field.shape[1]] -= design.profile(parameters)[:, None] * field
            moments.append(design.group.moments(columns))
        return np.sum(moments, axis=0)

    def _prior(self, parameters: Parameters) -> tuple[float, Array]:
        """Return the log prior on the natural scale, and the unconstrained vector."""
        log_jacobian, vector = self._unconstrain(*(parameters[name] for name in self._free))
        return self.hyper(vector)[0] - log_jacobian, vector

    def _offer(self, parameters: Parameters, name: str, value: Array) -> Parameters:
        """Accept or reject a draw from the conditional that holds under the prior 1 / value."""
        if name not in self._free:
            return parameters
        proposal = parameters | {name: np.asarray(value)}
        log_ratio = self._prior(proposal)[0] - self._prior(parameters)[0]
        log_ratio += np.log(value / parameters[name]).sum()
        return proposal if log_ratio > -self.rng.exponential() else parameters

    def _update_eta(
        self,
        parameters: Parameters,
        fields: list[Array],
        contrast: Array,
        misfit: float,
        chain: Chain,
    ) -> Parameters:
        """Step 5: Algorithm 4 of Andrieu and Thoms (2008), adapting during tuning only."""
        eta, tuning = parameters["eta"], self.tuning
        jump = np.linalg.cholesky(tuning.eta_covariance) @ self.rng.standard_normal(len(eta))
        proposal = parameters | {"eta": eta + np.exp(tuning.log_scale) * jump}
        change = contrast @ self._moments(fields, proposal) @ contrast - misfit
        log_ratio = self._prior(proposal)[0] - self._prior(parameters)[0]
        log_ratio -= float(change / 2 / parameters["tau"] ** 2)
        if accepted := bool(log_ratio > -self.rng.exponential()):
            parameters = proposal
        chain.stats["eta_accepted"] = accepted
        if chain.tune:
            rate, gap = (chain.iteration + 20) ** -0.7, parameters["eta"] - tuning.eta_mean
            tuning.log_scale += rate * (accepted - _ACCEPTANCE)
            tuning.eta_mean = tuning.eta_mean + rate * gap
            tuning.eta_covariance += rate * (np.outer(gap, gap) - tuning.eta_covariance)
        return parameters


def _compile_unconstrain(model: pm.Model, variables: list[pt.TensorVariable]) -> Callable:
    """Compile the map from natural values to their log Jacobian and the unconstrained vector."""
    inputs = [variable.type() for variable in variables]
    pieces, log_jacobian = [pt.zeros(0)], pt.zeros(())
    for variable, value in zip(variables, inputs, strict=True):
        if (transform := model.rvs_to_transforms[variable]) is not None:
            value = transform.forward(value, *variable.owner.inputs)
            log_jacobian += transform.log_jac_det(value, *variable.owner.inputs).sum()
        pieces.append(value.ravel())
    return pm.compile(inputs, [log_jacobian, pt.concatenate(pieces)], mode="NUMBA")


class GibbsStep(SphereStep):
    """Sample a needlet model by Fan's Algorithm 1, for teaching and as a baseline.

    It updates c level by level, then V, σ, τ and η, each given all the rest. Given c, the data
    leave η almost no room, so with a variance profile it needs hundreds of thousands of sweeps.
    Use `NeedletStep` for real work.

    Fan's conditionals for σ and τ assume his priors. Here they are Metropolis proposals, which are
    always accepted under ``priors="fan"``. It needs a fixed ν, a free σ at each level, and a normal
    prior on any mean.

    Parameters
    ----------
    vars : list, optional
        Leave this out: the step updates all the model's variables.
    model : pymc.Model, optional
        A model made by `Needlet.build`. The default is the one in context.
    rng : int or numpy.random.Generator, optional
        The random state. `pm.sample` replaces it for each chain.
    progressbar : bool, default False
        Whether to show the search for the mode.
    threads : int, default 1
        The BLAS threads of each chain. Only large matrices use more than one.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[0, 2::4, ::8]
    >>> with ps.Needlet(levels=(2, 2), priors="fan").build(field):
    ...     idata = pm.sample(200, tune=200, cores=1, step=ps.GibbsStep(), quiet=True)
    >>> idata.posterior["V"].shape
    (2, 200, 156)
    """

    name = "gibbs"
    stats_dtypes_shapes = {"eta_accepted": (bool, [])}  # noqa: RUF012

    def _choice(self, model: pm.Model) -> Choice:
        plan, declared = Plan.of(model)
        plan.check_algorithm_1()
        names = {declared.parameters[name]: name for name in ("sigma", "tau", "eta")}
        variables = plan.hyperparameters(model).variables
        if other := [variable.name for variable in variables if variable not in names]:
            raise UnsupportedModelError(f"Algorithm 1 has no update for {other}.")
        free, unconstrain = [names[x] for x in variables], _compile_unconstrain(model, variables)

        def choose(hyper: Hyperparameters, values: Array | None) -> Sampler:
            target = Marginal(hyper, plan.likelihood(values, declared.mean))
            return Sampler(target, [_Algorithm1(target, free, unconstrain)], "never")

        return choose

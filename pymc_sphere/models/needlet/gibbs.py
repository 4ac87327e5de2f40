"""Algorithm 1 of Fan et al. (2018): adaptive Metropolis within Gibbs."""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.step_methods.state import dataclass_state

from pymc_sphere import _checks
from pymc_sphere.inference.step_base import SphereStep, Sweeper, SweeperState, Swept
from pymc_sphere.inference.structure import Structure, UnsupportedModelError
from pymc_sphere.models.needlet.step import draw_weights
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Likelihood, NormalMean, Parameters, Solved, less_mean
from pymc_sphere.sphere.sites import Array

_ACCEPTANCE = 0.234


@dataclass_state
class GibbsSweeperState(SweeperState):
    """A chain's adaptive state: the running mean and covariance of η, and the proposal's scale."""

    eta_mean: Array
    eta_covariance: Array
    log_scale: float


class GibbsSweeper(Sweeper):
    """Fan's five steps."""

    _state_class: ClassVar[type] = GibbsSweeperState

    def check(self, structure: Structure) -> None:
        """Refuse any model but Fan's."""
        if (
            "V_raw" not in structure.latents
            or structure.local
            or structure.bulky
            or not structure.plain
        ):
            raise UnsupportedModelError(
                "Algorithm 1 is for ps.Needlet alone, with one normal noise and without a local "
                "variance or time."
            )

    def prepare(self, model: pm.Model, structure: Structure) -> None:
        """Find which parameters are free."""
        free = {structure.parameters[name]: name for name in ("sigma", "tau", "eta")}
        if other := [v.name for v in self.hyper.variables if v not in free]:
            raise UnsupportedModelError(f"Algorithm 1 has no update for {other}.")
        self._free = [free[variable] for variable in self.hyper.variables]
        self._unconstrain = _compile_unconstrain(model, self.hyper.variables)

    def target(self, likelihood: Likelihood) -> None:
        """Evaluate every needlet at every site."""
        collapsed = cast(Any, likelihood)
        self._basis = basis = collapsed.bases[0].basis
        self._groups = [form.design for form in collapsed.forms]
        _checks.fits_in_memory(
            3 * basis.size * sum(len(group.sites) for group in self._groups),
            "Algorithm 1, which holds every needlet at every site,",
            "Use the default sampler.",
        )
        super().target(likelihood)
        self._needlets = [basis.to_needlets(basis.harmonics(g.sites)) for g in self._groups]
        self._gram_eta = np.full(1, np.nan)

    def reset_tuning(self) -> None:
        """Forget what was learned."""
        super().reset_tuning()
        self.eta_mean = self.hyper(self.mode)[1]["eta"]
        self.eta_covariance, self.log_scale = 1e-4 * np.eye(len(self.eta_mean)), 0.0

    def sweep(self, vector: Array, point: PointType) -> Swept:
        """Update every variable."""
        parameters, level = self.hyper(vector)[1], self._basis.level_index
        mean = parameters["mean"] if "mean" in parameters else point[self.mean_name]
        nu, sigma = parameters["nu"], parameters["sigma"][level]
        variance = sigma**2 * np.exp(self.latent(point, "V_raw"))
        c = np.sqrt(variance) * self.latent(point, "c_raw")

        self._draw_coefficients(c, variance, mean, parameters)
        pairs = zip(self._needlets, self.data.groups, strict=True)
        fields = [needlets @ c[group.replicates].T for needlets, group in pairs]
        if self.hyper.normal_mean is not None:
            solved = Solved(0, self._moments(fields, parameters) / parameters["tau"] ** 2)
            mean = NormalMean(self.data, solved, *self.hyper.normal_mean).draw(self.rng)

        variance = sigma**2 * draw_weights(c / sigma, nu[level] if nu.ndim else nu, self.rng)
        shape = nu * len(c) * np.bincount(level) / 2
        rate = nu * np.bincount(level, (1 / variance).sum(axis=0)) / 2
        parameters = self._offer(parameters, "sigma", np.sqrt(self.rng.gamma(shape, 1 / rate)))

        contrast = np.append(1, self.data.rough - mean)
        misfit = contrast @ self._moments(fields, parameters) @ contrast
        tau = np.sqrt(misfit / 2 / self.rng.gamma(self.data.count / 2))
        parameters = self._offer(parameters, "tau", tau)

        accepted = False
        if "eta" in self._free:
            parameters, accepted = self._update_eta(parameters, fields, contrast, misfit)
        weights = variance / parameters["sigma"][level] ** 2
        latents = {"c_raw": c / np.sqrt(variance), "V_raw": np.log(weights)}
        return self._prior(parameters)[1], mean, latents, {"eta_accepted": accepted}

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
        self, parameters: Parameters, fields: list[Array], contrast: Array, misfit: float
    ) -> tuple[Parameters, bool]:
        """Step 5: Algorithm 4 of Andrieu and Thoms (2008), adapting during tuning only."""
        eta = parameters["eta"]
        jump = np.linalg.cholesky(self.eta_covariance) @ self.rng.standard_normal(len(eta))
        proposal = parameters | {"eta": eta + np.exp(self.log_scale) * jump}
        change = contrast @ self._moments(fields, proposal) @ contrast - misfit
        log_ratio = self._prior(proposal)[0] - self._prior(parameters)[0]
        log_ratio -= float(change / 2 / parameters["tau"] ** 2)
        if accepted := bool(log_ratio > -self.rng.exponential()):
            parameters = proposal
        if self.tune:
            rate, gap = (self.iteration + 20) ** -0.7, parameters["eta"] - self.eta_mean
            self.log_scale += rate * (accepted - _ACCEPTANCE)
            self.eta_mean = self.eta_mean + rate * gap
            self.eta_covariance += rate * (np.outer(gap, gap) - self.eta_covariance)
        return parameters, accepted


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


class GibbsStep(SphereStep, sweeper=GibbsSweeper):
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
    stats_dtypes_shapes: ClassVar[dict] = {"eta_accepted": (bool, [])}

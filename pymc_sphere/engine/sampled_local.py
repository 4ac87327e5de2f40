"""The likelihood of the local variances' weights η, where the field is sampled.

With the kernel terms' field f held, its own density all but fixes η. With f / g held, the data do.
So f / g^a is held, for the power a between 0 and 1 that leaves η the most room. This is a partly
non-centred move (Papaspiliopoulos, Roberts and Sköld 2007, Statistical Science 22), and it is exact
for any a that does not depend on η or on f.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.component import Component
from pymc_sphere.engine.latent import LatentLikelihood
from pymc_sphere.engine.local import Linearization, LocalVariances, information
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.latent_field import Triangle
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

_PROBES = 4


class SampledLocal(LocalVariances):
    """What the moves of η need of a model whose field is sampled."""

    def __init__(
        self, model: BoundModel, likelihood: LatentLikelihood, precisions: Callable[[], Array]
    ) -> None:
        """`precisions` gives those of the pseudo-data, which change only during tuning."""
        super().__init__(model)
        self.model, self.likelihood, self.precisions = model, likelihood, precisions
        self.realisers = {x: (x.scale(model.rows), x.realiser(model.rows)) for x in model.bases}
        #: The basis of each local kernel term's log g at the places, by the term's position.
        self.at_places = {
            k: kernel.scale(model.places[0]).basis
            for k, kernel in enumerate(model.kernels)
            if kernel in self.bases
        }

    def given_at(self, mean: Array, latents: dict[str, Array]) -> Callable[[Parameters], "_Given"]:
        """Hold the mean and the latent variables, which go with the parameters' own η."""
        return partial(_Given, self, mean, latents)


def _field_information(root: Triangle, basis: Array) -> float:
    """Estimate a held field's information on a place's log g. It is large if the field is smooth.

    The probes are fixed, so that the result depends on the covariance alone.
    """
    rng = np.random.default_rng(0)
    logs = basis @ rng.standard_normal((basis.shape[1], _PROBES))
    moved = root.apply(logs * root.solve(rng.standard_normal(logs.shape)))
    return 1 + np.vdot(moved, moved) / np.vdot(logs, logs)


class _Given:
    """The log density as a function of η alone, up to a constant."""

    def __init__(
        self, whole: SampledLocal, mean: Array, latents: dict[str, Array], parameters: Parameters
    ) -> None:
        self._whole, self._parameters, model = whole, parameters, whole.model
        likelihood, plain = whole.likelihood, whole.plain(parameters)
        #: The part of the link that η leaves alone, and the basis terms that it multiplies.
        rest = likelihood.mean_basis @ mean + likelihood.of_groups(parameters, latents)
        self._rest = np.tile(rest, (len(model.data.values), 1))
        self._scaled = {}
        for part, (scale, realise) in whole.realisers.items():
            field = realise(parameters, latents[part.prefix + "c_raw"]).T
            if part in whole.bases:
                self._scaled[part] = scale(plain) * field
            else:
                self._rest += scale(parameters) * field
        self._powers: dict[int, float] = {}
        if (covariance := likelihood.covariance) is None:
            return
        self._place, field = model.places[1], covariance.root(parameters).solve(latents["raw"].T)
        if not whole.at_places:
            self._rest += field[self._place].T
            return
        self._rescaler = covariance.rescaler(plain, np.arange(len(field)))
        sizes = [kernel.variance(plain, covariance.rows[:100]) for kernel in model.kernels]
        self._shares = np.array(sizes) / sum(sizes)
        # The data's information on a place's log g, if f / g is held.
        from_data = whole.precisions().sum() / field.size * sum(sizes)
        root = covariance.root(plain)
        for k, basis in whole.at_places.items():
            from_field = _field_information(root, basis)
            self._powers[k] = self._shares[k] * from_field / (from_field + from_data)
        self._held = field / np.exp(self._stretch(self._logs(parameters)))[:, None]

    def _logs(self, etas: Parameters) -> dict[int, Array]:
        """Return each local kernel term's log g at the places."""
        kernels, bases = self._whole.model.kernels, self._whole.at_places
        return {k: basis @ etas[kernels[k].prefix + "eta"] for k, basis in bases.items()}

    def _stretch(self, logs: dict[int, Array]) -> Array:
        return np.sum([self._powers[k] * log for k, log in logs.items()], axis=0)

    def _field(self, etas: Parameters) -> tuple[Array, Array, Array]:
        """Return the factors on the terms' sd, the log of that on f, and f itself."""
        stretch = self._stretch(logs := self._logs(etas))
        factors = np.exp([logs.get(k, 0 * stretch) for k in range(len(self._shares))])
        return factors, stretch, self._held * np.exp(stretch)[:, None]

    def __call__(self, eta: Array) -> Linearization:
        """Return the log density and its gradient."""
        whole, etas, total = self._whole, self._whole.split(eta), 0.0
        parts = {
            part: np.exp(whole.bases[part] @ etas[part.prefix + "eta"]) * field
            for part, field in self._scaled.items()
        }
        link = self._rest + sum(parts.values())
        if self._powers:
            factors, stretch, field = self._field(etas)
            prior = self._rescaler(factors, np.zeros(len(field))).gradients(field)
            link, total = link + field[self._place].T, prior.log_density + len(link) * stretch.sum()
        of_data, by_link, _ = whole.likelihood.derivatives(link, self._parameters)
        by: dict[Component, Array] = {
            x: np.sum(by_link * own, axis=0) @ whole.bases[x] for x, own in parts.items()
        }
        if self._powers:
            by_field = prior.by_columns + whole.likelihood.by_place @ by_link.T
            by_stretch = np.vecdot(by_field, field) + len(link)
            for k, basis in whole.at_places.items():
                by_log = prior.by_terms[k] + self._powers[k] * by_stretch
                by[whole.model.kernels[k]] = by_log @ basis
        return Linearization(
            total + of_data, np.concatenate([by[part] for part in whole.bases]), dict
        )

    def log_density(self, eta: Array) -> float:
        """Return the log density alone."""
        return self(eta).log_density

    def curvature(self, eta: Array) -> Array:
        """Approximate minus the Hessian. Only a sampler's speed depends on it."""
        whole, etas, blocks = self._whole, self._whole.split(eta), dict[Component, Array]()
        for part, field in self._scaled.items():
            moved = np.exp(whole.bases[part] @ etas[part.prefix + "eta"]) * field
            weights = np.sum(whole.precisions() * moved**2, axis=0)
            blocks[part] = linalg.weighted_gram(whole.bases[part], weights)
        for k, power in self._powers.items():
            (factors, _, field), basis = self._field(etas), whole.at_places[k]
            factor, zeros = self._rescaler(factors, np.zeros(len(field))), np.zeros(len(field))
            left = (1 - power / self._shares[k]) ** 2 * information(factor, field, k, zeros, basis)
            weights = power**2 * np.vecdot(
                whole.likelihood.by_place @ whole.precisions().T, field**2
            )
            blocks[whole.model.kernels[k]] = left + linalg.weighted_gram(basis, weights)
        lower = np.tril(block_diag(*(blocks[part] for part in whole.bases)))
        return lower + np.tril(lower, -1).T

    def latents(self, eta: Array) -> dict[str, Array]:
        """Return the model's own variables that change with η."""
        if not self._powers or (covariance := self._whole.likelihood.covariance) is None:
            return {}
        root = covariance.root(self._parameters | (etas := self._whole.split(eta)))
        return {"raw": root.apply(self._field(etas)[2]).T}

"""A model's posterior given a field."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere._display import Block, Displayed
from pymc_sphere._signals import watching
from pymc_sphere.data.layers import with_covariates
from pymc_sphere.data.messages import warn
from pymc_sphere.fits import (
    arviz_groups,
    compact,
    convergence,
    description,
    few_draws,
    hurdle,
    interruption,
)
from pymc_sphere.fits.drawing import Run
from pymc_sphere.fits.left_out import observation_coords
from pymc_sphere.fits.posterior import Posterior
from pymc_sphere.fits.prediction import FittedModel
from pymc_sphere.inference.binding import bind, field_for
from pymc_sphere.inference.plan import Plan
from pymc_sphere.solvers.regression import WEIGHTS

_OUTLYING = 10


class Fit(FittedModel, Displayed):
    """The posterior of a model given a field. `fit` and `load` return one.

    Parameters
    ----------
    model : Model, or a term such as Needlet
        The model.
    field : xarray.DataArray
        The data.
    idata : xarray.DataTree or arviz.InferenceData
        What `pm.sample` returned for ``model.build(field)``.

    Attributes
    ----------
    model
        The model, with its automatic options settled.
    field : xarray.DataArray
        The data.
    idata : xarray.DataTree
        The draws, for ArviZ. Its `log_likelihood` is computed when it is first read, and goes with
        the predictions of `leave_one_out`.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_sphere as ps
    >>> model, field = ps.GaussianNeedlet(levels=(2, 2)), ps.data.winds()[0, 2::4, ::8]
    >>> with model.build(field):
    ...     idata = pm.sample(500, step=ps.NeedletStep(), chains=4, random_seed=1, quiet=True)
    >>> ps.Fit(model, field, idata).converged
    True
    """

    state: Posterior

    def __init__(self, model: Any, field: xr.DataArray, idata: Any) -> None:
        field = field_for(model, field)
        self._hold(bind(model, field, quiet=True), field, idata)

    def _hold(self, plan: Plan, field: xr.DataArray, idata: Any) -> None:
        self.model = plan.model.options
        self.field = with_covariates(field, plan.model.covariates).copy()
        self.state = Posterior(plan, idata, observation_coords(plan.model.data, field))

    def _part(self, number: int, field: xr.DataArray) -> "Fit":
        fit, own = Fit.__new__(Fit), hurdle.apart(self.idata, 2)[number]
        fit._hold(self.state.plan.parts[number], field, own)
        return fit

    def _blocks(self) -> list[Block]:
        chains, draws = map(len, self.state.samples.values())
        problems, few = self.state.problems, self.idata.children.get(few_draws.GROUP)
        sentences = [f"Posterior from {description.data_in_words(self.state, self.field)}:"]
        if quality := self.state.quality:
            sentences += [f"{draws:,} independent draws by the Laplace method;", quality.verdict]
        else:
            sentences += [
                f"{chains} chains of {draws:,} draws{', interrupted' if self.interrupted else ''};",
                *(["NOT CONVERGED.", *problems] if problems else ["converged."]),
            ]
        notes = [] if few is None or quality else [few.attrs["note"]]
        return [" ".join(sentences), *description.model_blocks(self.state, self.summary()), *notes]

    @property
    def idata(self) -> xr.DataTree:
        """The draws, for ArviZ. They are yours to thin or edit, and predictions follow."""
        return self.state.idata

    @idata.setter
    def idata(self, idata: xr.DataTree) -> None:
        self.state.idata = idata

    @property
    def var_names(self) -> list[str]:
        """The parameters, without the many coefficients: pass this as `var_names` to ArviZ."""
        return list(self.state.model.layout)

    @property
    def converged(self) -> bool:
        """Whether every parameter has R-hat <= 1.01 and bulk ESS >= 400, with no divergences.

        For `method="laplace"`, it is whether the draws passed that method's own check.
        """
        return not self.state.problems

    @property
    def interrupted(self) -> bool:
        """Whether sampling stopped early, so that the fit has fewer draws than were asked for."""
        return interruption.NOTE in self.idata["posterior"].attrs

    def summary(self) -> pd.DataFrame:
        """Tabulate ArviZ's summary of the parameters, leaving out the many coefficients.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter: its mean, sd, credible interval, ESS, R-hat and Monte Carlo
            errors. Nothing is rounded, since the data may be in any units. The independent draws of
            `method="laplace"` have no R-hat.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> model = ps.GaussianNeedlet(levels=(2, 2), mean_degree=0)
        >>> fit = model.fit(ps.data.winds()[0, 2::4, ::8], random_seed=1, progressbar=False)
        >>> list(fit.summary().index)
        ['beta[intercept]', 'sigma[2]', 'tau']
        """
        return self.state.summary.copy()

    def outliers(self, probability: float = 0.5) -> pd.DataFrame:
        """List the observations that t noise takes for outliers, the likeliest first.

        An outlier is one whose noise has over ten times the variance that the scale τ stands for.

        Parameters
        ----------
        probability : float, default 0.5
            The least posterior probability of that.

        Returns
        -------
        pandas.DataFrame
            Its `lat`, `lon`, any `time`, `value` and `probability`, and the median of its `weight`,
            which multiplies its variance. The index is its position in the flattened field.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> field = ps.data.winds()[0, 2::4, ::8].copy()
        >>> field[3, 4] = 60
        >>> model = ps.Model(ps.GaussianNeedlet(levels=(2, 2)), family="student_t")
        >>> fit = model.fit(field, draws=50, tune=50, chains=1, random_seed=1, progressbar=False)
        >>> fit.outliers()["value"].iloc[0].item()
        60.0
        """
        (least,) = _checks.probabilities([probability], "probability")
        state = self.state.conditioned
        if WEIGHTS not in state.plan.treatment.given:
            raise ValueError('Only t noise tells outliers. Fit ps.Model(..., family="student_t").')
        data = state.data
        weights = state.idata["posterior"][WEIGHTS].transpose("chain", "draw", ...)
        rows, sites = np.nonzero(~np.isnan(data.values))
        weights = weights.to_numpy().reshape(-1, *data.values.shape)[:, rows, sites]
        where = data.rows[sites].keywords
        time = where["time"] if data.times is None else data.times[rows]
        columns = {"lat": where["lat"], "lon": where["lon"]} | (
            {} if time is None else {"time": time}
        )
        columns |= {
            "value": data.values[rows, sites],
            "probability": np.mean(weights > _OUTLYING, axis=0),
            "weight": np.median(weights, axis=0),
        }
        table = pd.DataFrame(columns, pd.Index(data.cells(self.field), name="position"))
        table = table[table["probability"] >= least]
        return table.sort_values(["probability", "weight"], ascending=False)

    def leave_one_out(
        self, *, draws: int = 1000, rng: Any = None, progressbar: bool = True
    ) -> xr.DataTree:
        """Draw each observation given all the others, for ArviZ's leave-one-out predictions.

        ArviZ weights predictive draws by the log-likelihood, so both must condition on the same
        things. Here both leave the field out. `pm.sample_posterior_predictive` draws from other
        distributions, and beside `fit.idata.log_likelihood` it gives wrong results.

        Parameters
        ----------
        draws : int, default 1000
            About how many posterior draws to use. Each costs as much as a sweep of the sampler.
        rng : int or numpy.random.Generator, optional
            Makes the result repeatable.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        xarray.DataTree
            The groups `posterior`, `observed_data`, `log_likelihood` and `posterior_predictive`,
            for `loo_metrics`, `loo_pit`, `plot_loo_pit` and the like.

        Examples
        --------
        >>> import arviz_stats
        >>> import pymc_sphere as ps
        >>> model = ps.GaussianNeedlet(levels=(2, 2))
        >>> fit = model.fit(ps.data.winds()[0, 2::4, ::8], random_seed=1, progressbar=False)
        >>> tree = fit.leave_one_out(draws=400, rng=1, progressbar=False)
        >>> arviz_stats.loo_pit(tree)["y"].shape
        (324,)
        """
        state = arviz_groups.thinned(self.state, _checks.integer(draws, "draws", 1))
        groups = arviz_groups.left_out_groups(state, np.random.default_rng(rng), progressbar)
        return xr.DataTree.from_dict({"posterior": state.parameters} | groups)

    def to_arviz(
        self, *, draws: int = 1000, rng: Any = None, progressbar: bool = True
    ) -> xr.DataTree:
        """Return thinned draws with every group that ArviZ reads, and every variable of PyMC's.

        Use it for `plot_ppc_dist`, `psense_summary`, `plot_prior_posterior` and the like, and in
        place of `idata` for `pm.sample_posterior_predictive`. The fit is not changed.

        Parameters
        ----------
        draws : int, default 1000
            About how many posterior draws to use. Each costs a few sweeps of the sampler.
        rng : int or numpy.random.Generator, optional
            Makes the result repeatable.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        xarray.DataTree
            The groups `posterior`, with the latent variables, `sample_stats`, `observed_data`,
            `log_likelihood`, `posterior_predictive`, `log_prior`, `prior` and `prior_predictive`.
            A warning names any of the last three that the priors do not allow.

        Notes
        -----
        As in `leave_one_out`, `y` in `log_likelihood` and `posterior_predictive` describes each
        observation given the others. Such terms do not add up to the joint log-likelihood, which
        power-scaling needs, so `log_likelihood` holds the remainder as `dependence`. Pass
        ``var_name="y"`` to `loo`.

        Examples
        --------
        >>> import arviz_stats
        >>> import pymc_sphere as ps
        >>> model = ps.GaussianNeedlet(levels=(2, 2), mean_degree=0)
        >>> fit = model.fit(ps.data.winds()[0, 2::4, ::8], random_seed=1, progressbar=False)
        >>> tree = fit.to_arviz(draws=200, rng=1, progressbar=False)
        >>> list(arviz_stats.psense_summary(tree, var_names=["tau"]).columns)
        ['prior', 'likelihood', 'diagnosis']
        """
        draws, rng = _checks.integer(draws, "draws", 1), np.random.default_rng(rng)
        return xr.DataTree.from_dict(arviz_groups.all_groups(self.state, draws, rng, progressbar))


def posterior_fit(plan: Plan, field: xr.DataArray, run: Run, show: bool) -> Fit:
    """Draw from each part's posterior, and warn if the draws have not converged."""
    fit, trees = Fit.__new__(Fit), [run(part, show) for part in plan.parts]
    with watching(keep=True) as watch:
        # The caller does not hold the draws yet, so an interrupt here would lose them all.
        watch.hold()
        for part, idata in zip(plan.parts, trees, strict=True):
            for name in {"posterior", interruption.SURPLUS} & set(idata.children):
                idata[name] = compact.rounded(part.model, idata[name].to_dataset())
        fit._hold(plan, field, hurdle.joined(trees))
        problems, _ = fit.state.problems, fit.state.accuracy
    fit.state.warn_if_inaccurate()
    if problems:
        opening = (
            "The Laplace method is not accurate here."
            if fit.state.quality
            else "The fit has not converged."
        )
        warn(convergence.ConvergenceWarning(" ".join([opening, *problems])))
    return fit

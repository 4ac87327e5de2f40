"""`ps.fit`: choose a model for a field, and fit it."""

from dataclasses import fields
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.stats import skew

from pymc_sphere import _checks
from pymc_sphere._progress import log
from pymc_sphere.data.messages import warn
from pymc_sphere.engine.families.amounts import FOR_ZEROS
from pymc_sphere.engine.formulas.parsing import parse
from pymc_sphere.fits import drawing, sampling
from pymc_sphere.fits.fit import posterior_fit
from pymc_sphere.fits.mle import completed
from pymc_sphere.inference.binding import bind, field_for, implied_options
from pymc_sphere.models.choosing import Neighbors, choose, for_sampling, stand_in
from pymc_sphere.models.model import Data, Model
from pymc_sphere.solvers.regression import one_set

_OPTIONS = {option.name for option in fields(Model)} - {"terms"}
# Whole numbers look like counts if this share of them are 0 or 1, and amounts if they also exceed
# the second number.
_SMALL, _LARGE = 0.03, 20
# Positive values look lognormal if their skewness is above this, and twice their logarithms'.
# They do not if this share of them have one value, as at an instrument's limit.
_SKEWED, _COMMONEST = 1.5, 0.2
# Beyond this many sites a posterior takes more than about a quarter of an hour on two cores.
_MANY = 10_000


def _warn_of_other_family(field: xr.DataArray) -> None:
    """Say so, if the values plainly belong to another family than the normal."""
    values = field.to_numpy()[field.notnull()]
    levels, counts = np.unique(values, return_counts=True)
    # Rounded measurements seldom pile up at 0 and 1, as counts do.
    if values.min() >= 0 and not np.any(values % 1) and np.mean(values <= 1) > _SMALL:
        warn(
            "The values look like counts, but normal noise was assumed. For counts, pass "
            'family="binomial", "poisson" or "negative_binomial". If not, pass family="normal".'
            + f" They may be rounded amounts instead. {FOR_ZEROS}"
            * bool(levels[-1] > _LARGE and levels[0] == 0)
        )
    elif len(levels) == 2:
        warn(
            f"The field takes only two values, {levels[0]:g} and {levels[1]:g}, which normal noise "
            'describes badly. Code them as 0 and 1 and pass family="binomial", or else pass '
            'family="normal" to keep this model.'
        )
    elif levels[0] == 0 and counts[0] > _SMALL * len(values):
        warn(
            f"The values are positive but for {counts[0] / len(values):.0%} that are exactly zero. "
            f"With normal noise, predictions will go below zero. {FOR_ZEROS} For a detection "
            'limit, pass censored=(0, None). To keep this model, pass family="normal".'
        )
    elif (
        levels[0] > 0
        and counts.max() < _COMMONEST * len(values)
        and skew(values) > max(_SKEWED, 2 * abs(skew(np.log(values))))
    ):
        warn(
            "The values are positive and strongly skewed, and their logarithms are not. With "
            "normal noise, intervals will be too narrow at unseen peaks, and may go below zero. "
            'Pass family="lognormal", or else family="normal" to keep this model.'
        )


def fit(
    field: Data,
    *,
    method: Literal["mcmc", "laplace", "mle"] = "mcmc",
    neighbors: Neighbors = "auto",
    **options: Any,
) -> Any:
    """Choose a model for a field, say which, and fit it.

    The model is a broad Matérn, plus a fine one with a local variance. Rounded values have at least
    their rounding as noise. Global data without fine detail get needlets instead.
    Counts and amounts get one stationary Matérn, but a family is never guessed: pass `family`.
    If the field has dates or numbers for its times, the terms change in time, and stations get
    a lasting term too. A wild value gets a warning.
    `fit.model` prints as Python, to paste and edit.

    Parameters
    ----------
    field : xarray.DataArray, or a list of them
        The data. Missing values are dropped. Replicates without times, or with names for them, are
        independent, and share the parameters and the mean. A list holds several sources of one
        quantity, at points or over cells. Each has its own noise and bias, and predictions are of
        the first, unless ``covariates={"source": name}`` asks for another.
    method : {"mcmc", "laplace", "mle"}, default "mcmc"
        "mcmc" samples the posterior exactly. "laplace" makes 200 independent draws from an
        approximation, several times as quickly, and warns if that is poor. Any needlets are then
        Gaussian. "mle" finds a point estimate, penalised for the local variance. That is the
        quickest, but at a few thousand sites or fewer its intervals are too narrow.
    neighbors : int, "auto" or None, default "auto"
        Passed to the Matérn terms: None gives the exact likelihood. With "auto", the usual model
        takes 24 neighbours, or up to 96 if it needs them. It predicts exactly from up to 4,000
        values, and from more by an approximation whose error `fit.plan` gives.
    **options
        Those of `Model`, such as `formula`, and those of `Model.fit`, such as `random_seed`.
        Unless `draws` is given, chains that have not converged are continued, to at most four
        times their first 500 draws.

    Returns
    -------
    Fit or MLEFit

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> fit = ps.fit(ps.data.winds()[0, 2::4, ::8], method="mle", progressbar=False)
    >>> [term.name for term in fit.model.terms]
    ['broad', 'fine']
    >>> fit.predict_summary(lat=[0, 10], lon=[0, 0])["mean"].shape
    (2,)
    """
    _checks.choice(method, "method", ["mcmc", "laplace", "mle"])
    if unknown := sorted(set(options) - _OPTIONS - sampling.KEYWORDS):
        raise TypeError(
            f"ps.fit has no options {unknown}. It takes method, neighbors, "
            f"{', '.join(sorted(_OPTIONS))} and the options of Model.fit. To change a term, paste "
            "and edit fit.model."
        )
    own = {name: options.pop(name) for name in _OPTIONS & set(options)}
    own |= implied_options(stand_in(own, timed=True), field)
    probe = stand_in(own, timed=True)
    own |= {name: getattr(probe, name) for name in ("covariates", "mean_degree") if name in own}
    if not parse(probe.formula).intercept:
        own["mean_degree"] = None
    progressbar = options.pop("progressbar", True)
    # A seed is harmless, and lets one call serve every method.
    if method != "mle":
        run = drawing.checked(method, options, drawing.AUTOMATIC_DEFAULTS)
    elif unused := sorted(set(options) - {"random_seed", "sampler"}):
        raise TypeError(f'{unused} are for sampling. Leave them out, or leave out method="mle".')
    field = field_for(probe, field, quiet=False)
    model, sentence, found = choose(field, neighbors, progressbar, method != "laplace", **own)
    field = field_for(model, field)
    if "family" not in own and "censored" not in own:
        _warn_of_other_family(field)
    if method == "mle":
        log.info(sentence)
        if found is None:
            return model.fit_mle(field, progressbar=progressbar)
        for warning in found[1]:
            warn(warning)
        return completed(model, field, found[0], progressbar)
    if found is not None:
        model = for_sampling(model, found[0])
        found[0].state.warn_if_flattered()
    slow = ' At this size chains are slow: method="laplace" is quicker, and "mle" quicker still.'
    log.info(sentence + slow * bool(field.count() > _MANY and method == "mcmc"))
    plan = bind(model, field)
    if found is not None:
        plan.parts[-1].estimate = one_set(found[0].state.sets, 0)
    return posterior_fit(plan, field, run, progressbar)

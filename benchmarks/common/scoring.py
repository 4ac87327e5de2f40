"""Scores of a fit at held-out rows, which have the columns lat, lon, value and perhaps time."""

import numpy as np
import xarray as xr
from scipy.special import ndtri

import pymc_sphere as ps

# Evenly spaced quantiles stand for a prediction, free of the error of random draws.
LEVELS = (np.arange(100) + 0.5) / 100


def pinball_crps(errors):
    """Return each CRPS, which is twice the mean pinball loss, from its quantiles' errors."""
    return 2 * np.mean(((errors > 0) - LEVELS[:, None]) * errors, axis=0)


def pointwise(fit, test, **where):
    """Return each value's CRPS, its squared error, and whether its 95% interval covers it."""
    where |= {"lat": test["lat"], "lon": test["lon"], "progressbar": False}
    maps = fit.predict_summary(**where, quantiles=LEVELS.tolist())
    errors, mean = (maps[k].to_numpy() - test["value"].to_numpy() for k in ("quantiles", "mean"))
    return pinball_crps(errors), mean**2, (errors[2] < 0) & (errors[-3] > 0)


def normal_pointwise(mean, variance, observed):
    """Return the same for normal predictions."""
    errors = mean - np.asarray(observed)
    quantiles = errors + np.sqrt(variance) * ndtri(LEVELS)[:, None]
    return pinball_crps(quantiles), errors**2, (quantiles[2] < 0) & (quantiles[-3] > 0)


def averaged(crps, squares, covered):
    """Return the mean CRPS, the RMSE, and the coverage."""
    return crps.mean(), np.sqrt(squares.mean()), covered.mean()


def scores(fit, test, **where):
    """Return those for a fit."""
    return averaged(*pointwise(fit, test, **where))


def normal_scores(mean, variance, observed):
    """Return those for normal predictions."""
    summary = xr.Dataset(
        {"mean": ("point", np.ravel(mean)), "sd": ("point", np.ravel(variance) ** 0.5)}
    )
    found = ps.score(summary, np.ravel(observed), intervals=[0.95])
    return found["crps"].item(), found["mspe"].item() ** 0.5, found["coverage"].item()


def written(crps, rmse, coverage):
    return [f"{crps:.3f}", f"{rmse:.3f}", f"{coverage:.1%}"]

"""GPBoost, set up as our models are. Install it with `pip install '.[bench]'`."""

import gpboost
import numpy as np

from pymc_sphere.sphere.sites import Sites


def coordinates(rows, timed):
    """The chord is the distance between these. GPBoost takes time first."""
    vectors = Sites(rows["lat"].to_numpy(), rows["lon"].to_numpy()).vectors
    return np.column_stack([rows["time"], vectors]) if timed else vectors


def design(rows, covariates):
    return np.column_stack([np.ones(len(rows)), rows[list(covariates)]])


def gpboost_model(train, *, timed=False, kappa=1.5, covariates=(), threads=1, **options):
    """Fit a Matérn with an intercept. With `trials`, the values are binomial."""
    options = {"gp_approx": "vecchia", "num_neighbors": 20} | options
    values, trials = train["value"].to_numpy(float), options.pop("trials", None)
    if trials is not None:
        values, options = (
            values / trials,
            {"likelihood": "binomial_logit", "weights": trials} | options,
        )
    kernel = "matern_space_time" if timed else "matern"
    model = gpboost.GPModel(
        gp_coords=coordinates(train, timed),
        cov_function=f"{kernel}_estimate_shape" if kappa == "infer" else kernel,
        cov_fct_shape=1.5 if kappa == "infer" else kappa,
        num_parallel_threads=threads,
        **options,
    )
    model.fit(y=values, X=design(train, covariates))
    return model


def gpboost_prediction(train, test, *, timed=False, covariates=(), **options):
    """Return that model's predictive means and variances: with `trials`, of the log odds."""
    predicting = options.pop("num_neighbors_pred", None)
    model = gpboost_model(train, timed=timed, covariates=covariates, **options)
    model.set_prediction_data(num_neighbors_pred=predicting)
    found = model.predict(
        gp_coords_pred=coordinates(test, timed),
        X_pred=design(test, covariates),
        predict_var=True,
        predict_response="trials" not in options,
    )
    return found["mu"], found["var"]

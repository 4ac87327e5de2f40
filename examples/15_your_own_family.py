# %% [markdown]
# # 15. A family of your own
#
# ## The idea
#
# Ecologists record the share of each plot that a plant covers. Such shares lie strictly between 0
# and 1, and they are not counts, so none of the package's families fits them. Normal noise would
# predict covers below zero. A *family* says how an observation scatters about the field, and any
# PyMC distribution can be one.
#
# ## The mathematics
#
# With a Matérn field $f$, the *link* is $\eta(s) = \beta_0 + f(s)$. It sets the mean cover $\mu$,
# and a precision $\phi$ says how closely the plots follow that mean:
#
# $$y_i \sim \text{Beta}\big(\mu_i \phi,\ (1 - \mu_i) \phi\big), \qquad
# \log \frac{\mu_i}{1 - \mu_i} = \eta(s_i).$$
#
# The class below says just that. Its third method gives a rough link for each value, which scales
# the default priors, starts the sampler and feeds the checks. It must always be finite. A simulated
# share can round to exactly 0 or 1, so we add a little to both sides of the odds.

# %%
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_sphere as ps


class Beta(ps.Family):
    """Shares between 0 and 1, whose mean has the link as its log odds."""

    def default_priors(self, scale):
        return {"precision": pm.LogNormal.dist(np.log(20), 1.5)}

    def distribution(self, link, parameters):
        mean, precision = pm.math.sigmoid(link), parameters["precision"]
        return pm.Beta.dist(mean * precision, (1 - mean) * precision)

    def to_link(self, values, parameters):
        return np.log((values + 0.001) / (1.001 - values))


# %% [markdown]
# ## Fit it
#
# The plots are simulated, with a precision of 15. The plan shows how the model will be fitted. No
# normal noise lets the field be integrated out, so it is sampled.

# %%
SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
SITES, DRAWS, TUNE, CHAINS = (80, 30, 30, 1) if SMALL else (250, 1000, 300, 2)
SAMPLING = {"draws": DRAWS, "tune": TUNE, "chains": CHAINS}


def true_cover(lat, lon):
    return 1 / (1 + np.exp(1.2 - 1.8 * np.sin(lat / 3) * np.cos(lon / 4)))


rng = np.random.default_rng(1)
lat, lon = rng.uniform(0, 15, SITES), rng.uniform(0, 20, SITES)
cover = rng.beta(15 * true_cover(lat, lon), 15 * (1 - true_cover(lat, lon)))
plots = ps.field(cover, lat=lat, lon=lon, name="cover")

model = ps.Model(ps.Matern(kappa=2.5), family=Beta())
print(model.plan(plots))
fit = model.fit(plots, cores=1, random_seed=1, **SAMPLING)
print(fit)

# %% [markdown]
# ## Predict
#
# Without noise, the prediction is of the mean cover. With noise it is of a new plot, and even its
# lowest quantiles stay above zero.

# %%
grid = {"lat": np.arange(0.5, 15), "lon": np.arange(0.5, 20)}
maps = fit.predict_summary(**grid, grid=True, noise=False)
lowest = fit.predict_summary(**grid, grid=True, quantiles=[0.05])["quantiles"][0]
error = float(np.abs(maps["mean"] - true_cover(grid["lat"][:, None], grid["lon"])).mean())
print(f"The map's mean absolute error is {error:.3f}.")

figure, axes = plt.subplots(1, 3, figsize=(15, 4.2), layout="constrained")
scale = {"cmap": "viridis", "vmin": 0, "vmax": 0.8, "label": ""}
ps.plots.plot_map(plots, ax=axes[0], title="Each plot's cover", **scale)
ps.plots.plot_map(maps["mean"], ax=axes[1], title="Predicted mean cover", **scale)
ps.plots.plot_map(lowest, ax=axes[2], title="The 5% quantile of a new plot", **scale)
plt.show()

# %% [markdown]
# ## Judge it
#
# Cross-validation compares the family with normal noise on the same folds. The log score is a loss,
# so the smaller is the better. The checks then simulate new surveys from the fit, and compare them
# with the real one.

# %%
models = {"beta": model, "normal": ps.Matern(kappa=2.5)}
short = SAMPLING | {"draws": DRAWS // 2}
result = ps.cross_validate(models, plots, split="random", folds=2 if SMALL else 3, rng=1, **short)
comparison = result.compare("log_score")
print(comparison)
checks = ps.check(fit, size=19 if SMALL else 199, rng=1)
print(checks)

# %% [markdown]
# ## Report it, and keep it
#
# A saved fit holds no code, so `ps.load` needs the class, as it does for a term of your own.

# %%
with tempfile.TemporaryDirectory() as folder:
    page = ps.report(fit, Path(folder, "cover.html"), checks=checks, rng=1).read_text("utf-8")
    fit.save(Path(folder, "cover.nc"))
    again = ps.load(Path(folder, "cover.nc"), terms=[Beta])
print(again.model)

# %% [markdown]
# ## Exercises
#
# 1. Fit the normal model, and map its 5% quantile. How much of the map lies below zero?
# 2. Write a Weibull family for positive data, whose scale is $\exp(\eta)$.
# 3. Write a beta-binomial family. Set `option = "trials"` on the class, read
#    `parameters["trials"]`, and fit lesson 14's survey with `trials="people"`.

# %% [markdown]
# # 3. Fitting needlets
#
# ## The idea
#
# Lesson 2 went from parameters to fields of needlets. Inference goes back: from values at a few
# hundred stations to the parameters, and to the field everywhere else. In lesson 0, `ps.fit` chose
# a model for one region. Here we name the model ourselves, and fit it to the whole globe. The
# answer is a distribution, so the map comes with a second map that says how far to trust it.
#
# ## The mathematics
#
# A hierarchical model has three layers.
#
# | Layer | Model |
# |---|---|
# | Data | $y_i = x(s_i)^\top\beta + f(s_i) + e_i$, with $e_i \sim N(0, \tau^2)$ |
# | Process | $f = \sum_{jk} c_{jk} \psi_{jk}$, with $c_{jk} / \sigma_j \sim t_\nu$ |
# | Parameters | Weak priors on $\beta$, $\sigma_j$ and $\tau$, scaled to the data; $\nu = 4$ |
#
# The mean's terms $x$ are the harmonics too broad for the first level. Call the parameters
# $\theta$. The posterior, and the prediction at a new site, are
#
# $$p(c, \theta \mid y) \propto p(y \mid c, \theta) \, p(c \mid \theta) \, p(\theta), \qquad
#   p(y^* \mid y) = \int p(y^* \mid c, \theta) \, p(c, \theta \mid y) \, dc \, d\theta.$$
#
# ## The data
#
# We pick stations evenly by area from a month of real winds, and leave a gap over the North
# Pacific. The rest of the grid is there to check the answer.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
STATIONS, LEVELS, DRAWS = (300, (2, 2), 150) if SMALL else (800, (2, 3), 3000)

truth = ps.data.winds().sel(time="1988-01-01")
cells = truth.to_dataframe("wind").reset_index()
cells["gap"] = cells.lat.between(10, 50) & (cells.lon % 360).between(180, 230)
picked = cells.sample(STATIONS + 500, weights=np.cos(np.radians(cells.lat)), random_state=1)
stations, held_out = picked[:STATIONS].query("not gap"), picked[STATIONS:].query("not gap")

field = ps.field(stations.wind, lat=stations.lat, lon=stations.lon, name="wind", units="m/s")

# %% [markdown]
# ## The fit
#
# A model holds only options, and `fit` returns the draws. `cores=1` runs the chains one after the
# other, which lets a script do without `if __name__ == "__main__":` on macOS and Windows.

# %%
model = ps.Needlet(levels=LEVELS)
fit = model.fit(field, draws=DRAWS, tune=DRAWS // 3, chains=2, cores=1, random_seed=1)
print(fit)

# %% [markdown]
# `sigma` falls from one level to the next, as the coefficients did in lesson 1. `tau` is over
# 1 m/s, though the winds are given to 0.05 m/s: whatever is finer than the last level counts as
# noise. The first line says that the chains have converged, and lesson 4 explains how that is
# judged.

# %%
maps = fit.predict_summary(lat=truth.lat, lon=truth.lon, noise=False)

figure, axes = plt.subplots(
    2, 2, figsize=(11, 7.6), layout="constrained", subplot_kw={"projection": "mollweide"}
)
wind = {"coastlines": True, "label": "eastward wind (m/s)", "vmin": -12, "vmax": 12}
ps.plots.plot_map(field, ax=axes[0, 0], title=f"{field.size} stations", **wind)
ps.plots.plot_map(truth, ax=axes[0, 1], title="The whole grid", **wind)
ps.plots.plot_map(maps["mean"], ax=axes[1, 0], title="Posterior mean", **wind)
spread = {"coastlines": True, "label": "m/s", "cmap": "YlGnBu"}
ps.plots.plot_map(maps["sd"], ax=axes[1, 1], title="Posterior sd", **spread)
plt.show()

# %% [markdown]
# The mean is a smoothed copy of the truth, and the standard deviation is largest in the gap.
#
# ## Are the intervals honest?
#
# A 90% interval should hold about 90% of the values that the model has not seen. Those have noise
# of their own, which `predict` adds unless told not to.

# %%
draws = fit.predict(lat=held_out.lat, lon=held_out.lon, rng=1)
scores = ps.score(draws, held_out.wind.to_numpy())
explained = 1 - scores["mspe"].item() / held_out.wind.var()
coverage = scores["coverage"].sel(interval=0.9).item()
print(f"At {len(held_out)} other sites, the mean explains {explained:.0%} of the variance,")
print(f"and the 90% intervals hold {coverage:.0%} of the values.")

# %% [markdown]
# ## Exercises
#
# 1. Score predictions made with `noise=False`. Why does the coverage fall?
# 2. Fit `levels=(2, 2)`. Say beforehand which way `tau` will move.
# 3. Score the cells in the gap, `cells.query("gap")`. Why is their coverage a much rougher guide
#    than their number suggests?
# 4. Write `ps.report(fit, "report.html")`, and read it in a browser.

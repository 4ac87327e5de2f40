# %% [markdown]
# # 13. Time, memory and forecasts
#
# ## The idea
#
# This month's winds resemble last month's. A model that knows it can fill a missing month, and look
# a little way ahead. Large patterns may outlive small ones, so each scale gets a memory of its own.
#
# ## The mathematics
#
# Each needlet coefficient follows a first-order autoregression. After a lag of $\Delta$ steps,
#
# $$c_{jk}(t + \Delta) = \rho_j^\Delta \, c_{jk}(t) + \sqrt{1 - \rho_j^{2\Delta}} \; \sigma_j \,
#   \varepsilon, \qquad \varepsilon \sim \text{Normal}(0, 1).$$
#
# The root keeps the variance at $\sigma_j^2$. A forecast is the present, shrunk by $\rho_j^\Delta$,
# so far ahead it becomes the climate. Given the present, the past says no more about the future.
# That is why the Kalman filter can take one time after another, at a cost linear in their number.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
MONTHS, LEVELS, DRAWS, FOLDS = (12, (1, 1), 40, 2) if SMALL else (48, (1, 2), 1500, 12)

winds = ps.data.winds(anomalies=True)[:MONTHS, 4:-1:4, ::8]
missing = winds.time[MONTHS // 2]
field = winds.drop_sel(time=[missing.values])
model = ps.GaussianNeedlet(levels=LEVELS, time=ps.AR1())
fit = model.fit(field, draws=DRAWS, tune=DRAWS // 5, chains=2, cores=1, random_seed=1)
print(fit)

# %% [markdown]
# `rho` is the correlation over one step, here a month. `memory` says the same in days: after so
# long, the correlation is down to 37%. τ is large, since it holds all the detail that these levels
# are too coarse for.
#
# ## Before, between and after
#
# We left out one month. Its prediction leans on both its neighbours, and a forecast on one.

# %%
day = np.timedelta64(1, "D")
times = {
    "A month with data": field.time[3].values,
    "The missing month": missing.values,
    "A month ahead": field.time[-1].values + 31 * day,
    "Three years ahead": field.time[-1].values + 1096 * day,
}
maps = fit.predict_summary(lat=winds.lat, lon=winds.lon, time=list(times.values()), noise=False)
spread = dict(zip(times, maps["sd"].mean(["lat", "lon"]).values, strict=True))

figure, axes = plt.subplots(
    2, 2, figsize=(10, 7.2), layout="constrained", subplot_kw={"projection": "mollweide"}
)
scale = {"label": "wind anomaly (m/s)", "vmin": -2, "vmax": 2}
for ax, name, mean in zip(axes.flat, times, maps["mean"], strict=True):
    title = f"{name}: sd {spread[name]:.2f}"
    ps.plots.plot_map(mean, ax=ax, title=title, coastlines=True, **scale)
plt.show()

# %% [markdown]
# The pattern fades as the uncertainty grows. At one place it looks like this. The band is for a
# new observation, so it includes τ.

# %%
ps.plots.plot_series(fit, lat=winds.lat[[8, 13]].values, lon=winds.lon[[10, 16]].values)
plt.show()

# %% [markdown]
# ## Is the memory worth having?
#
# Forecast each of the last months from all before it. The model without time can only offer the
# climate.

# %%
models = {"memory": model, "none": ps.GaussianNeedlet(levels=LEVELS)}
comparison = ps.cross_validate(models, winds, split="forecast", folds=FOLDS, mle=True)
print(comparison)

# %% [markdown]
# The model with memory scores a little better, but twelve forecasts cannot tell the two apart. A
# month is a long time for the wind.
#
# ## Exercises
#
# 1. Show that the forecast's variance is $\sigma^2 (1 - \rho^{2\Delta})$ when the present is known.
#    By how much can ρ = 0.4 cut the error at best?
# 2. Fit `ps.Matern(along=["time"])`, and compare its `along_scale` with the memories here.
# 3. Use the winds themselves, not their anomalies. Add a term that lasts, with
#    `+ ps.GaussianNeedlet(levels=LEVELS)`, and a cycle, with `season="year"`. What happens to ρ
#    without them?

# %% [markdown]
# # 14. Proportions and outliers
#
# ## The idea
#
# A survey examines some people in each village, and counts those who are infected. Planners want to
# know where the prevalence is above 30%. A village with three people examined says little, and one
# with fifty says much. The right likelihood weighs them by itself.
#
# ## The mathematics
#
# With $n_i$ people at the site $s_i$, and a Matérn field $f$,
#
# $$y_i \sim \text{Binomial}(n_i, p(s_i)), \qquad \log \frac{p(s)}{1 - p(s)} = \beta_0 + f(s).$$
#
# The map to publish is $P(p(s) > 0.3 \mid y)$. Unlike a map of the mean, it shows where the survey
# cannot tell.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
SITES, DRAWS, LONGER, TUNE, CHAINS = (100, 40, 40, 40, 1) if SMALL else (300, 1500, 4000, 300, 2)
SAMPLING = {"tune": TUNE, "chains": CHAINS, "cores": 1, "random_seed": 1}


def log_odds(lat, lon):
    return -1.2 + 1.5 * np.sin(lat / 3) * np.cos(lon / 4)


rng = np.random.default_rng(1)
lat, lon, people = rng.uniform(0, 15, SITES), rng.uniform(0, 20, SITES), rng.integers(3, 50, SITES)
cases = rng.binomial(people, 1 / (1 + np.exp(-log_odds(lat, lon))))
survey = ps.field(cases, lat=lat, lon=lon, covariates={"people": people})
model = ps.Model(ps.Matern(kappa=2.5), family="binomial", trials="people")
fit = model.fit(survey, draws=DRAWS, **SAMPLING)

# %% [markdown]
# ## Where is it above 30%?
#
# Without noise, and without numbers of people, the prediction is of the prevalence itself.

# %%
grid = {"lat": np.arange(0.25, 15, 0.5), "lon": np.arange(0.25, 20, 0.5)}
maps = fit.predict_summary(**grid, grid=True, noise=False, thresholds=0.3)
chance = maps["exceedance"].sel(threshold=0.3)
truly = log_odds(grid["lat"][:, None], grid["lon"]) > np.log(0.3 / 0.7)
sure = np.abs(chance.to_numpy() - 0.5) > 0.4
right = np.mean(((chance > 0.5).to_numpy() == truly)[sure])
print(f"The map is 90% sure of {sure.mean():.0%} of the region, and right in {right:.0%} of that.")

figure, axes = plt.subplots(1, 3, figsize=(15, 4.2), layout="constrained")
scale = {"cmap": "viridis", "vmin": 0, "vmax": 1, "label": ""}
ps.plots.plot_map(survey / people, ax=axes[0], title="Each village's share", **scale)
ps.plots.plot_map(maps["mean"], ax=axes[1], title="Predicted prevalence", **scale)
ps.plots.plot_map(chance, ax=axes[2], title="Probability that it is above 30%", **scale)
plt.show()

# %% [markdown]
# ## Wild values
#
# Now let stations measure the same surface directly, and let three of them be faulty. Normal noise
# has to explain those by a large $\tau$, which blurs the whole map. Student-t noise gives each
# observation its own variance $w_i \tau^2$, as lesson 2 did for each coefficient. Its degrees of
# freedom, `noise_nu`, mix slowly, so these chains are longer.

# %%
readings = log_odds(lat, lon) + 0.1 * rng.normal(size=SITES)
readings[:3] += [8, -6, 10]
stations, errors = ps.field(readings, lat=lat, lon=lon), {}
for family in "normal", "student_t":
    fit = ps.Model(ps.Matern(kappa=2.5), family=family).fit(stations, draws=LONGER, **SAMPLING)
    mean = fit.predict_summary(**grid, grid=True, noise=False)["mean"].to_numpy()
    errors[family] = np.sqrt(np.mean((mean - log_odds(grid["lat"][:, None], grid["lon"])) ** 2))
    print(f"With {family} noise, the map's error is {errors[family]:.3f}.")
outliers = fit.outliers(0.95)
print(outliers)

# %% [markdown]
# The t model finds the three, and its map's error is less than half as large.
#
# ## Exercises
#
# 1. Fit the villages' shares with normal noise. How much of its 90% band lies below zero?
# 2. Compare $\kappa = 0.5$ with 2.5 on the survey, by `ps.cross_validate` and
#    `result.compare("log_score")`.
# 3. Make thirty stations faulty. What becomes of `noise_nu`?

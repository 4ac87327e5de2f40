# %% [markdown]
# # 16. A survey with empty hauls
#
# ## The idea
#
# Each year a few vessels trawl a shelf, and weigh what they catch of one species. Many hauls are
# empty, and a few are huge. The fish prefer some depths and some places, their number changes from
# year to year, and some crews catch more than others. We want a map, and an index of abundance that
# the vessels and the choice of stations do not distort.
#
# ## The mathematics
#
# A haul meets a Poisson number of shoals, each with a gamma weight. Their sum follows Tweedie's
# distribution, which has a mass at zero, the mean $\mu$ and the variance $\phi \mu^p$. We model
#
# $$\log \mu_i = \beta_{\text{year}_i} + h(\text{depth}_i) + b_{\text{vessel}_i} + f(s_i),
# \qquad b_v \sim N(0, \sigma_b^2).$$
#
# Three layers have a variance that is learned: the Matérn field $f$, the vessels' effects $b$, and
# the bends of the curve $h$. Each shrinks to nothing if the data do not need it.

# %%
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
HAULS, DRAWS = (240, 40) if SMALL else (800, 200)
YEARS, STOCK = np.arange(2021, 2025), np.array([1, 1.6, 0.7, 0.4])

# %% [markdown]
# ## The survey
#
# The sea floor is the real one of the Bering Sea's shelf. The catches are simulated, so that we can
# judge the answers. The fish like a depth of 80 m best.

# %%
floor = ps.data.relief(sea_floor=True).sel(lat=slice(55, 62), lon=slice(183, 198))
depth = (-floor).where((floor < -20) & (floor > -160)).assign_attrs(long_name="Depth", units="m")
cells = depth.to_dataframe("depth").dropna().reset_index()


def habitat(at):
    return 2 - ((at["depth"] - 80) / 35) ** 2 + 0.7 * np.sin(at["lat"]) * np.cos(at["lon"] / 2)


rng = np.random.default_rng(1)
hauls = cells.sample(HAULS, replace=True, random_state=rng).reset_index(drop=True)
year, vessel = rng.integers(4, size=HAULS), rng.integers(10, size=HAULS)
mean = STOCK[year] * np.exp(habitat(hauls) + rng.normal(0, 0.3, 10)[vessel])
# These give p = 1.5 and φ = 3.
catch = rng.gamma(rng.poisson(np.sqrt(mean) / 1.5), 1.5 * np.sqrt(mean))

known = {"year": YEARS[year], "vessel": np.array(list("ABCDEFGHIJ"))[vessel]}
survey = ps.field(catch, lat=hauls.lat, lon=hauls.lon, covariates=known, name="catch", units="kg")
print(f"{np.mean(catch == 0):.0%} of the hauls are empty, and the largest is {catch.max():.0f} kg.")

# %% [markdown]
# ## Fit it
#
# The formula reads like the equation. The depth comes as a map, in which the fit looks up each
# haul, and later each prediction. The bands show each effect on the log scale, about its average.

# %%
model = ps.Model(
    ps.Matern(kappa=1.5),
    family="tweedie",
    formula="C(year) + s(depth) + (1|vessel)",
    covariates={"depth": depth},
)
fit = model.fit(survey, method="laplace", draws=DRAWS, cores=1, random_seed=1)
print(fit)
best = float(fit.effect("depth")["mean"].idxmax())
print(f"The catch is largest at {best:.0f} m.")
ps.plots.plot_effects(fit)
plt.show()

# %% [markdown]
# ## Map it
#
# We name the year, and no vessel, so each haul is by a new one. Where the map of depth has no
# value, on land and in the deep sea, the prediction has none either. We meant that, so we silence
# the warning about it.

# %%
warnings.filterwarnings("ignore", "'depth' is missing")
grid = {"lat": depth.lat, "lon": depth.lon, "grid": True, "covariates": {"year": 2022}}
expected = fit.predict_summary(**grid, noise=False)["mean"]
chance = fit.predict_summary(**grid, thresholds=0)["exceedance"][0]

figure, axes = plt.subplots(1, 3, figsize=(15, 4.2), layout="constrained")
ps.plots.plot_map(depth, ax=axes[0], title="Depth")
ps.plots.plot_map(expected, ax=axes[1], title="Expected catch in 2022")
ps.plots.plot_map(chance, ax=axes[2], title="Chance of any catch", label="")
plt.show()

# %% [markdown]
# ## An index of abundance
#
# The index is the expected catch, averaged over the shelf by area. `predict_area` averages each
# joint draw, so that the interval allows for errors that neighbouring cells share. One vessel
# fishes every year here, and dividing by the mean over the years takes its skill out again.

# %%
means = fit.predict_area(depth.notnull(), time=YEARS, covariates={"vessel": "A"}, rng=1)
limits = (means / means.mean("time")).quantile([0.025, 0.5, 0.975], ["chain", "draw"]).to_numpy()
index = pd.DataFrame(limits.T, YEARS, ["2.5%", "50%", "97.5%"]).assign(truth=STOCK / STOCK.mean())
print(index.round(2))

# %% [markdown]
# ## Exercises
#
# 1. Fit the survey with normal noise. What share of its map lies below zero?
# 2. Replace `s(depth)` by `depth`. Which term takes over its work, and what happens to the map?
# 3. Compare `family="hurdle_gamma"` by `ps.cross_validate`. Then plot both of its parts' effects.
# 4. Let the fish move: add `ps.Matern(kappa=1.5, by="C(year)", name="yearly")`. What is its σ?

# %% [markdown]
# # 17. A global mean from a sparse network
#
# ## The idea
#
# Most of what is published about the whole planet is one series with a band. The stations behind it
# crowd into a few places, so their plain average describes those places, and its usual standard
# error is far too small. A model weighs each station by what it alone knows, and counts the gaps.
#
# ## The mathematics
#
# The mean over a region $A$ is a linear functional of the field,
#
# $$F = \frac{1}{|A|} \int_A f(s)\, ds .$$
#
# It is therefore normal, jointly with the data $y$. Its covariance $c_i$ with each value is the
# mean of $k(s, s_i)$ over $A$, and its own variance $v$ is the mean of $k$ over all pairs in $A$.
# If the data have the covariance $R$ and a mean of zero, then
#
# $$F \mid y \sim N(c^\top R^{-1} y,\; v - c^\top R^{-1} c).$$
#
# This is block kriging. No map is needed, and the same formula holds for data that are themselves
# means over cells.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
MONTHS, STATIONS = (12, 60) if SMALL else (48, 150)

# %% [markdown]
# ## The network
#
# We take real monthly anomalies of the east-west wind. They are known everywhere, so we can judge
# our answers. We take the last years, since the first ones are unusual over land. The stations
# favour land, and the north.

# %%
winds = ps.data.winds(anomalies=True)[-MONTHS:]
area = np.cos(np.radians(winds.lat))
truth = winds.weighted(area).mean(["lat", "lon"])

on_land = ps.data.relief().sel(lat=winds.lat, lon=winds.lon, method="nearest").to_numpy() > 0
chance = ((1 + 5 * on_land) * (area * np.exp(winds.lat / 50)).to_numpy()[:, None]).ravel()
picked = np.random.default_rng(1).choice(chance.size, STATIONS, False, chance / chance.sum())
stations = ps.read(winds.stack(site=["lat", "lon"]).isel(site=picked))
ps.plots.plot_map(stations[0], title="The stations in the first month")
plt.show()

# %% [markdown]
# ## The series
#
# The months are replicates of one field here, which is longer east-west than north-south.
# `predict_area` returns draws, with the dims chain, draw and time.

# %%
model = ps.Matern(along=["lat"])
fit = model.fit(stations, method="laplace", cores=1, random_seed=1)
globe = fit.predict_area("globe", rng=1)

ax = ps.plots.plot_area(globe)
ax.plot(truth.time, truth, "k.", label="truth")
ax.plot(truth.time, stations.mean("site"), "x", color="0.6", label="plain average")
ax.legend()
plt.show()

# %% [markdown]
# Most of the true values should lie in the band. A band is honest if the errors, over their
# standard deviations, have a root mean square of about 1.

# %%
over = ["chain", "draw"]
errors = {"model": globe.mean(over) - truth, "plain average": stations.mean("site") - truth}
spreads = {"model": globe.std(over), "plain average": stations.std("site") / STATIONS**0.5}
table = pd.DataFrame(
    {
        "error": {k: float((x**2).mean() ** 0.5) for k, x in errors.items()},
        "over its sd": {k: float(((x / spreads[k]) ** 2).mean() ** 0.5) for k, x in errors.items()},
    }
)
print(table.round(2))

# %% [markdown]
# ## Regions, and their difference
#
# The draws are joint, so any function of them has the right uncertainty. The south has few
# stations, and its band shows that.

# %%
halves = fit.predict_area({"north": {"lat": (0, 90)}, "south": {"lat": (-90, 0)}}, rng=1)
ps.plots.plot_area(halves)
plt.show()

contrast = halves.sel(region="north") - halves.sel(region="south")
print(f"In the first month the north leads with a chance of {(contrast[..., 0] > 0).mean():.0%}.")

# %% [markdown]
# ## Add a satellite
#
# Suppose that in the first month a satellite gave the means over cells of 20°, but read 1 m/s too
# high. In a list, each source has its own support, noise and bias. Predictions are of the first.

# %%
sums, areas = (x[:72].coarsen(lat=8, lon=8).sum() for x in (winds[0] * area, 0 * winds[0] + area))
satellite = ps.read((sums / areas + 1).rename("satellite"), cells=True)
both = model.fit(
    [stations[0].rename("ground"), satellite], method="laplace", cores=1, random_seed=1
)
bias = both.summary().loc["beta[source=satellite]"]
better = both.predict_area("globe", rng=1)
print(f"The bias is {bias['mean']:.2f} ± {bias['sd']:.2f}, and the true mean {truth[0]:.2f}.")
for name, draws in ("The stations", globe[..., 0]), ("Both", better):
    print(f"{name} give {draws.mean():.2f} ± {draws.std():.2f}.")

# %% [markdown]
# The satellite sees everything, but only the stations can tell its bias. What is left of the mean's
# uncertainty is therefore that of the bias. The model takes the stations to be placed without
# regard to the wind. If land were windier than the sea around it, that would pass for a bias.
#
# ## Exercises
#
# 1. Draw the stations evenly by area. How do the two estimates compare then?
# 2. Fit `ps.fit(stations, method="mle")`, which lets the months depend on each other. Fit a line to
#    each draw of the series. How wide is the interval of the trend?
# 3. Ask for the mean over land, with the mask `ps.data.relief() > 0`. Why is its band narrower than
#    that of the sea?
# 4. Take the satellite's cells for points, by leaving out `cells=True`. What happens to its noise?

# %% [markdown]
# # 0. From stations to a map
#
# ## The idea
#
# You have a file of measurements at a few hundred stations, and you want a map. Near places have
# similar values, so each station says something about its surroundings. A model learns from the
# data how far that likeness reaches. It then gives two maps: its best guess, and how far to trust
# that guess. This lesson does the whole job in five steps: read, fit, check, map and export.
#
# ## The mathematics
#
# The value at the station $s_i$ is
#
# $$y_i = \beta_0 + \beta_1 x(s_i) + f(s_i) + e_i, \qquad e_i \sim N(0, \tau^2).$$
#
# The *covariate* $x$ is something that is known everywhere, as elevation is for a map of
# temperature. The noise $e_i$ belongs to one station alone. The *field* $f$ is the rest: a random
# surface whose values are jointly normal, with a correlation that fades with distance.
#
# Given the parameters, the best guess of $f$ at a new place is a weighted sum of what the covariate
# leaves unexplained at the stations. This is called *kriging*:
#
# $$E[f(s) \mid y] = k^\top (K + \tau^2 I)^{-1} (y - \beta_0 - \beta_1 x).$$
#
# $K$ holds the field's covariances between the stations, and $k$ those between them and $s$. The
# parameters are uncertain too, so the map is an average over draws from their posterior.
#
# ## A station file
#
# These stations are not real ones. We make them by picking cells at random from the package's grid
# of real winds, over the North Atlantic in January 1988. The other cells are held back, to test the
# map. `wind` is the month's mean eastward wind. The covariate, `usual`, is its mean over the ten
# other Januaries, which we know on the whole grid.

# %%
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
STATIONS, SIZE = (100, 99) if SMALL else (250, 499)
SHORT = {"draws": 30, "tune": 30, "chains": 2} if SMALL else {}

winds = ps.data.winds().sel(lat=slice(15, 65), lon=slice(270, 357.5))
januaries = winds[winds.time.dt.month == 1]
truth = januaries.sel(time="1988-01-01", drop=True)
usual = januaries.drop_sel(time=["1988-01-01"]).mean("time")

cells = pd.DataFrame({"wind": truth.to_series(), "usual": usual.to_series()})
stations = cells.sample(STATIONS, random_state=1)

folder = TemporaryDirectory()
path = Path(folder.name, "stations.csv")
stations.round(2).to_csv(path)
print(*path.read_text().splitlines()[:4], sep="\n")

# %% [markdown]
# ## Read and fit
#
# With a file of your own, start here. `ps.read` finds the latitudes and longitudes by the names of
# their columns. This file does not state its units, so we add them for the maps' labels.
#
# `ps.fit` chooses a model, says which, and draws from its posterior. If the chains of draws do not
# yet agree, it runs them for longer. `cores=1` runs them one after the other, which is safe in any
# script.

# %%
field = ps.read(path, var="wind", covariates="usual").assign_attrs(units="m/s")
fit = ps.fit(field, covariates="usual", cores=1, random_seed=1, **SHORT)
print(fit)

# %% [markdown]
# The first line should say "converged". Then comes the model in words. Here $f$ is the sum of a
# broad field and a fine one, each with a *Matérn* correlation, the usual kind in geostatistics. In
# the table, look at these rows first.
#
# - `beta[usual]` is the covariate's effect. Where the usual wind is 1 m/s stronger, this month's is
#   about 0.6 m/s stronger. The interval is far from zero, so the covariate helps.
# - A *range* is the distance at which the correlation has fallen to about 0.1. The broad field's is
#   several thousand kilometres, and is about twice as long east-west as north-south. The fine
#   field's is about 1,000 km, so its detail is lost in any gap that wide between stations.
# - Each `sigma` is the size of a field, and `tau` that of the noise, in m/s. The broad field is the
#   larger. There is almost no noise, since our stations come from a smooth grid.
#
# ## Check
#
# A fit can converge and still be the wrong model. `ps.check` simulates new station files from the
# fit, and looks for ways in which the real one stands out among them.

# %%
checks = ps.check(fit, size=SIZE, rng=1)
print(checks)

# %% [markdown]
# The model passes. That does not prove it right, but these checks find nothing to mend. A skipped
# check is one that the data cannot support, as when it needs many months.
#
# To see a failure, we choose a model ourselves: one field with an exponential correlation, which is
# a common default. It is a Matérn of smoothness 0.5, and is far rougher than these winds. `fit_mle`
# gives quick point estimates in place of a posterior.

# %%
rough = ps.Matern(kappa=0.5, covariates="usual").fit_mle(field)
misfit = ps.check(rough, size=SIZE, rng=1)
print(misfit)

# %% [markdown]
# Each failure answers three questions.
#
# 1. **How large is it?** Compare the figure for the data with the span of the simulations. With
#    enough stations even a trifling misfit has a small p-value, so the size matters more.
# 2. **What does it harm?** It may harm the map, the intervals about it, or simulations of new
#    fields. If you need only the map, you may accept a failure that hardly harms maps.
# 3. **What might mend it?** The remedy comes as code, which each check also keeps as its `advice`.
#    The code expects the checked fit under the name `fit`, and makes a new one called `better`.
#
# One fault can fail several checks, so try the first remedy and then check again.

# %%
check = misfit.checks["short_range"]
print(f"Status: {check.status}. Harms: {check.harms}. Advice:", check.advice, sep="\n")

# %% [markdown]
# ## Map
#
# We go on with the model that passed. To predict at a place, it needs the covariate there, so we
# give it the whole map of `usual`.

# %%
grid = {"lat": usual.lat, "lon": usual.lon, "covariates": {"usual": usual}}
fit.plot(**grid)
plt.show()

# %% [markdown]
# The westerlies are positive, and the trade winds negative. The uncertainty is almost zero at a
# station. It is largest in wide gaps, and at the edges, where stations lie on one side only.
#
# ## Was the map right?
#
# `predict_summary` gives the numbers behind the picture, with quantiles. We compare them with the
# cells that the model never saw. With real stations, `ps.cross_validate` does this job, by holding
# some of them back in turn.

# %%
maps = fit.predict_summary(**grid, quantiles=[0.05, 0.95])
low, high = maps["quantiles"]
unseen = cells.assign(map=maps["mean"].to_series(), low=low.to_series(), high=high.to_series())
unseen = unseen.drop(stations.index)

errors = {name: np.sqrt(np.mean((unseen[name] - unseen.wind) ** 2)) for name in ("map", "usual")}
coverage = unseen.wind.between(unseen.low, unseen.high).mean()
print(f"At {len(unseen)} other cells, the root mean square error is {errors['map']:.2f} m/s.")
print(f"Guessing the usual wind would make it {errors['usual']:.2f} m/s.")
print(f"The 90% intervals hold {coverage:.0%} of the values.")

figure, axes = plt.subplots(1, 3, figsize=(14, 4.4), layout="constrained")
wind = {"coastlines": True, "label": "eastward wind (m/s)", "vmin": -12, "vmax": 12}
ps.plots.plot_map(truth, ax=axes[0], title="The whole grid", **wind)
ps.plots.plot_map(maps["mean"], ax=axes[1], title="The map", **wind)
error = {"coastlines": True, "label": "m/s", "vmin": -3, "vmax": 3}
ps.plots.plot_map(maps["mean"] - truth, ax=axes[2], title="The map minus the grid", **error)
plt.show()

# %% [markdown]
# The map's error is a small part of the covariate's alone, and the intervals hold about as many
# values as they claim to. The largest errors lie at the edges, where the model was least sure. Even
# so, the one off West Africa is several standard deviations: no station saw that feature.
#
# ## Export
#
# `ps.write` chooses the format from the file's name. A name that ends in `.nc` gives NetCDF, with
# the mean, the standard deviation, the quantiles and their units. One that ends in `.tif` gives a
# GeoTIFF for a GIS, and needs the package to be installed with its extra "geotiff".

# %%
exported = ps.write(maps, Path(folder.name, "wind.nc"))
again = ps.read(exported, var="mean")
print(f"{exported.name} holds a grid of {dict(again.sizes)}, in {again.units}.")
folder.cleanup()

# %% [markdown]
# The last line deletes the lesson's files. To keep the map, write it to a folder of your own.
#
# ## Exercises
#
# 1. Fit without the covariate. How much does the error grow? Try again with 60 stations, and
#    explain the difference.
# 2. Set `fit = rough`, run the code in `check.advice`, and check `better`. Which failures are left,
#    and what do they harm?
# 3. Pass `thresholds=8` to `predict_summary`, and map `maps["exceedance"][0]`, the probability that
#    the wind is above 8 m/s. Where would you put one more station?
# 4. Write `ps.report(fit, "report.html")`, and read it in a browser.

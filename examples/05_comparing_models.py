# %% [markdown]
# # 5. Comparing models
#
# ## The idea
#
# Judge a model by how it predicts values that it has not seen. In space there are two such tasks:
# to interpolate between near neighbours, and to fill a wide gap. Holding out random sites tests
# only the first. Holding out whole blocks tests the second.
#
# ## The mathematics
#
# A prediction is a distribution $F$, so its score should reward honest uncertainty too. For an
# observed $y$, and independent draws $X$ and $X'$ from $F$, the continuous ranked probability score
# is
#
# $$\text{CRPS}(F, y) = E|X - y| - \tfrac12 E|X - X'|.$$
#
# It is a loss, in the data's units. It is *proper*: its expectation is least when $F$ is the true
# distribution, so a model gains nothing by bluffing or by hedging.
#
# The rivals are the $t$ needlet model, its Gaussian twin, and the Matérn, the usual Gaussian field
# of geostatistics. First they get a field that really is made of $t$ needlets. It has no detail
# beyond its last level, so an estimate of the Matérn's smoothness $\kappa$ would run to its upper
# bound, 25. We fix it there.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
SITES, LEVELS, FOLDS, DRAWS = (160, (2, 2), 2, 60) if SMALL else (600, (2, 3), 4, 500)

rng = np.random.default_rng(1)
lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, SITES))), rng.uniform(0, 360, SITES)
frame = ps.sphere.NeedletFrame(LEVELS)
c = 0.35 ** (frame.level - 2) * rng.standard_t(2.5, frame.size)
values = frame.synthesize(c, lat=lat, lon=lon) + rng.normal(0, 0.1, SITES)
field = ps.field(values, lat=lat, lon=lon)

models = {
    "t needlet": ps.Needlet(levels=LEVELS, nu=2.5, mean_degree=None),
    "Gaussian needlet": ps.GaussianNeedlet(levels=LEVELS, mean_degree=None),
    "Matérn": ps.Matern(kappa=25, mean_degree=None),
}
# To save time, mle=True fits the two Gaussian models by maximum likelihood.
options = {"split": "block", "folds": FOLDS, "mle": True, "rng": 1}
simulated = ps.cross_validate(models, field, draws=DRAWS, tune=DRAWS // 2, **options)
print(simulated)

# %% [markdown]
# Each fold holds out some blocks, which are the *long range*, and a tenth of the other sites, which
# are the *short range*. The map shows the first fold's.
#
# Neighbours err together, so 600 sites are not 600 independent trials. The error bars come from
# leaving out whole regions, of the differences between two models at the same sites.

# %%
first = simulated.pointwise.sel(point=simulated.pointwise["split"] == 0)
distance = ps.field(first["distance"].values, lat=first.lat.values, lon=first.lon.values)
ps.plots.plot_map(distance, title="Held out", label="degrees to the nearest training site")
ps.plots.plot_cross_validation(simulated)
plt.show()

# %% [markdown]
# Every model does far worse across a gap. The Matérn, whose covariance is wrong here, is last. The
# two needlet models share a covariance and differ only in their tails, so they are closer. A bar
# that crosses zero means that this one field cannot settle the matter, though one of the two is the
# truth.
#
# ## Calibration
#
# If $F$ is right, $F(y)$ is uniform. A U-shaped histogram of it means that the predictions are too
# narrow, and a hump too wide. Expect a ragged one: when a block is mispredicted, all its sites fall
# at the same end, even under the true model.

# %%
ps.plots.plot_pit(simulated)
plt.show()

# %% [markdown]
# ## Real data
#
# A model tends to win on its own simulations. Here are real winds at the same sites.

# %%
winds = ps.data.winds(anomalies=True).sel(time="1988-01-01")
winds = winds.sel(lat=field.lat, lon=field.lon, method="nearest")
rivals = {"Gaussian needlet": ps.GaussianNeedlet(levels=LEVELS), "Matérn": ps.Matern()}
real = ps.cross_validate(rivals, winds, **options)
print(real)

# %% [markdown]
# Now the Matérn predicts better. The winds have detail beyond the last level, which the needlet
# model must treat as noise.
#
# ## Exercises
#
# 1. Use `split="random"`. Which of the two ranges do its scores resemble, and why?
# 2. Choose $\nu$ by cross-validation: compare `ps.Needlet(levels=LEVELS, nu=nu)` for 2.5, 4 and 10.
#    Does the verdict support a choice?
# 3. Show that the CRPS of a prediction with no spread is its absolute error.

# %% [markdown]
# # 9. Predictive checks
#
# ## The idea
#
# Cross-validation ranks models, and the best may still be wrong. A predictive check asks *what* is
# wrong. Simulate new data sets from the fit, and see whether the real one stands out. Then mend the
# clearest fault, and check again.
#
# ## The mathematics
#
# Choose a summary $T$, such as the kurtosis. Draw parameters $\theta^{(r)}$ from the fit, and from
# each a new data set $y^{(r)}$. With $R$ of them, a one-sided p-value is
#
# $$p = \frac{1 + \#\{r : T(y^{(r)}) \ge T(y)\}}{1 + R}.$$
#
# In a hierarchical model we must choose which layers to draw again. If we kept the fitted
# coefficients, every $y^{(r)}$ would copy the data, and only the noise would be tested. So
# `ps.check` draws new coefficients too.
#
# For a curve, $T$ is its largest scaled departure from the simulations' median. Among many checks,
# one will often look odd by chance, so a check *fails* only if it is extreme after allowing for all
# of them. If it is extreme only by itself, it is *doubtful*.
#
# ## A field with two secrets
#
# These replicates have heavy tails, and vary most at the equator. We start with a model that knows
# neither.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
SITES, DRAWS, SIZE = (200, 60, 99) if SMALL else (400, 1500, 499)
REPLICATES, LEVELS = 8, (2, 2)

rng = np.random.default_rng(1)
lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, SITES))), rng.uniform(0, 360, SITES)
frame = ps.sphere.NeedletFrame(LEVELS)
signal = frame.synthesize(rng.standard_t(2.5, (REPLICATES, frame.size)), lat=lat, lon=lon)
signal *= np.exp(1.2 * np.cos(np.radians(lat)) ** 2)
field = ps.field(signal + rng.normal(0, 0.3, signal.shape), lat=lat, lon=lon)

shown = ["variance_by_latitude", "tails", "spectrum"]
plain = ps.GaussianNeedlet(levels=LEVELS, mean_degree=None).fit_mle(field)
first = ps.check(plain, size=SIZE, rng=1)
print(first)
ps.plots.plot_checks(first, checks=shown)
plt.show()

# %% [markdown]
# Many checks fail. The print spells out three, the most harmful first, each with its size and the
# code of a model that may mend it. But each remedy answers one symptom, and one fault can be behind
# many. Pooling calm latitudes with wild ones makes the tails heavy, and leaves patterns in the
# residuals that pass for fine detail. So look at the pictures, and mend one thing at a time. The
# variance by latitude is far outside its envelope, and calls for a profile $g$, as in lesson 4.

# %%
options = {"levels": LEVELS, "mean_degree": None, "profile": ps.LatitudeSpline(knots=[0])}
profiled = ps.GaussianNeedlet(**options).fit_mle(field)
second = ps.check(profiled, size=SIZE, rng=1)
print(second)
ps.plots.plot_checks(second, checks=shown)
plt.show()

# %% [markdown]
# The envelope now follows the variance, and `short_range` passes without the Matérn term that it
# advised. The tails are still too heavy, so they are a fault of their own. The checks of roughness
# also fail, and advise a variance that changes from place to place. But a few large needlets can
# make a place rough too, so first give the coefficients a $t$ distribution.

# %%
heavy = ps.Needlet(nu=2.5, **options).fit(
    field, draws=DRAWS, tune=DRAWS // 2, chains=2, cores=1, random_seed=1
)
third = ps.check(heavy, size=SIZE, rng=1)
print(third)
ps.plots.plot_checks(third, checks=shown)
plt.show()

# %%
results = {"Gaussian": first, "with a profile": second, "and t tails": third}
status = pd.DataFrame({name: result.summary()["status"] for name, result in results.items()})
print(status)

# %% [markdown]
# Nothing fails now. That does not prove the model right. The data were used twice, to fit and to
# check, so a summary that the parameters control is hard to fail. And heavy tails make the
# envelopes wide.
#
# ## Exercises
#
# 1. Set `REPLICATES = 1`, and try a few seeds. How often does the second model get away with it?
# 2. Check what you care about: pass `discrepancies={"peak": lambda field: abs(field).max()}`.
# 3. Run the code in `second.checks["tails"].advice`, with `fit = profiled`. It learns $\nu$. Does
#    the posterior cover 2.5?

# %% [markdown]
# # 7. Isotropy on the plane
#
# ## The idea
#
# Often there is one field, over one region. With no replicates in time, we find them in space: if
# the field is stationary, each small window of it is a rough replicate of the whole. That is enough
# to ask whether the field changes faster in one direction than in another.
#
# ## The mathematics
#
# The semivariogram at the lag $h$ is $\gamma(h) = \tfrac12 E[(Z(s + h) - Z(s))^2]$. Under isotropy
# it depends only on the length of $h$. Estimate it at the lags $(1, 0)$, $(0, 1)$, $(1, 1)$ and
# $(-1, 1)$, and let the matrix $A$ take the difference within each pair of equal length. The null
# hypothesis is $A\gamma = 0$, and Guan, Sherman and Calvin (2004) test it from $n$ sites by
#
# $$T = n \, (A\hat\gamma)^\top (A \hat\Sigma A^\top)^{-1} (A\hat\gamma).$$
#
# $\hat\Sigma$ comes from the spread of $\hat\gamma$ over sliding windows, so no covariance model is
# needed. $T$ tends to $\chi^2_2$, but slowly. A better p-value is the share of windows whose own
# statistic is as large.
#
# We simulate two Gaussian fields with exponential correlation. The second is stretched to twice the
# length along a line 45° anticlockwise from east.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
SIDE, RUNS = (24, 20) if SMALL else (40, 200)

rng = np.random.default_rng(1)
x, y = (axis.ravel() for axis in np.meshgrid(np.arange(SIDE), np.arange(SIDE)))
along, across = (x + y) / np.sqrt(2), (y - x) / np.sqrt(2)

fields = {}
for name, stretch in ("isotropic", 1), ("stretched", 2):
    points = np.column_stack([along / stretch, across])
    factor = np.linalg.cholesky(np.exp(-cdist(points, points) / 2))
    fields[name] = rng.standard_normal((RUNS, len(x))) @ factor.T

figure, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
for (left, right), (name, runs) in zip(axes, fields.items(), strict=True):
    result = ps.isotropy.guan_grid(runs[0], x=x, y=y)
    print(f"\nThe {name} field. {result}")
    ps.plots.plot_windows(result, ax=left, title=name)
    variogram = ps.isotropy.directional_variogram(runs[0], x=x, y=y, max_distance=8, bins=8)
    ps.plots.plot_variogram(variogram, ax=right)
plt.show()

# %% [markdown]
# In the stretched field the semivariogram rises most slowly at 45°, and fastest at 135°. That
# is the line from northwest to southeast, which the verdict names. The isotropic field's curves
# part too at long range, by chance alone. That is why the eye needs a test.
#
# ## Size and power
#
# One data set says little about a test. Lu and Zimmerman's (2005) is a second one for grids, which
# looks for symmetries in the periodogram.

# %%
rows = []
for name, runs in fields.items():
    for values in runs:
        guan = ps.isotropy.guan_grid(values, x=x, y=y)
        lu = ps.isotropy.lu_zimmerman(values, x=x, y=y)
        rows.append((name, guan.pvalue, guan.pvalue_chi2, lu.pvalue))
pvalues = pd.DataFrame(rows, columns=["field", "Guan", "Guan, χ²", "Lu-Zimmerman"])
rejected = (pvalues.set_index("field") <= 0.05).groupby("field").mean()
print(f"Share of {RUNS} fields rejected at the 5% level:", rejected, sep="\n")

# %% [markdown]
# The first row is the tests' size, which should be 0.05, give or take 0.015 over 200 runs. The
# $\chi^2$ p-value rejects more often than the windows' does. The second row is their power.
#
# ## A real region
#
# Given latitudes and longitudes, the tests work in kilometres. The region must be small enough to
# pass for a plane. Here are the anomalies of the eastward wind in the central Pacific. So small a
# grid has few windows, and their p-value rejects up to twice as often as it should. We take it
# instead from isotropic fields that are simulated at the same sites.

# %%
region = ps.data.winds(anomalies=True).sel(lat=slice(-12.5, 12.5), lon=slice(180, 210))
options = {"null": "simulation", "n_simulations": 99, "rng": rng}
months = [ps.isotropy.guan_grid(month, **options) for month in region]
share = np.mean([month.pvalue <= 0.05 for month in months])
print(f"January 1988. {months[72]}")
print(f"Isotropy is rejected in {share:.0%} of the {len(months)} months.")

# %% [markdown]
# About one month in six rejects, which is too many for chance. Yet most single months show "no
# evidence". With 143 sites, that says more about the test's power than about the wind.
#
# ## Exercises
#
# 1. Add the trend `0.5 * x` to the isotropic fields. What happens to the size, and which assumption
#    has failed? Mend it with `ps.isotropy.remove_trend`.
# 2. Keep 400 random sites of a stretched field, each moved by up to half a cell. Ask
#    `ps.isotropy.randomness_test` which test suits them, and run it. How much power is left?
# 3. Find a stretch that is invisible to the lags $(1, 0)$ and $(0, 1)$ alone. Why are there four?

# %% [markdown]
# # 1. Needlets
#
# ## The idea
#
# A model of a field needs building blocks. Spherical harmonics are the sphere's sines and cosines:
# each has one wavelength, and covers the whole globe. To make one storm out of them, hundreds must
# cancel everywhere else. A *needlet* gives up the exact wavelength in return for a place. It is a
# ripple round one point, and comes in *levels*, each half as wide as the last.
#
# ## The mathematics
#
# With $P_l$ the Legendre polynomial of degree $l$, the needlet of level $j$ at the node
# $\zeta_{jk}$ is
#
# $$\psi_{jk}(s) = \sqrt{\frac{4\pi}{p_j}} \sum_l b\left(\frac{l}{2^j}\right) \frac{2l+1}{4\pi}
#   P_l(\zeta_{jk} \cdot s).$$
#
# The level's $p_j$ nodes are spread so evenly that an average over them integrates a product of its
# harmonics exactly. The window $b$ is smooth, is zero outside $(1/2, 2)$, and has
# $\sum_j b^2(l/2^j) = 1$ for every $l \ge 1$. Its smoothness makes a needlet fade quickly with
# distance, and the sum makes the levels share out each degree without loss.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
LAST = 3 if SMALL else 4

frame = ps.sphere.NeedletFrame(levels=(0, LAST))
degree = np.linspace(1, 2 ** (LAST + 1), 1000)
squares = np.array([ps.sphere.window(degree / 2**j) ** 2 for j in frame.levels])

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(degree, squares.T, label=[f"level {j}" for j in frame.levels])
ax.plot(degree, squares.sum(axis=0), "k--", label="sum")
ax.set(xlabel="harmonic degree", ylabel="squared window")
figure.legend(loc="outside right upper")
plt.show()

# %% [markdown]
# The sum is 1 up to degree $2^J$, where $J$ is the last level. Beyond that the next level is
# missing. Here is one needlet from each of the last three levels. Each level needs about four times
# as many as the one before to cover the globe.

# %%
lat, lon = np.arange(-89, 90, 2), np.arange(-179, 180, 2)
lats, lons = (axis.ravel() for axis in np.meshgrid(lat, lon, indexing="ij"))
globes = {"layout": "constrained", "subplot_kw": {"projection": "mollweide"}}

figure, axes = plt.subplots(1, 3, figsize=(13, 3.4), **globes)
at_origin = frame.evaluate(lat=[0], lon=[0])[0]
for ax, j in zip(axes, frame.levels[-3:], strict=True):
    one = np.zeros(frame.size)
    one[np.argmax(at_origin * (frame.level == j))] = 1
    values = frame.synthesize(one, lat=lats, lon=lons).reshape(len(lat), len(lon))
    needlet = ps.field(values, lat=lat, lon=lon, name="needlet")
    title = f"Level {j}: one of {len(frame.nodes[j]):,}"
    ps.plots.plot_map(needlet, ax=ax, title=title, cmap="RdBu_r", norm=CenteredNorm())
plt.show()

# %% [markdown]
# ## A tight frame
#
# There are more needlets than harmonics, so they are not a basis. Yet they act as an orthonormal
# one does. If $f$ has mean zero and no degree above $2^J$, and $c_{jk} = \int f \psi_{jk}$, then
#
# $$f = \sum_{jk} c_{jk} \psi_{jk}, \qquad \int f^2 = \sum_{jk} c_{jk}^2.$$
#
# Try $f = \sin^3(\text{latitude})$, for which $\int f^2 = 4\pi/7$.

# %%
wind = ps.data.winds().sel(time="1988-01-01")[::2, ::2].stack(site=["lat", "lon"])
sites = {"lat": wind.lat.values, "lon": wind.lon.values}

f = np.sin(np.radians(sites["lat"])) ** 3
c = frame.analyze(f, **sites)
energy, error = np.sum(c**2), np.abs(frame.synthesize(c, **sites) - f).max()
print(f"Sum of squares: {energy:.6f}, against 4π/7 = {4 * np.pi / 7:.6f}")
print(f"Largest error of the rebuilt function: {error:.0e}")

# %% [markdown]
# ## A real field, level by level
#
# Keeping one level's coefficients gives the field at one scale. In this month's eastward wind,
# level 2 holds the belts of trade winds and westerlies. Later levels add ever smaller features.

# %%
c = frame.analyze(wind.values, **sites)
panels = {"January 1988": wind}
for j in frame.levels[-3:]:
    panels[f"Level {j}"] = wind.copy(data=frame.synthesize(c * (frame.level == j), **sites))

figure, axes = plt.subplots(2, 2, figsize=(11, 7.6), **globes)
for ax, (title, part) in zip(axes.flat, panels.items(), strict=True):
    centred = {"cmap": "RdBu_r", "norm": CenteredNorm()}
    ps.plots.plot_map(part.unstack(), ax=ax, title=title, coastlines=True, **centred)
plt.show()

spread = pd.Series(c).groupby(frame.level).std().rename_axis("level")
print("Standard deviation of the coefficients:", spread.round(2).to_string(), sep="\n")

# %% [markdown]
# From level 2 on, the coefficients shrink quickly. The models of the next lessons give each level
# its own scale $\sigma_j$, and learn it.
#
# ## Exercises
#
# 1. Set all but the largest tenth of `c`, in absolute value, to zero, and map what they rebuild.
#    Which features survive?
# 2. Repeat the check of the tight frame with $\sin^2(\text{latitude})$, whose squared integral is
#    $4\pi/5$. Why does the sum of squares fall short by exactly $4\pi/9$?

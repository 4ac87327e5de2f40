# %% [markdown]
# # 11. The ionosphere
#
# ## The idea
#
# The solar wind drives currents through the polar ionosphere, and they heat it. Models of the upper
# atmosphere know the large-scale electric potential. But heating goes with the *square* of its
# gradient, so small features add heat even though they average to zero. Fan et al. (2018) made the
# needlet model to simulate them. This lesson follows their analysis, on a made-up potential.
#
# ## The mathematics
#
# A potential $\Phi$ has the electric field $E = -\nabla\Phi$. With the Pedersen conductance
# $\Sigma$, the Joule heating of the polar cap is $Q = \int \Sigma |E|^2$. Split $\Phi$ into a known
# large-scale part and a random small-scale part of mean zero. The cross term then has mean zero:
#
# $$\langle Q \rangle = \int \Sigma |E_{large}|^2 + \int \Sigma \, \langle |E_{small}|^2 \rangle.$$
#
# So the mean heating depends only on the small scales' covariance. Its extremes depend on their
# tails.
#
# The cap north of 45° is *stretched* over the whole sphere, by multiplying each distance from the
# pole by 4. Needlets of a given level then resolve four times finer detail.
#
# ## The data
#
# Two large cells wax and wane. On top of them are $t$ needlets, strongest in the auroral zone.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
SITES, LEVELS, DRAWS, SIZE = (200, (2, 2), 50, 200) if SMALL else (700, (2, 3), 1500, 2000)
EDGE, TIMES, SIEMENS = 45, 100, 5

rng = np.random.default_rng(1)
lat, lon = np.arange(45.5, 90, 1), np.arange(0, 360, 5)
lats, lons = np.meshgrid(lat, lon, indexing="ij")
stretched = {"lat": 90 - 4 * (90 - lats.ravel()), "lon": lons.ravel()}

distance = (90 - lats) / 13
cells = 40 * distance * np.exp(-(distance**2) / 1.5) * np.sin(np.radians(lons))
profile = ps.NaturalSpline(knots=[50, 10], boundary=(-30, 90))  # in stretched latitude
eta = np.array([0.7, 1.0, -0.5])
frame = ps.sphere.NeedletFrame(LEVELS)
c = 0.3 * 0.25 ** (frame.level - 2) * rng.standard_t(3, (TIMES, frame.size))
eddies = np.exp(profile.basis(lat=stretched["lat"]) @ eta) * frame.synthesize(c, **stretched)

values = rng.normal(1, 0.3, (TIMES, 1, 1)) * cells + eddies.reshape(TIMES, *lats.shape)
potential = ps.field(values, lat=lat, lon=lon, name="potential", units="kV")

# %% [markdown]
# ## Separating the scales
#
# The mean over time and the leading empirical orthogonal function take out the cells. We model what
# is left at one time.

# %%
eofs = ps.ionosphere.remove_eofs(potential, modes=1)
small = eofs["residual"][0]
large = potential[0] - small
observed = ps.ionosphere.joule_heating(potential[0], conductance=SIEMENS, edge=EDGE)
smooth = ps.ionosphere.joule_heating(large, conductance=SIEMENS, edge=EDGE)["total"].item()
print(f"Heating: {observed['total'].item():.1f} GW, and {smooth:.1f} GW from the large scales.")

figure, axes = plt.subplots(1, 3, figsize=(13, 5.6), layout="constrained")
panels = {"The potential": potential[0], "Its small scales": small, "Heating": observed["local"]}
for ax, (title, panel) in zip(axes, panels.items(), strict=True):
    ps.plots.plot_map(panel, projection="north", ax=ax, title=title)
plt.show()

# %% [markdown]
# ## Two fits
#
# Stretch the cap, and measure it with a little noise at sites chosen evenly by area.

# %%
table = ps.ionosphere.stretch(small, edge=EDGE).to_dataframe("kV").reset_index()
table = table.sample(SITES, weights=np.cos(np.radians(table.lat)), random_state=1)
field = ps.field(table.kV + rng.normal(0, 0.1, SITES), lat=table.lat, lon=table.lon, units="kV")

options = {"levels": LEVELS, "profile": profile, "mean_degree": None}
run = {"draws": DRAWS, "tune": DRAWS // 2, "chains": 2, "cores": 1, "random_seed": 1}
fits = {
    "Gaussian needlet": ps.GaussianNeedlet(**options).fit(field, **run),
    "t needlet": ps.Needlet(nu=3, **options).fit(field, **run),
}

splines = profile.basis(lat=90 - 4 * (90 - lat))
g = np.exp(fits["t needlet"].idata.posterior["eta"].to_numpy() @ splines.T)
figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.fill_between(lat, *np.quantile(g, [0.05, 0.95], axis=(0, 1)), alpha=0.4, label="90% interval")
ax.plot(lat, np.exp(splines @ eta), "k", label="the truth")
ax.set(xlabel="true latitude", ylabel="g, the spread relative to the pole's")
ax.legend()
plt.show()

# %% [markdown]
# One snapshot is enough to find the auroral zone.
#
# ## How much heat?
#
# Draw new small scales from each fit, add the large ones, and integrate.

# %%
heating = {"conductance": SIEMENS, "edge": EDGE, "large_scale": large, "size": SIZE, "lmax": 31}
totals = {name: ps.ionosphere.simulate_heating(fit, rng=1, **heating) for name, fit in fits.items()}
percentiles = pd.DataFrame(totals).quantile([0.05, 0.5, 0.95, 0.99])
print("Quantiles of the heating, in GW:", percentiles.round(1), sep="\n")

ps.plots.plot_joule_heating(totals, reference=smooth, reference_label="large scales alone")
plt.show()

# %% [markdown]
# Both models add heat to that of the large scales. They roughly agree on a typical day, but the $t$
# model has a far longer right tail. If the question is about extremes, the answer depends on the
# tails that the model assumes.
#
# ## Exercises
#
# 1. Compute the heating with each time's own small scales, `eofs["residual"] + large`. Could
#    these 100 totals tell the two models' 99th percentiles apart?
# 2. Fit the Gaussian model with `fit_mle`, which holds its parameters at their estimates. How much
#    of its histogram's width came from not knowing them?
# 3. Level $j$ adds heat roughly in proportion to $\sigma_j^2 \, 16^j$. Why? How fast must
#    $\sigma_j$ fall for the heating to stay finite as levels are added?
# 4. If you have a series of potentials north of 45°, set `potential = ps.read("potential.nc")`, and
#    run from "Separating the scales". Fan et al. removed four EOFs from theirs.

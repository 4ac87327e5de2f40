# %% [markdown]
# # 10. A needlet term in your own model
#
# ## The idea
#
# Not all data are a field plus normal noise. Suppose that observers count birds, each for a
# different number of hours. A short visit gives a poor estimate of the local rate, and often a
# count of zero. A spatial prior lets each site borrow strength from its neighbours. Only the data
# layer of lesson 3 has to change.
#
# ## The mathematics
#
# With $h_i$ hours at the site $s_i$,
#
# $$y_i \sim \text{Poisson}(h_i \, e^{f(s_i)}), \qquad
#   f(s) = \beta_0 + \sum_{jk} c_{jk} \psi_{jk}(s).$$
#
# The coefficients can no longer be integrated out, so NUTS samples them. Their spread depends on
# $\sigma$, which gives the prior the shape of a funnel. The package avoids it by sampling
# $c / \sqrt{V}$ and $V / \sigma^2$, whose priors do not involve $\sigma$: the *non-centred* form.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
SITES, LEVELS, DRAWS, TUNE = (120, (1, 1), 50, 60) if SMALL else (400, (2, 2), 2000, 1000)

rng = np.random.default_rng(1)
lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, SITES))), rng.uniform(0, 360, SITES)
frame = ps.sphere.NeedletFrame(LEVELS)
c = 0.3 * rng.standard_t(4, frame.size)
log_rate = 0.5 + frame.synthesize(c, lat=lat, lon=lon)
hours = rng.uniform(0.2, 3, SITES)
counts = rng.poisson(hours * np.exp(log_rate))

# %% [markdown]
# `prior` adds the field and its parameters to the model in context, and returns its values at the
# sites. The rest is ordinary PyMC.

# %%
needlet = ps.Needlet(levels=LEVELS, mean_degree=0)
with pm.Model() as model:
    f = needlet.prior("f", lat=lat, lon=lon)
    pm.Poisson("counts", hours * pm.math.exp(f), observed=counts)
    idata = pm.sample(DRAWS, tune=TUNE, chains=2, cores=1, target_accept=0.99, random_seed=1)

print("Divergences:", idata.sample_stats["diverging"].sum().item())
print(az.summary(idata, var_names=["f_beta", "f_sigma"]))

# %% [markdown]
# The truth is 0.5 for the intercept, and 0.3 for $\sigma$. A divergence is a step that NUTS could
# not follow, and more than a rare one casts doubt on the draws. Heavy tails invite them, which is
# why `target_accept` is high: it shortens the steps.
#
# ## Borrowing strength
#
# Compare the posterior with each site's own estimate, $\log((y_i + 1/2) / h_i)$. The half keeps a
# count of zero finite.

# %%
posterior = idata.posterior["f"]
estimates = {
    "Each site alone": np.log((counts + 0.5) / hours),
    "Posterior mean": posterior.mean(["chain", "draw"]).to_numpy(),
}
errors = {name: np.sqrt(np.mean((value - log_rate) ** 2)) for name, value in estimates.items()}
low, high = posterior.quantile([0.05, 0.95], ["chain", "draw"]).to_numpy()
coverage = np.mean((low < log_rate) & (log_rate < high))
print(f"The 90% intervals hold the true log rate at {coverage:.0%} of the sites.")

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), sharex=True, sharey=True, layout="constrained")
for ax, (name, value) in zip(axes, estimates.items(), strict=True):
    dots = ax.scatter(log_rate, value, c=hours, s=12)
    ax.axline((0, 0), slope=1, color="k", linewidth=1)
    ax.set(xlabel="true log rate", ylabel="estimate", title=f"{name}: error {errors[name]:.2f}")
figure.colorbar(dots, ax=axes, label="hours")
plt.show()

# %% [markdown]
# The root mean square error falls by more than half, and short visits gain most.
#
# ## A map
#
# `conditional` adds the same field at new sites, for PyMC to draw.

# %%
grid = {"lat": np.arange(-87.5, 90, 5), "lon": np.arange(2.5, 360, 5)}
lats, lons = (axis.ravel() for axis in np.meshgrid(*grid.values(), indexing="ij"))
with model:
    needlet.conditional("f_grid", lat=lats, lon=lons)
    new = pm.sample_posterior_predictive(idata, var_names=["f_grid"], random_seed=1)

surfaces = {
    "The truth": 0.5 + frame.synthesize(c, lat=lats, lon=lons),
    "Posterior mean": new.posterior_predictive["f_grid"].mean(["chain", "draw"]).to_numpy(),
}
figure, axes = plt.subplots(
    1, 3, figsize=(14, 3.6), layout="constrained", subplot_kw={"projection": "mollweide"}
)
scale = {"label": "log rate", "cmap": "viridis", "vmin": -2, "vmax": 3}
alone = ps.field(estimates["Each site alone"], lat=lat, lon=lon)
ps.plots.plot_map(alone, ax=axes[0], title="Each site alone", **scale)
for ax, (name, values) in zip(axes[1:], surfaces.items(), strict=True):
    surface = ps.field(values.reshape(len(grid["lat"]), -1), **grid)
    ps.plots.plot_map(surface, ax=ax, title=name, **scale)
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Keep only whether each count is above zero. Show that this has the probability
#    $1 - \exp(-h e^f)$, and fit it with `pm.Bernoulli`. How much does the error grow?
# 2. Simulate counts with extra noise, by `rng.negative_binomial`, and keep the Poisson model. What
#    happens to the coverage? Mend it with `pm.NegativeBinomial`.
# 3. Map the posterior probability that the rate exceeds 5 an hour.

# %% [markdown]
# # 8. Axial fields
#
# ## The idea
#
# The Earth spins, so latitude is special and isotropy fails. A weaker symmetry may survive: turning
# the globe about its axis changes nothing. Such a field is *axially symmetric*. Its variance may
# change with latitude, and its features may lean. And on a grid it is cheap to compute with.
#
# ## The mathematics
#
# The covariance is a function $R(\phi_1, \phi_2, \Delta\lambda)$ of two latitudes and a difference
# in longitude. Vanlangenberg's (2016) first model is
#
# $$R = K(\phi_1, \phi_2) \, \frac{1 - p^2}{1 - 2p\cos\Theta + p^2}
#     = K(\phi_1, \phi_2) \sum_{m=-\infty}^{\infty} p^{|m|} e^{im\Theta}, \qquad
#   \Theta = \Delta\lambda + u \, (\phi_1 - \phi_2).$$
#
# $K$ is a covariance over latitude, $p$ sets the detail along a parallel, and features lie $u$
# degrees further west for each degree north.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
REPLICATES, RINGS = (300, 8) if SMALL else (2000, 18)

figure, axes = plt.subplots(
    1, 2, figsize=(11, 3.8), layout="constrained", subplot_kw={"projection": "mollweide"}
)
for ax, u in zip(axes, (0, 1), strict=True):
    cov = ps.simulate.AxialCovariance(kernel="stationary", a=1, p=0.7, u=u)
    field = ps.simulate.axial(cov, lat=np.arange(-89, 90, 2), n_lon=180, rng=1)
    ps.plots.plot_map(field, ax=ax, title=f"u = {u}")
plt.show()

# %% [markdown]
# ## Why it is cheap
#
# Shifting all longitudes by one step leaves the covariance as it was. So a Fourier transform along
# the rings makes different orders $m$ independent. One matrix over all the sites becomes a small
# one, rings by rings, for each order. Simulation and the likelihood both need its factors, which
# then cost $n_{lat}^3 n_{lon}$ operations instead of $n_{lat}^3 n_{lon}^3$.

# %%
fields = ps.simulate.axial(cov, lat=[-30, -10, 10, 30], n_lon=12, size=REPLICATES, rng=1)
by_site = fields.to_numpy().transpose(0, 2, 1)
by_order = np.fft.rfft(by_site, axis=1)

figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
for ax, values, name in zip(axes, (by_site, by_order), ("longitude", "order"), strict=True):
    correlation = np.abs(np.corrcoef(values.reshape(REPLICATES, -1).T))
    image = ax.imshow(correlation, vmin=0, vmax=1)
    ticks = {"ticks": np.arange(1.5, len(correlation), 4), "labels": range(values.shape[1])}
    ax.set_xticks(**ticks)
    ax.set_yticks(**ticks)
    ax.set(title=f"Four rings, by {name}", xlabel=name, ylabel=name)
figure.colorbar(image, ax=axes, label="|sample correlation|")
plt.show()

# %% [markdown]
# ## Estimating the covariance
#
# The obvious estimate subtracts each ring's mean, and averages products along the rings. It is too
# low at every lag, by the covariance of the two rings' means. On a line a longer record would cure
# that. A circle cannot be made longer, so more longitudes do not help. Replicates do, since they
# show how the means vary, and that can be added back.

# %%
fields = ps.simulate.axial(cov, lat=[-10, 20], n_lon=72, size=REPLICATES, rng=1)
plain = ps.isotropy.ring_covariance(fields, lat=(20, -10))
corrected = ps.isotropy.ring_covariance(fields, lat=(20, -10), correct_bias=True)

figure, axes = plt.subplots(1, 2, figsize=(12, 4), sharey=True, layout="constrained")
ps.plots.plot_rings(plain, cov, ax=axes[0])
ps.plots.plot_rings(corrected, cov, ax=axes[1])
plt.show()

peak = corrected.mean("time").idxmax("lag").item()
print(f"The cross-covariance peaks at a lag of {peak:g}°.")

# %% [markdown]
# The rings are 30° apart and $u = 1$, so the northern pattern lies 30° to the west. Under
# isotropy the curve would be symmetric about zero.
#
# ## Fitting
#
# `ps.Axial` adds noise to this field, and has its exact likelihood. The model is Gaussian, so it
# can be fitted by maximum likelihood as well as by `fit`.

# %%
rng = np.random.default_rng(1)
fields = ps.simulate.axial(cov, lat=np.linspace(-70, 70, RINGS), n_lon=36, size=5, rng=rng)
noisy = fields + rng.normal(0, 0.3, fields.shape)

mle = ps.Axial(kernel="stationary", mean_degree=None).fit_mle(noisy)
truth = {"a": cov.a, "p": cov.p, "u": cov.u, "c1": cov.c1, "tau": 0.3}
recovered = mle.summary().loc[list(truth)].assign(truth=list(truth.values()))
print(recovered.round(3))

# %% [markdown]
# ## Exercises
#
# 1. Fit again with `priors={"u": 0}`, and compare the two values of `log_likelihood`. Which other
#    parameter changes most to make up for the missing tilt?
# 2. `ps.isotropy.ring_variogram` has no bias. Plot it for the two rings. Can it tell $u = 1$ from
#    $u = -1$?
# 3. Show that on rings $d$ degrees apart, $u$ and $u + 360 / d$ give the same covariance.

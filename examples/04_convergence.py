# %% [markdown]
# # 4. Reading convergence
#
# ## The idea
#
# A Markov chain gives draws from the posterior only in the long run, and a chain that is stuck
# still prints a tidy table. Here two correct samplers get the same model and the same number of
# sweeps. Only one of them can be trusted, and the diagnostics say which.
#
# ## The mathematics
#
# Let the field's spread change with latitude, through a few splines $b$:
#
# $$y_i = g(s_i) \sum_{jk} c_{jk} \psi_{jk}(s_i) + e_i, \qquad g(s) = \exp(b(s)^\top \eta).$$
#
# **Algorithm 1** of Fan et al. (2018) updates $c$, $V$, $\sigma$, $\tau$ and $\eta$ in turn, each
# given the rest. But the data fix the *product* of $g$ and the field. Given $c$, $\eta$ can hardly
# move, and given $\eta$, nor can $c$.
#
# **The collapsed sampler** integrates $c$ out. With $A$ the needlets at the sites and
# $G = \text{diag}(g)$,
#
# $$y \mid V, \eta, \tau \sim N(0, \; G A \, \text{diag}(V) A^\top G + \tau^2 I).$$
#
# It moves the parameters under this likelihood, and then draws a $c$ to suit them.
#
# Two numbers judge a run. $\hat R$ is about $\sqrt{\text{variance of all draws} / \text{variance
# within a chain}}$, and should be at most 1.01. The effective sample size of $N$ draws with
# autocorrelations $\rho_t$ is $N / (1 + 2 \sum_{t \ge 1} \rho_t)$, and should be at least 400.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
SITES, DRAWS, CHAINS = (150, 120, 2) if SMALL else (400, 1000, 4)
ETA, TAU = np.array([0.3, 1.0, -0.3, 0.1]), 0.1

rng = np.random.default_rng(1)
lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, SITES))), rng.uniform(0, 360, SITES)
frame, profile = ps.sphere.NeedletFrame(levels=(2, 2)), ps.LatitudeSpline(knots=[0])
splines = profile.basis(lat=lat)
signal = np.exp(splines @ ETA) * frame.synthesize(rng.standard_t(4, frame.size), lat=lat, lon=lon)
field = ps.field(signal + rng.normal(0, TAU, SITES), lat=lat, lon=lon)

model = ps.Needlet(levels=(2, 2), nu=4, profile=profile, mean_degree=None)
run = {"draws": DRAWS, "tune": DRAWS // 2, "chains": CHAINS, "cores": 1, "random_seed": 1}

# %% [markdown]
# The first of these fits gives a `ConvergenceWarning`. That is the point.

# %%
fits = {
    "Algorithm 1": model.fit(field, sampler="gibbs", **run),
    "Collapsed": model.fit(field, **run),
}
for name, fit in fits.items():
    print(f"\n{name}\n{fit.summary()[['mean', 'sd', 'ess_bulk', 'r_hat']].round(3)}")

figure, axes = plt.subplots(2, 2, figsize=(11, 6), sharex=True, sharey="row", layout="constrained")
for (top, bottom), (name, fit) in zip(axes.T, fits.items(), strict=True):
    top.plot(fit.idata.posterior["eta"][:, :, 1].T, linewidth=0.6)
    top.axhline(ETA[1], color="k", linestyle="--")
    top.set(title=name, ylabel="second entry of η")
    bottom.plot(fit.idata.posterior["tau"].T, linewidth=0.6)
    bottom.axhline(TAU, color="k", linestyle="--")
    bottom.set(xlabel="draw", ylabel="τ")
plt.show()

# %% [markdown]
# Each colour is a chain. The dashed line is the truth, which one data set can miss by two standard
# deviations or so. Under Algorithm 1 the chains of $\eta$ creep and disagree, and thousands of
# draws are worth a few dozen at most. Yet its $\tau$ mixes well: one good trace proves nothing
# about the others.
#
# ## How slow?
#
# Given $c$, finding $\eta$ is a regression with slopes $J_{im} = g(s_i) f(s_i) b_m(s_i)$, so its
# covariance is about $\tau^2 (J^\top J)^{-1}$. That limits the length of a step. A random walk
# needs (distance / step)$^2$ steps to cross the posterior.

# %%
slopes = signal[:, None] * splines
given_c = TAU**2 * np.linalg.inv(slopes.T @ slopes)
given_y = np.cov(fits["Collapsed"].idata.posterior["eta"].to_numpy().reshape(-1, len(ETA)).T)
sweeps = np.linalg.eigvals(np.linalg.solve(given_c, given_y)).real.max()
print("sd of η given c:", np.sqrt(np.diag(given_c)).round(3))
print("sd of η given y:", np.sqrt(np.diag(given_y)).round(3))
print(f"In the worst direction, crossing the posterior takes {sweeps:.0f} sweeps.")

# %% [markdown]
# That is the best case. Algorithm 1 moves $\eta$ by one Metropolis step, which goes only part of
# the way that an exact draw given $c$ would.
#
# ## What a good run looks like
#
# `diagnose` also examines the coefficients, their variances and the field. In the plot, the traces
# overlap, no chain's ranks stray far from the others', and the effective sample size grows in step
# with the draws.

# %%
print(ps.diagnose(fits["Collapsed"]))
ps.plots.plot_convergence(fits["Collapsed"], parameters=["sigma[2]", "tau"])
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Draw `plot_convergence` for Algorithm 1. How does each of its three columns show the failure?
# 2. Add level 3 to the frame and to the model. A richer field can mimic more changes in $g$. What
#    does that do to the sweeps that a crossing takes?
# 3. A collapsed sweep costs more. Time both fits, and compare their smallest effective sample size
#    per second.

# %% [markdown]
# # 2. Scale mixtures and heavy tails
#
# ## The idea
#
# Give each needlet a random coefficient, and their sum is a random field. With normal coefficients
# it is about equally rough everywhere. Many real fields are calm in most places and violent in a
# few. To get that, let each coefficient draw its own variance first. This extra layer is what makes
# the model *hierarchical*.
#
# ## The mathematics
#
# $$V_{jk} \sim \text{InverseGamma}\left(\frac{\nu}{2}, \frac{\nu\sigma_j^2}{2}\right), \qquad
#   c_{jk} \mid V_{jk} \sim N(0, V_{jk}), \qquad f(s) = \sum_{jk} c_{jk} \psi_{jk}(s).$$
#
# Integrating $V_{jk}$ out leaves $c_{jk} / \sigma_j$ with Student's $t$ distribution on $\nu$
# degrees of freedom. Its tail falls as $x^{-\nu}$, and for $\nu > 2$ its variance is
# $\nu / (\nu - 2)$. So $\sigma_j$ is a scale, and not a standard deviation. Given all the $V_{jk}$
# the field is Gaussian, which the sampler of lesson 4 relies on.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
NU, FIELDS = 3, 4_000 if SMALL else 20_000

rng = np.random.default_rng(1)
frame = ps.sphere.NeedletFrame(levels=(2, 3))
scales = np.array([1, 0.5])
sigma = scales[frame.level - 2]

z = rng.standard_normal((FIELDS, frame.size))
V = NU * sigma**2 / rng.chisquare(NU, z.shape)  # an inverse gamma
coefficients = {"Gaussian": sigma * np.sqrt(NU / (NU - 2)) * z, "Student t": np.sqrt(V) * z}

x = np.linspace(0.5, 10, 20)
mixture = np.array([np.mean(np.abs(coefficients["Student t"]) > at * sigma) for at in x])

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.semilogy(x, mixture, "ko", label="the mixture, simulated")
ax.semilogy(x, 2 * stats.norm.sf(x, scale=np.sqrt(NU / (NU - 2))), label="normal, same variance")
ax.semilogy(x, 2 * stats.t.sf(x, NU), label=f"Student t, ν = {NU}")
ax.set(xlabel="x", ylabel="probability that |c| / σ exceeds x", ylim=(1e-5, 1))
ax.legend()
plt.show()

# %% [markdown]
# ## Two fields with one covariance
#
# The coefficients are independent, so two sites an angle $\theta$ apart have the covariance
#
# $$C(\theta) = \sum_j \text{Var}(c_{jk}) \sum_l b^2\left(\frac{l}{2^j}\right) \frac{2l+1}{4\pi}
#   P_l(\cos\theta).$$
#
# It depends on the angle alone, and on the coefficients only through their variance. Our two sets
# of coefficients have the same variance, so no covariance or variogram can tell their fields apart.

# %%
angle = np.arange(0, 91, 5)
theory = frame.covariance(angle, variance=scales**2 * NU / (NU - 2))
equator = frame.evaluate(lat=np.zeros(len(angle)), lon=angle)
transects = {name: c @ equator.T for name, c in coefficients.items()}
covariances = {name: f[:, 0] @ f / FIELDS for name, f in transects.items()}

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for (name, covariance), marker in zip(covariances.items(), "ox", strict=True):
    ax.plot(angle, covariance, marker, label=name)
ax.plot(angle, theory, "k", linewidth=1, label="the formula")
ax.set(xlabel="angle (degrees)", ylabel="covariance")
ax.legend()
plt.show()

# %% [markdown]
# The eye can. Below are the most extreme of 100 fields of each kind, in standard deviations and on
# one colour scale. In the $t$ field one giant needlet runs off the scale.

# %%
lat, lon = np.arange(-88.5, 90, 3), np.arange(-178.5, 180, 3)
lats, lons = (axis.ravel() for axis in np.meshgrid(lat, lon, indexing="ij"))
sd = np.sqrt(theory[0])

figure, axes = plt.subplots(
    1, 2, figsize=(11, 3.8), layout="constrained", subplot_kw={"projection": "mollweide"}
)
for ax, (name, c) in zip(axes, coefficients.items(), strict=True):
    fields = frame.synthesize(c[:100], lat=lats, lon=lons) / sd
    peaks = np.abs(fields).max(axis=1)
    field = ps.field(fields[peaks.argmax()].reshape(len(lat), -1), lat=lat, lon=lon, name="f / sd")
    ps.plots.plot_map(field, ax=ax, title=f"{name}: peak {peaks.max():.1f}", vmin=-6, vmax=6)
plt.show()

beyond = pd.DataFrame(
    {name: {k: np.mean(np.abs(f) > k * sd) for k in (1, 2, 3, 4)} for name, f in transects.items()}
)
print("Share of the field beyond k standard deviations:", beyond.rename_axis("k"), sep="\n")

# %% [markdown]
# The $t$ field passes one standard deviation less often than the Gaussian, and four far more often.
# A Gaussian model of it would get the variance right and the risk of extremes wrong.
#
# ## Exercises
#
# 1. Set `NU` to 2.5, then 5, then 30. When do the maps stop looking different?
# 2. Give all the needlets of a field one shared $V / \sigma_j^2$. Each value is then exactly $t$.
#    Could you tell that field from a Gaussian one if you saw a single map?
# 3. Show that $V \mid c$ is InverseGamma$((\nu + 1)/2, (\nu\sigma^2 + c^2)/2)$. This is a step of
#    both samplers in lesson 4.

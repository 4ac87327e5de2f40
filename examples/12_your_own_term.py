# %% [markdown]
# # 12. Sums, and a term of your own
#
# ## The idea
#
# Real fields have structure at many scales, and no single family of covariances suits them all.
# Needlets describe the large features well, but call everything finer noise. Adding a second,
# short-range field gives that detail somewhere to go. If none of the package's terms has the
# covariance that you want, you can write it in a few lines, and all the rest then works with it.
#
# ## The mathematics
#
# Independent fields add, and so do their covariances:
#
# $$y(s) = x(s)'\beta + f_1(s) + f_2(s) + \varepsilon(s), \qquad
#   \mathrm{Cov}(y) = K_1 + K_2 + \tau^2 I.$$
#
# Given the data, each part has a posterior of its own, with the mean
# $K_j (K_1 + K_2 + \tau^2 I)^{-1} (y - X\beta)$. These are filters that share the data out by
# scale.
#
# Not every function of distance is a covariance: it must make every such matrix positive definite.
# One that does so in three dimensions also does on the sphere, in the chord $r$. We take the Cauchy
# family, $\sigma^2 (1 + r^2 / w^2)^{-p}$. Its correlation fades as a power of the distance, where
# the Matérn's fades exponentially.

# %%
import os
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
SITES, LEVELS, DRAWS, TUNE = (200, (1, 1), 15, 20) if SMALL else (500, (1, 2), 1000, 300)
CHAINS = {"draws": DRAWS, "tune": TUNE, "chains": 2}

# %% [markdown]
# A term names its parameters by giving them priors, and evaluates its covariance. `scale` and
# `extent` describe the data, so that the priors suit any units and any region. The formula runs on
# NumPy arrays and on PyMC's tensors alike, as long as functions such as `exp` come from `xp`.


# %%
@dataclass(frozen=True, kw_only=True)
class Cauchy(ps.KernelTerm):
    """A Gaussian field whose correlation falls as a power of the distance."""

    power: float = 1.5

    def default_priors(self, scale, extent):
        return {
            "sigma": pm.HalfNormal.dist(scale),
            "width": pm.LogNormal.dist(np.log(extent / 5), 1),
        }

    def evaluate(self, parameters, pairs, xp):
        distance = pairs.chord / parameters["width"]
        return parameters["sigma"] ** 2 * xp.exp(-self.power * xp.log1p(distance**2))


# %% [markdown]
# It adds to a needlet term. In the sum, each variable starts with its term's name.
#
# Few stations are close together, so the data can hardly tell a little noise from none, and the
# chains of $\tau$ would wander towards zero. We know that the winds have some detail that neither
# term can follow, so we give $\tau$ a prior that puts it between about 0.2 and 1.3 m/s.

# %%
rng = np.random.default_rng(1)
cells = ps.data.winds().sel(time="1988-01-01").stack(site=["lat", "lon"])
area = np.cos(np.radians(cells.lat.values))
picked = cells[rng.choice(cells.size, SITES, replace=False, p=area / area.sum())]
lat, lon = picked.lat.values, picked.lon.values
field = ps.field(picked.values, lat=lat, lon=lon, name="wind", units="m/s")

needlet = ps.Needlet(levels=LEVELS)
model = ps.Model(needlet + Cauchy(), priors={"tau": pm.LogNormal.dist(np.log(0.5), 0.5)})
fit = model.fit(field, **CHAINS, cores=1, random_seed=1)
print(fit)

# %% [markdown]
# The print calls the new term "of the kind Cauchy", after its class. Its `width` is a chord, in
# radii of the Earth, so 0.25 is about 1,600 km.
#
# ## The field, scale by scale
#
# `terms=` predicts any part alone. The parts are less certain than their sum, because the data see
# only the sum: what one term gains in a draw, the other tends to lose.

# %%
ps.plots.plot_terms(fit, coastlines=True)
plt.show()

here = {"lat": field.lat, "lon": field.lon}
spread = {
    " + ".join(terms): float(fit.predict_summary(**here, terms=terms)["sd"].mean())
    for terms in (["needlet"], ["cauchy"], ["mean", "needlet", "cauchy"])
}
for terms, sd in spread.items():
    print(f"At the stations, the posterior sd of {terms} averages {sd:.2f} m/s.")

# %% [markdown]
# ## Does it help?
#
# Cross-validation takes the new term like any other, and so does the report. A saved fit holds no
# code, so `load` is handed the class.

# %%
models = {"needlet": needlet, "sum": model}
comparison = ps.cross_validate(models, field, folds=2, **CHAINS, rng=1)
print(comparison)

with TemporaryDirectory() as folder:
    fit.save(Path(folder, "fit.nc"))
    loaded = ps.load(Path(folder, "fit.nc"), terms=[Cauchy])
    checks = ps.check(loaded, size=39 if SMALL else 199, rng=1)
    path = ps.report(loaded, Path(folder, "page.html"), comparison=comparison, checks=checks, rng=1)
    page = path.read_text(encoding="utf-8")

# %% [markdown]
# ## Exercises
#
# 1. Compare `tau` in this fit with that of `needlet` alone. Where did the difference go?
# 2. Make `power` a parameter, by moving it into `default_priors`. What does it trade off against?
# 3. Cross-validate `needlet + Cauchy()` against `needlet + ps.Matern()`. Can the data tell them
#    apart?
# 4. Write a `ps.BasisTerm` whose functions are bumps in latitude, for the belts of trade winds and
#    westerlies. `help(ps.BasisTerm)` has a start. Add it to the sum, and map it.

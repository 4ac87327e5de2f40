# %% [markdown]
# # 6. Isotropy on the sphere
#
# ## The idea
#
# A field is *isotropic* if no rotation of the globe changes its law: no place and no direction is
# special. Most models assume so. Given many replicates of a global field, we can test it.
#
# ## The mathematics
#
# Expand replicate $t$ in real spherical harmonics, $f_t = \sum_{lm} a_{lmt} Y_{lm}$. Isotropy makes
# the coefficients uncorrelated, with a variance that depends on the degree alone:
#
# $$E[a_{lmt} \, a_{l'm't}] = C_l \, \delta_{ll'} \, \delta_{mm'}.$$
#
# Once each degree is scaled by $\sqrt{C_l}$, their covariance matrix is the identity. A pattern
# that the replicates share shows as a large eigenvalue of its estimate. How large is too large?
#
# - Sahoo, Guinness and Reich (2019) use the **Tracy-Widom** law. It describes the largest
#   eigenvalue when the coefficients are independent and normal.
# - The **rotation** test turns each replicate by its own random rotation, and computes the
#   eigenvalue again. Under isotropy the data are just one more such copy, whatever their tails. If
#   $k$ of $B$ copies are at least as large, $p = (k + 1) / (B + 1)$.
#
# ## Test the test
#
# A test at the 5% level should reject 5% of the data sets for which the null hypothesis holds. Both
# fields of lesson 2 have an isotropic covariance.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_sphere as ps

SMALL = os.environ.get("PYMC_SPHERE_SMALL") == "1"
RUNS, ROTATIONS = (8, 19) if SMALL else (100, 99)

rng = np.random.default_rng(1)
lat, lon = np.arange(-85, 90, 10), np.arange(0, 360, 10)
lats, lons = (axis.ravel() for axis in np.meshgrid(lat, lon, indexing="ij"))
needlets = ps.sphere.NeedletFrame(levels=(2, 2)).evaluate(lat=lats, lon=lons)
shape = 120, needlets.shape[1]
options = {"lmax": 5, "ar_order": 0, "n_resamples": ROTATIONS, "rng": rng, "progressbar": False}

rows = []
for _ in range(RUNS):
    for tails, c in ("Gaussian", rng.normal(size=shape)), ("t", rng.standard_t(2.5, shape)):
        field = ps.field((c @ needlets.T).reshape(-1, len(lat), len(lon)), lat=lat, lon=lon)
        for method in "tracy-widom", "rotation":
            pvalue = ps.isotropy.sphere_test(field, method=method, **options).pvalue
            rows.append({"tails": tails, "method": method, "rejected": pvalue <= 0.05})
rejected = pd.DataFrame(rows).pivot_table("rejected", "tails", "method")
print(f"Share of {RUNS} isotropic data sets rejected:", rejected, sep="\n")

# %% [markdown]
# With 100 runs, a rate of 5% has a standard error of 2 points. Three of the four rates are near 5%.
# But the Tracy-Widom test rejects most heavy-tailed fields: one huge needlet, in one replicate,
# moves many harmonics together and passes for a pattern. A rotation moves that spike and keeps its
# size, so the rotation test is not fooled.
#
# ## Real winds
#
# Months are not independent replicates. So the test first removes each site's mean and seasonal
# cycle, and an autoregression from each coefficient.

# %%
winds = ps.data.winds()
result = ps.isotropy.sphere_test(winds, n_resamples=10 * ROTATIONS + 9, rng=1)
print(result)

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
ps.plots.plot_null(result, ax=left)
ps.plots.plot_spectrum(result, ax=right)
plt.show()

# %% [markdown]
# No rotated copy comes near the data. On the right, isotropy would put each degree's dots at one
# height, up to sampling error. Instead the variance depends on the order $m$.
#
# A p-value does not say what is wrong. These maps do: each shows the correlation of one site with
# all the others, as found and as isotropy would have it.

# %%
ps.plots.plot_correlations(result, lat=[0, -50], lon=[-30, 20], coastlines=True)
plt.show()

# %% [markdown]
# Under isotropy the correlation falls in circles, which this projection draws a little tall. In the
# winds it reaches further along the parallels than across them. Lesson 8 has a model in which east
# differs from north.
#
# ## One map, and what to do about it
#
# A single field has no replicates to rotate. The test then compares it with fields simulated from
# a fitted isotropic model. Its verdict names each remedy to try, and a check that should confirm
# it. We apply both remedies at once.

# %%
month = ps.data.winds(anomalies=True)[72, 1::2, ::4]
single = ps.isotropy.sphere_test(month, n_resamples=199, rng=1)
print(single)

models = {
    "isotropic": ps.Matern(kappa=1.5, neighbors=24),
    "mended": ps.Matern(kappa=1.5, neighbors=24, along=["lat"], profile=ps.LocalVariance()),
}
checks = {k: ps.check(x.fit_mle(month), size=199, rng=1) for k, x in models.items()}
status = pd.DataFrame({k: x.summary()["status"] for k, x in checks.items()})
print(status)

# %% [markdown]
# The isotropic model fails `roughness_by_place`, and the checks of the tails with it. The mended
# one does not. Neither fails `directional_variogram`, which is less keen here than the test was.
#
# ## Exercises
#
# 1. In the study, multiply each field by `1 + 0.5 * np.cos(np.radians(lats))`. How often does each
#    test notice?
# 2. Run `ps.isotropy.sphere_table(winds)`. How much of the statistic goes with the seasonal cycle,
#    and how much with the local variance?
# 3. Why must each replicate get its own rotation? What would one shared rotation do to the
#    eigenvalues?

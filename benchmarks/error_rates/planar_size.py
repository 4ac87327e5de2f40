"""How often each planar test rejects at the 5% level: by simulation, and as published.

Usage: python -m benchmarks.error_rates.planar_size [--runs 500] [--seed 1] [TEST ...]

Fields are Gaussian. Distances are in mean spacings, and a range is where the correlation falls to
0.05. The anisotropic field's range is twice as long at 30° from the x axis as across that. It gets
a fifth of the runs. Each p-value is from 99 simulations.
"""

import argparse
import warnings
import zlib
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

import pymc_sphere as ps
from pymc_sphere.sphere.sites import Sites

# Scattered sites are drawn afresh after this many fields.
FIELDS_A_DESIGN = 25
TURN = np.array([[np.sqrt(3), -1], [1, np.sqrt(3)]]) / 2

# The correlation, and the ratio of the longest range to the shortest.
FIELDS = {
    "range 3": (lambda d: np.exp(-d), 1),
    "range 12": (lambda d: np.exp(-d / 4), 1),
    "smooth": (lambda d: (1 + 0.79 * d) * np.exp(-0.79 * d), 1),  # Matérn 3/2, range 6
    "anisotropic": (lambda d: np.exp(-d / 2), 2),
}


def plane(points):
    return {"x": points[:, 0], "y": points[:, 1]}, points


def grid(side, rng, keep=None):
    points = np.mgrid[:side, :side].reshape(2, -1).T.astype(float)
    return plane(points if keep is None else points[keep(points, rng)])


def lat_lon(rng):
    """Cells of 0.5° around 45°N. Distances are chords, and the third coordinate is height."""
    lat, lon = np.meshgrid(45 + np.arange(-14.5, 15) / 2, np.arange(-14.5, 15) / 2)
    centre = Sites(np.array([45.0]), np.array([0.0]))
    axes = np.vstack([*centre.tangents, centre.vectors])
    spacing = np.radians(0.5) * np.cos(np.radians(45)) ** 0.5
    points = Sites(lat.ravel(), lon.ravel()).vectors @ axes.T / spacing
    return {"lat": lat.ravel(), "lon": lon.ravel()}, points


def uniform(count, rng, aspect=1):
    return plane(rng.random((count, 2)) * np.sqrt([count * aspect, count / aspect]))


def clustered(rng):
    centres = rng.uniform(0, 20, (20, 2))
    return plane((rng.choice(centres, 400) + rng.normal(size=(400, 2))) % 20)


GRIDS = {
    "12 x 12": partial(grid, 12),
    "20 x 20": partial(grid, 20),
    "40 x 40": partial(grid, 40),
    "30 x 30, 15% holes": partial(grid, 30, keep=lambda p, rng: rng.random(len(p)) > 0.15),
    "30 x 30, corner cut": partial(grid, 30, keep=lambda p, rng: p.sum(axis=1) > 20),
    "30 x 30 at 45°N": lat_lon,
}
SCATTERED = {
    "400 uniform": partial(uniform, 400),
    "400 uniform, 4:1": partial(uniform, 400, aspect=4),
    "400 clustered": clustered,
}
STUDIES = {
    "guan_grid": GRIDS,
    "lu_zimmerman": GRIDS,
    "guan_uniform": {"150 uniform": partial(uniform, 150), **SCATTERED},
    "maity": SCATTERED,
    "randomness_test": SCATTERED,
}


def fields(design, correlation, ratio, runs, rng):
    previous = None
    for run in range(runs):
        if run % FIELDS_A_DESIGN == 0:
            sites, points = design(rng)
            if not np.array_equal(points, previous):
                stretched, previous = points.copy(), points
                stretched[:, :2] = points[:, :2] @ TURN * [ratio**-0.5, ratio**0.5]
                matrix = correlation(cdist(stretched, stretched)) + 1e-10 * np.eye(len(points))
                factor = np.linalg.cholesky(matrix)
        yield factor @ rng.standard_normal(len(points)), sites


def decisions(test, values, sites, rng):
    """Return whether simulation rejects, and whether the published test does."""
    result = test(values, **sites, null="simulation", n_simulations=99, rng=rng)
    published = result.pvalue_chi2 if test is ps.isotropy.maity else test(values, **sites).pvalue
    return result.pvalue <= 0.05, published < 0.05


def rates(name, design, runs, rng):
    test, found = getattr(ps.isotropy, name), {}
    if name == "randomness_test":
        return [f"{100 * np.mean([test(**design(rng)[0]).pvalue < 0.05 for _ in range(runs)]):.1f}"]
    for label, model in FIELDS.items():
        draws = fields(design, *model, runs // 5 if label == "anisotropic" else runs, rng)
        found[label] = 100 * np.mean([decisions(test, *draw, rng) for draw in draws], axis=0)
    *sizes, power = found.values()
    return ["{:.1f} ({:.1f})".format(*x) for x in (*sizes, np.mean(sizes, axis=0), power)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tests", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    asked = parser.parse_args()
    warnings.filterwarnings("ignore", ".*cells are holes")
    for name in asked.tests:
        for label, design in STUDIES[name].items():
            rng = np.random.default_rng([asked.seed, zlib.crc32(f"{name} {label}".encode())])
            print(
                f"| `{name}`",
                label,
                *rates(name, design, asked.runs, rng),
                sep=" | ",
                end=" |\n",
                flush=True,
            )

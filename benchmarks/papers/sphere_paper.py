"""Tables 1-3 and the power curves of Sahoo, Guinness and Reich (2019), with the rotation test.

    python -m benchmarks.papers.sphere_paper [RUNS [FIGURE.png]]

Fields have 360 times and degrees up to 150. The estimated coefficients are linear in the true ones,
so the package's transform is composed with synthesis once for each grid, and no run needs a map.
The rotation test uses 19 rotations, the fewest that give a 5% test; more would add power.
"""

import sys
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

from benchmarks.common.sphere_decisions import exceeds, published, run_all
from pymc_sphere.isotropy.spherical.coefficients import accurate_degree
from pymc_sphere.isotropy.spherical.rotation_null import Rotations
from pymc_sphere.isotropy.spherical.statistics import rotation_statistic
from pymc_sphere.isotropy.spherical.whitening import Autoregression, detrend, orthonormal
from pymc_sphere.simulate.harmonic_fields import is_land
from pymc_sphere.simulate.spectra import legendre_matern_spectrum
from pymc_sphere.sphere.harmonics import adjoint, degrees_and_orders, of_order
from pymc_sphere.sphere.least_squares import RingProjection

TIMES, L_SIM, ROTATIONS = 360, 150, 19
DEGREE = degrees_and_orders(L_SIM)[0]
# The paper's l_reg, and its l_corr at ν = 0.5 and ν = 1.
TABLE_1 = {(20, 50): (18, 6, 17), (73, 96): (47, 30, 47), (100, 200): (85, 74, 85)}
# The paper's sizes in Tables 2 and 3, by grid, ν and degree.
SIZES = {
    ((20, 50), 0.5): {3: (4.3, 4.7), 4: (5.2, 4.3), 5: (5.0, 4.4)},
    ((20, 50), 1.0): {5: (5.3, 6.0), 10: (5.2, 5.2), 15: (5.8, 5.9)},
    ((73, 96), 0.5): {5: (4.7, 4.7), 10: (4.8, 4.6), 15: (5.2, 4.8)},
    ((73, 96), 1.0): {5: (5.6, 4.3), 10: (3.7, 4.5), 15: (3.6, 4.4)},
    ((100, 200), 0.5): {5: (5.3, 4.7), 10: (5.4, 4.4), 15: (4.9, 4.8)},
    ((100, 200), 1.0): {5: (5.3, 5.3), 10: (5.4, 5.1), 15: (4.9, 5.1)},
}
POWER_DEGREES = {(20, 50): (3, 5), (73, 96): (5, 10), (100, 200): (10, 15)}
STRENGTHS = {"ψ": (0.1, 0.15, 0.2, 0.25, 0.3, 0.4), "ε": (0.025, 0.05, 0.1, 0.15, 0.2, 0.3)}


def projection(grid, limit=None):
    lat, limit = np.linspace(-90, 90, grid[0]), limit or TABLE_1[grid][0]
    return RingProjection(lat, np.arange(grid[1]), 0.0, limit)


@cache
def responses(grid, lmax):
    """How the estimates respond to each true harmonic, over land and over the ocean."""
    transform, count = projection(grid), grid[0] * grid[1]
    rings = [np.eye(grid[1], count, first) for first in range(0, count, grid[1])]
    weights = np.hstack([transform(ring, lmax) for ring in rings])
    land = is_land(np.linspace(-90, 90, grid[0]), np.arange(grid[1]) * 360 / grid[1]).ravel()
    return [
        np.array([adjoint(row * part, transform.sites, L_SIM) for row in weights])
        for part in (land, ~land)
    ]


def true_sd(nu):
    return np.sqrt(
        legendre_matern_spectrum(L_SIM, sigma=1, alpha=1, nu=nu)[DEGREE] / (2 * DEGREE + 1)
    )


def decide(estimates, lmax, ar_order, rng):
    basis = orthonormal(np.ones((TIMES, 1)))
    rows = np.arange(ar_order, TIMES)
    regression = Autoregression(ar_order, rows, orthonormal(basis[rows]))
    series = detrend(estimates[: (lmax + 1) ** 2], basis)
    innovations = regression.fit(series)[0]
    theirs, copies = (
        published(innovations, regression, rng),
        Rotations.fitted(series, regression, rng),
    )
    return theirs, exceeds(rotation_statistic(innovations), copies, ROTATIONS, rng)


def sizes(grid, nu, runs, rng):
    degrees = list(SIZES[grid, nu])
    response = sum(responses(grid, degrees[-1]))
    response[np.abs(response) < 1e-9] = 0
    seen = response.any(axis=0)
    response = sparse.csr_array((response * true_sd(nu))[:, seen])
    rho = np.where(DEGREE, 0.9 / np.sqrt(np.fmax(DEGREE, 1)), 0.99)[seen]
    tables, unwhitened = [], []
    for run in range(runs):
        series = rng.standard_normal((TIMES, len(rho)))
        independent = response @ series.T
        series[0] /= np.sqrt(1 - rho**2)
        for t in range(1, TIMES):
            series[t] += rho * series[t - 1]
        persistent = response @ series.T
        tables.append(
            [(*decide(independent, n, 0, rng), *decide(persistent, n, 1, rng)) for n in degrees]
        )
        if run % 10 == 0:
            unwhitened.append(decide(persistent, degrees[0], 0, rng))
    return 100 * np.mean(tables, axis=0), 100 * np.mean(unwhitened, axis=0)


def covariance(grid, name, strength):
    """The estimates' covariance under one of the alternatives."""
    land, ocean = responses(grid, POWER_DEGREES[grid][-1])
    if name == "ε":
        response = (land + ocean * np.fmax(DEGREE, 1) ** -strength) * true_sd(0.5)
        return response @ response.T
    response, total = (land + ocean) * true_sd(0.5), 0
    for columns in (of_order(m, L_SIM) for m in range(-L_SIM, L_SIM + 1)):
        apart = np.abs(np.subtract.outer(DEGREE[columns], DEGREE[columns]))
        total += (
            response[:, columns] @ (strength**apart + (apart == 0)) @ response[:, columns].T / 2
        )
    return total


def power(grid, name, runs, rng):
    rates = []
    for strength in STRENGTHS[name]:
        root = np.linalg.cholesky(covariance(grid, name, strength))
        draws = (root @ rng.standard_normal((len(root), TIMES)) for _ in range(runs))
        rates.append([[decide(x, n, 0, rng) for n in POWER_DEGREES[grid]] for x in draws])
    return 100 * np.mean(rates, axis=1)


def print_table_1():
    print("Table 1: ours (the paper's)\ngrid        l_reg    l_corr, ν = 0.5 and 1")
    for grid, paper in TABLE_1.items():
        # l_corr is found under the paper's own l_reg.
        accurate = [accurate_degree(projection(grid), nu, L_SIM) for nu in (0.5, 1)]
        ours = projection(grid, L_SIM).l_reg, *accurate
        print(f"{grid!s:10}", *(f"{a:3} ({b})" for a, b in zip(ours, paper, strict=True)))


def print_sizes(runs):
    print(f"\nTables 2 and 3: % rejected in {runs} runs, as Tracy-Widom (the paper's) / rotation")
    tasks = [(*key, runs) for key in SIZES]
    for key, (table, unwhitened) in zip(SIZES, run_all(sizes, tasks, seed=2), strict=True):
        for (degree, paper), rates in zip(SIZES[key].items(), table, strict=True):
            pairs = zip(rates.reshape(2, 2), paper, strict=True)
            cells = (f"{tw:5.1f} ({theirs}) / {turned:5.1f}" for (tw, turned), theirs in pairs)
            print(f"{key[0]!s:10} ν = {key[1]} l = {degree:2}", *cells, sep="   ")
        print("  lowest degree, AR(1) unwhitened: {:.0f} / {:.0f}".format(*unwhitened), flush=True)


def print_power(runs, path):
    print(f"\nPower: % rejected in {runs} runs, as Tracy-Widom/rotation")
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), sharey=True, layout="constrained")
    tasks = [(grid, name, runs) for name in STRENGTHS for grid in POWER_DEGREES]
    results = run_all(power, tasks, seed=3)
    for ax, (grid, name, _), rates in zip(axes.flat, tasks, results, strict=True):
        print(f"{grid}, {name} = {STRENGTHS[name]}")
        for k, degree in enumerate(POWER_DEGREES[grid]):
            print(f"  l = {degree:2}", *(f"{a:4.0f}/{b:<3.0f}" for a, b in rates[:, k]), flush=True)
            for test, style, curve in zip(
                ("TW", "rotation"), ("o-", "s--"), rates[:, k].T, strict=True
            ):
                ax.plot(STRENGTHS[name], curve, f"C{k}{style}", label=f"{test}, l = {degree}")
        kind = "Axially symmetric" if name == "ψ" else "Land and ocean"
        ax.set(title=f"{kind}, {grid[0]} x {grid[1]}", xlabel=name, ylabel="% rejected")
        ax.legend(fontsize="small")
    if path:
        figure.savefig(path, dpi=80)


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print_table_1()
    print_sizes(runs)
    print_power(max(1, runs // 5), sys.argv[2] if len(sys.argv) > 2 else None)

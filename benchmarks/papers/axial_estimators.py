"""Reproduce Table 5 of Vanlangenberg (2016): the mean squared error of the cross-variogram.

python -m benchmarks.papers.axial_estimators [replicates]
"""

import argparse

import numpy as np

import pymc_sphere as ps

N_LON, THESIS_REPLICATES = 100, 500
SETS = {1: {"c2": 1, "a": 1, "p": 0.5}, 2: {"c2": 2, "a": 3, "p": 0.6}}
# The thesis's (60, 90), (50, 100) and (10, 150), which are measured from the south pole.
PAIRS = (-30, 0), (-40, 10), (-80, 60)
# By model and set, for each pair: its dense simulator's figure, then its series'.
PUBLISHED = {
    (1, 1): [(2.298, 2.427), (1.784, 1.782), (0.564, 0.623)],
    (1, 2): [(15.688, 16.384), (13.295, 12.767), (8.062, 9.177)],
    (2, 1): [(2.000, 2.080), (1.437, 1.459), (0.457, 0.512)],
    (2, 2): [(12.452, 13.021), (9.196, 9.262), (6.034, 7.266)],
}


def main(replicates):
    rng = np.random.default_rng(1)
    print("| Model | Set | Latitudes | Exact | Simulated | z | Thesis, dense | Thesis, series |")
    print("|---|---|---|---|---|---|---|---|")
    ours, theirs = [], []
    for (model, number), published in PUBLISHED.items():
        cov = ps.simulate.AxialCovariance(model=model, c1=1, u=1, **SETS[number])
        for pair, figures in zip(PAIRS, published, strict=True):
            moments = ps.isotropy.ring_moments(cov, "variogram", n_lon=N_LON, lat=pair)
            exact = (moments.variance + moments.bias**2).mean().item()
            fields = ps.simulate.axial(cov, lat=pair, n_lon=N_LON, size=replicates, rng=rng)
            errors = (ps.isotropy.ring_variogram(fields, lat=pair) - moments.truth) ** 2
            each = errors.mean("lag").values
            error = each.std(ddof=1) / np.sqrt(replicates)
            ours.append((each.mean() - exact) / error)
            theirs.append((np.array(figures) - exact) / each.std() * np.sqrt(THESIS_REPLICATES))
            print(
                f"| {model} | {number} | {pair[0]}, {pair[1]} | {exact:.3f} "
                f"| {each.mean():.3f} ± {error:.3f} | {ours[-1]:+.1f} "
                f"| {figures[0]:.3f} | {figures[1]:.3f} |"
            )
    print(f"\nLargest |z| of our {replicates:,} replicates: {np.abs(ours).max():.1f}")
    print(f"Largest |z| of the thesis's, at {THESIS_REPLICATES}: {np.abs(theirs).max():.1f}\n")

    print("| Points on the circle | Bias of the covariance | Variance of the variogram at 90° |")
    print("|---|---|---|")
    cov = ps.simulate.CircleCovariance()
    for n_lon in 12, 48, 192, 768, 3072:
        bias = ps.isotropy.ring_moments(cov, "covariance", n_lon=n_lon).bias[0].item()
        variance = ps.isotropy.ring_moments(cov, "variogram", n_lon=n_lon).variance.sel(lag=90)
        print(f"| {n_lon:,} | {bias:.4f} | {variance.item():.4f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("replicates", nargs="?", type=int, default=100_000)
    main(parser.parse_args().replicates)

"""Fan's section 4.2: three models' scores on his three data sets, beside his figures.

Usage: python -m benchmarks.papers.fan_scores FOLDER [--runs 20] [--results FILE.csv]

FOLDER holds needlet/simulated_nu*.csv, needlet/published_scores.csv and Womersley's designs/ss*.
Each finished split is added to the results file, and a stopped study goes on from there.
"""

import numpy as np
import pandas as pd

import pymc_sphere as ps
from benchmarks.papers.fan_recovery import SAMPLING, fan_options, parse_arguments, resume

PUBLISHED_SPLITS = 20


def score_split(folder, nu, run):
    options = fan_options(folder)
    models = {
        "needlet": ps.Needlet(nu=nu, priors="fan", **options),
        "gaussian_needlet": ps.GaussianNeedlet(**options),
        "matern": ps.Matern(profile=options["profile"], mean_degree=None),
    }
    result = ps.cross_validate(
        models,
        ps.read(folder / f"needlet/simulated_nu{nu:g}.csv"),
        split="strip",
        strip=(165, 195),
        train_size=500,
        folds=1,
        mle=True,
        rng=[round(10 * nu), run],
        progressbar=False,
        **SAMPLING,
    )
    columns = {}
    for name, values in result.scores.items():
        if values.ndim == 2:
            columns[name] = values.to_series()
            continue
        for level in values[values.dims[-1]].values:
            columns[f"{name}_{100 * level:02.0f}"] = values.loc[..., level].to_series()
    rows = pd.DataFrame(columns).reset_index().melt(["model", "range"], var_name="score")
    return rows.join(result.fits.droplevel("split")[["ess", "adequate"]], on="model")


def main():
    arguments = parse_arguments(__doc__, PUBLISHED_SPLITS, "fan_scores.csv")
    folder, keys = arguments.folder, ["nu", "model", "range", "score"]
    published = pd.read_csv(folder / "needlet/published_scores.csv", index_col=keys)
    results = resume(arguments, "nu", (2.5, 3.0, 4.0), lambda *run: score_split(folder, *run))

    # Both studies draw their own splits of the same data, so their errors are independent.
    table = results.groupby(keys)["value"].agg(["mean", "sem"]).reindex(published.index)
    table.columns = ["ours", "se"]
    table["Fan's"], table["his se"] = published["mean"], published["sd"] / np.sqrt(PUBLISHED_SPLITS)
    table["z"] = (table["ours"] - table["Fan's"]) / np.hypot(table["se"], table["his se"])
    print(table.round(4).to_string())
    print(f"\n{(table['z'].abs() > 2).sum()} of {len(table)} scores differ by over two errors.")
    print("\nCRPS\n" + table.xs("crps", level="score").round(4).to_string())

    crps = results.query("score == 'crps'").pivot(
        index=["nu", "range", "run"], columns="model", values="value"
    )
    steps = {
        f"{worse} - {better}": crps[worse] - crps[better]
        for better, worse in [("needlet", "gaussian_needlet"), ("gaussian_needlet", "matern")]
    }
    paired = pd.DataFrame(steps).groupby(["nu", "range"]).agg(["mean", "sem"])
    print("\nDifferences in CRPS, paired by split\n" + paired.round(4).to_string())

    fits = results.groupby(["nu", "run", "model"])[["ess", "adequate", "seconds"]].first()
    sampled, maximised = fits[fits["ess"].notna()], fits[fits["ess"].isna()]
    print(
        f"\n{len(sampled)} splits in {sampled['seconds'].sum() / 60:.0f} CPU minutes. Smallest "
        f"bulk ESS of a needlet fit's {SAMPLING['draws']} draws: median "
        f"{sampled['ess'].median():.0f}, least {sampled['ess'].min():.0f}. "
        f"{maximised['adequate'].sum()} of {len(maximised)} maximum-likelihood searches converged."
    )


if __name__ == "__main__":
    main()

"""The test of isotropy on the sphere."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere._checks import choice, integer
from pymc_sphere._executors import check_executor
from pymc_sphere._threads import one_thread
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.isotropy.spherical.cells import Thinned
from pymc_sphere.isotropy.spherical.choice import check_degrees, prepare
from pymc_sphere.isotropy.spherical.labels import labelled
from pymc_sphere.isotropy.spherical.procedure import MODELS, Anomalies, Procedure, removed
from pymc_sphere.isotropy.spherical.result import SphereResult
from pymc_sphere.isotropy.spherical.simulated import SimulatedProcedure, cell_count
from pymc_sphere.isotropy.spherical.single import DEFAULT_LMAX, SingleField
from pymc_sphere.isotropy.spherical.statistics import tracy_widom_statistic
from pymc_sphere.isotropy.spherical.tracy_widom import even_quantiles, tracy_widom
from pymc_sphere.isotropy.verdicts import simulated_pvalue
from pymc_sphere.sphere.harmonics import degrees_and_orders

_NEED_REPLICATES = ("method", "tracy-widom"), ("null", "rotation")


def _checked(method: str, null: str | None, lmin: int, lmax: int | None) -> dict[str, Any]:
    method = choice(method, "method", ("rotation", "tracy-widom"))
    null = None if null is None else choice(null, "null", ("rotation", "simulation"))
    if null and method != "rotation":
        raise ValueError("The Tracy-Widom test has a null of its own. Leave out null or method.")
    lmax = None if lmax is None else integer(lmax, "lmax", 1)
    return {"method": method, "null": null, "lmin": integer(lmin, "lmin", 0), "lmax": lmax}


def _resamples(n_resamples: int, executor: Any) -> int:
    check_executor(executor)
    # Fewer than 19 rotations could never give a p-value of 0.05.
    return integer(n_resamples, "n_resamples", 19)


def _sites(field: xr.DataArray, thinned: Thinned | None) -> xr.Dataset:
    sites = xr.Dataset(coords={"lat": field.lat.variable, "lon": field.lon.variable})
    if thinned is None:
        return sites
    return sites.assign_attrs(observed=thinned.observed, tested=len(thinned.sites))


def _run(
    procedure: Procedure,
    anomalies: Anomalies,
    method: str,
    n_resamples: int,
    executor: Any,
    rng: np.random.Generator,
) -> SphereResult:
    regression, field, lmax = anomalies.regression, procedure.replicates.frame, procedure.lmax
    (innovations, ar), thinned = regression.fit(anomalies.series), None
    if method == "rotation":
        statistic = anomalies.statistic(innovations)
        with one_thread():
            copies = anomalies.copies(rng)
        null = copies.null(n_resamples, rng, executor, procedure.progressbar)
        log_pvalue = np.log(pvalue := simulated_pvalue(statistic, null))
    else:
        statistic = tracy_widom_statistic(innovations, regression.dof, rng)
        null, log_pvalue = even_quantiles(n_resamples), tracy_widom.logsf(statistic)
        pvalue = np.exp(log_pvalue)
    if isinstance(procedure, SimulatedProcedure):
        # The maps need a whole globe, and what the model supplies of it is isotropic.
        thinned = procedure.thinned
        innovations, ar = regression.fit(copies.rotations.series[: (lmax + 1) ** 2])

    times = field.time.variable[procedure.timeline.order[regression.rows]]
    whitened = labelled(innovations.T, ("time",), lmax).assign_coords(time=times)
    if "units" in field.attrs and anomalies.model != "M3":
        whitened.attrs["units"] = field.attrs["units"]
    memory = labelled(ar.T, ("lag",), lmax).assign_coords(lag=np.arange(regression.order) + 1)
    return SphereResult(
        statistic=statistic,
        pvalue=float(pvalue),
        log_pvalue=float(log_pvalue),
        null_distribution=null,
        method=method,
        null=procedure.null if method == "rotation" else method,
        model=anomalies.model,
        period=anomalies.period,
        degrees=tuple(np.unique(degrees_and_orders(lmax)[0][anomalies.kept]).tolist()),
        mean_terms=regression.basis.shape[1],
        dof=regression.dof,
        ar=memory[:, anomalies.kept],
        innovations=whitened[:, anomalies.kept],
        _sites=_sites(field, thinned),
    )


def _run_single(
    field: Replicates, options: dict[str, Any], count: int, rng: np.random.Generator, show: bool
) -> SphereResult:
    lmin, lmax = options["lmin"], options["lmax"] or DEFAULT_LMAX
    check_degrees(lmin, lmax)
    thinned = Thinned.of(field, cell_count(lmax), show)
    with one_thread():
        single = SingleField(thinned, lmin, lmax)
        (statistic, *null), found = single.test(count, rng, show)
    series = labelled(single.coefficients.T, ("time",), lmax)
    series = series[:, np.isin(series.degree, single.degrees)]
    pvalue = simulated_pvalue(statistic, null)
    return SphereResult(
        statistic=float(statistic),
        pvalue=pvalue,
        log_pvalue=float(np.log(pvalue)),
        null_distribution=np.array(null),
        method="rotation",
        null="simulation",
        model="M1",
        period=None,
        degrees=single.degrees,
        mean_terms=0,
        dof=1,
        ar=series[:0].rename(time="lag"),
        innovations=series,
        _sites=_sites(field.frame, thinned).assign_attrs(found=found),
    )


def sphere_test(
    field: xr.DataArray,
    *,
    lmax: int | None = None,
    lmin: int = 0,
    method: str = "rotation",
    null: str | None = None,
    ar_order: int = 1,
    model: str | None = None,
    period: float | None = None,
    harmonics: int | None = None,
    n_resamples: int = 999,
    executor: Any = None,
    rng: Any = None,
    progressbar: bool = True,
) -> SphereResult:
    """Test whether a field on the globe is isotropic.

    An isotropic field's harmonic coefficients are uncorrelated, and their variance depends on the
    degree alone. The test removes each site's mean and each coefficient's memory, and asks whether
    the largest eigenvalue of what is left is too large. One field alone is tested for variance that
    changes with place, and for stretching.

    Parameters
    ----------
    field : xarray.DataArray
        One field, or replicates along `time`, on a grid or at scattered sites. It may have a mask
        and gaps. One that is backed by Dask, or still in its file as from `xarray.open_dataset`, is
        read a block of times at a time, and need not fit in memory.
    lmax : int, optional
        The highest degree tested. The default is 10, or 20 for one field. On a coarse grid it is
        l_corr of `degree_limits`, and a degree above that brings a warning.
    lmin : int, default 0
        The lowest degree tested. Degrees without any variance are always left out.
    method : {"rotation", "tracy-widom"}
        The rotation test compares the data with randomly rotated copies. The Tracy-Widom test of
        Sahoo et al. (2019) is quicker, but it assumes normality: it rejects isotropic fields with
        heavy tails, and misses variance that depends on the order.
    null : {"rotation", "simulation"}, optional
        How the copies are made. The default is to rotate a complete, evenly covered field, and
        otherwise to simulate what the sites do not see from a fitted isotropic model.
    ar_order : int, default 1
        The order of each coefficient's autoregression. Use 0 only for independent replicates.
    model : {"M1", "M2", "M3"}, optional
        What is removed at each site: the mean; also a seasonal cycle; also the local variance. The
        default is M2 where a period is known, and otherwise M1. It is M1 for exactly one year.
    period : float, optional
        The seasonal cycle's length in time steps. The default is a year, if the field has dates.
    harmonics : int, optional
        The number of sine and cosine pairs in the seasonal cycle. The default is the paper's one,
        or a mean for each step of the cycle where the data show that one is too few.
    n_resamples : int, default 999
        The number of copies. Their smallest p-value is 1 / (`n_resamples` + 1).
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Shares the rotations among its workers. The result does not depend on it.
    rng : int or numpy.random.Generator, optional
        Seeds the rotations, or the chi draws in the Tracy-Widom statistic.
    progressbar : bool, default True
        Whether to show a bar, in a terminal or a notebook.

    Returns
    -------
    SphereResult
        It prints as a verdict with its `remedies`, and can map where the anisotropy lies.

    References
    ----------
    I. Sahoo, J. Guinness and B. J. Reich (2019), "A test for isotropy on a sphere using spherical
    harmonic functions", Statistica Sinica 29.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> result = ps.isotropy.sphere_test(ps.data.winds(), n_resamples=99, rng=1)
    >>> result.model, result.null, result.pvalue
    ('M2', 'rotation', 0.01)
    >>> tropics = ps.data.winds().sel(lat=slice(-30, 30))
    >>> ps.isotropy.sphere_test(tropics, n_resamples=19, rng=1).null
    'simulation'
    """
    options, count = _checked(method, null, lmin, lmax), _resamples(n_resamples, executor)
    replicates, rng = Replicates.of(field), np.random.default_rng(rng)
    if len(replicates) == 1:
        unused = {"model": model, "period": period, "harmonics": harmonics}
        unused |= {k: v for k, v in options.items() if (k, v) in _NEED_REPLICATES}
        if given := [f"{name}={value!r}" for name, value in unused.items() if value is not None]:
            raise ValueError(
                f"The field has too few replicates for {given[0]}: 1. Leave that out, to test the "
                "one field by simulation."
            )
        return _run_single(replicates, options, count, rng, progressbar)
    options |= {"ar_order": ar_order, "period": period, "harmonics": harmonics}
    with one_thread():
        procedure, (anomalies,) = prepare(replicates, [model], **options, progressbar=progressbar)
    return _run(procedure, anomalies, method, count, executor, rng)


def sphere_table(
    field: xr.DataArray,
    *,
    lmax: int | None = None,
    lmin: int = 0,
    method: str = "rotation",
    null: str | None = None,
    ar_order: int = 1,
    period: float | None = None,
    harmonics: int | None = None,
    n_resamples: int = 999,
    executor: Any = None,
    rng: Any = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Test isotropy under the models M1, M2 and M3, to see how much anisotropy each explains.

    Parameters
    ----------
    field, lmax, lmin, method, null, ar_order, period, harmonics
        As for `sphere_test`. The field needs replicates.
    n_resamples, executor, rng, progressbar
        As for `sphere_test`.

    Returns
    -------
    pandas.DataFrame
        For each model: what it `removes`, the `statistic`, the `critical` value at the 5% level,
        the `excess` of the statistic over its null mean in null standard deviations, and the
        `pvalue`. Where all three are rejected, compare their excesses.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> table = ps.isotropy.sphere_table(ps.data.winds(), method="tracy-widom", rng=1)
    >>> table["excess"].idxmax()
    'M1'
    """
    options, count = _checked(method, null, lmin, lmax), _resamples(n_resamples, executor)
    options |= {"ar_order": ar_order, "period": period, "harmonics": harmonics}
    rng, rows = np.random.default_rng(rng), []
    # Every model is checked before any is tested, and all have one null.
    with one_thread():
        procedure, each = prepare(Replicates.of(field), MODELS, **options, progressbar=progressbar)
    for anomalies in each:
        result = _run(procedure, anomalies, method, count, executor, rng)
        copies = result.null_distribution
        rows.append(
            {
                "removes": removed(result.model, result.period),
                "statistic": result.statistic,
                "critical": result.critical,
                "excess": (result.statistic - copies.mean()) / copies.std(),
                "pvalue": result.pvalue,
            }
        )
    return pd.DataFrame(rows, index=pd.Index(MODELS, name="model"))

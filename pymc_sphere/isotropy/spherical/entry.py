"""The test of isotropy on the sphere."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere._checks import choice, integer
from pymc_sphere._executors import check_executor
from pymc_sphere._threads import one_thread
from pymc_sphere.isotropy.spherical.labels import labelled
from pymc_sphere.isotropy.spherical.procedure import MODELS, Anomalies, Procedure, removed
from pymc_sphere.isotropy.spherical.result import SphereResult
from pymc_sphere.isotropy.spherical.rotation_null import Rotations
from pymc_sphere.isotropy.spherical.statistics import rotation_statistic, tracy_widom_statistic
from pymc_sphere.isotropy.spherical.tracy_widom import even_quantiles, tracy_widom


def _method(method: str, n_resamples: int, executor: Any) -> tuple[str, int]:
    check_executor(executor)
    method = choice(method, "method", ("rotation", "tracy-widom"))
    # Fewer than 19 rotations could never give a p-value of 0.05.
    return method, integer(n_resamples, "n_resamples", 19)


def _run(
    procedure: Procedure,
    anomalies: Anomalies,
    method: str,
    n_resamples: int,
    executor: Any,
    rng: np.random.Generator,
) -> SphereResult:
    series, regression = anomalies.series, anomalies.regression
    innovations, ar = regression.fit(series)
    if method == "rotation":
        statistic = rotation_statistic(innovations)
        with one_thread():
            rotations = Rotations.fitted(series, regression, rng)
        null = rotations.null(n_resamples, rng, executor, procedure.progressbar)
        pvalue = (np.count_nonzero(null >= statistic) + 1) / (n_resamples + 1)
        log_pvalue = np.log(pvalue)
    else:
        statistic = tracy_widom_statistic(innovations, regression.dof, rng)
        null, log_pvalue = even_quantiles(n_resamples), tracy_widom.logsf(statistic)
        pvalue = np.exp(log_pvalue)

    field, lmax = procedure.replicates.frame, procedure.lmax
    times = field.time.variable[procedure.timeline.order[regression.rows]]
    whitened = labelled(innovations.T, ("time",), lmax).assign_coords(time=times)
    if "units" in field.attrs and anomalies.model != "M3":
        whitened.attrs["units"] = field.attrs["units"]
    memory = labelled(ar.T, ("lag",), lmax).assign_coords(lag=np.arange(regression.order) + 1)
    kept = np.isin(whitened.degree, anomalies.degrees)
    return SphereResult(
        statistic=statistic,
        pvalue=float(pvalue),
        log_pvalue=float(log_pvalue),
        null_distribution=null,
        method=method,
        model=anomalies.model,
        period=anomalies.period,
        degrees=anomalies.degrees,
        mean_terms=regression.basis.shape[1],
        dof=regression.dof,
        ar=memory[:, kept],
        innovations=whitened[:, kept],
        _sites=xr.Dataset(coords={"lat": field.lat.variable, "lon": field.lon.variable}),
    )


def sphere_test(
    field: xr.DataArray,
    *,
    lmax: int | None = None,
    lmin: int = 0,
    method: str = "rotation",
    ar_order: int = 1,
    model: str | None = None,
    period: float | None = None,
    harmonics: int | None = None,
    n_resamples: int = 999,
    executor: Any = None,
    rng: Any = None,
    progressbar: bool = True,
) -> SphereResult:
    """Test whether a replicated global field is isotropic.

    An isotropic field's harmonic coefficients are uncorrelated, and their variance depends on the
    degree alone. The test removes each site's mean and each coefficient's memory, and asks whether
    the largest eigenvalue of what is left is too large.

    Parameters
    ----------
    field : xarray.DataArray
        A field over the whole globe, without gaps, replicated along `time`. It may be a grid or
        scattered sites. One that is backed by Dask, or still in its file as from
        `xarray.open_dataset`, is read a block of times at a time, and need not fit in memory.
    lmax : int, optional
        The highest degree tested. The default is 10, or l_corr of `degree_limits` if that is lower.
        A degree above l_corr brings a warning.
    lmin : int, default 0
        The lowest degree tested. Degrees without any variance are always left out.
    method : {"rotation", "tracy-widom"}
        The rotation test compares the data with randomly rotated copies. The Tracy-Widom test of
        Sahoo et al. (2019) is quicker, but it assumes normality: it rejects isotropic fields with
        heavy tails, and misses variance that depends on the order.
    ar_order : int, default 1
        The order of each coefficient's autoregression. Use 0 only for independent replicates.
    model : {"M1", "M2", "M3"}, optional
        What is removed at each site: the mean; also a seasonal cycle; also the local variance. The
        default is M2 where a period is known, and otherwise M1. M3 rejects too often for
        fields with heavy tails or long memory.
    period : float, optional
        The seasonal cycle's length in time steps. The default is a year, if the field has dates.
    harmonics : int, optional
        The number of sine and cosine pairs in the seasonal cycle. The default is the paper's one,
        or a mean for each step of the cycle where the data show that one is too few.
    n_resamples : int, default 999
        The number of rotated copies. Their smallest p-value is 1 / (`n_resamples` + 1).
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Shares the rotations among its workers. The result does not depend on it.
    rng : int or numpy.random.Generator, optional
        Seeds the rotations, or the chi draws in the Tracy-Widom statistic.
    progressbar : bool, default True
        Whether to show a bar, in a terminal or a notebook.

    Returns
    -------
    SphereResult
        It prints as a verdict, and can map where the anisotropy lies.

    References
    ----------
    I. Sahoo, J. Guinness and B. J. Reich (2019), "A test for isotropy on a sphere using spherical
    harmonic functions", Statistica Sinica 29.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> result = ps.isotropy.sphere_test(ps.data.winds(), n_resamples=99, rng=1)
    >>> result.model, result.pvalue
    ('M2', 0.01)
    """
    method, n_resamples = _method(method, n_resamples, executor)
    procedure = Procedure.of(
        field,
        lmin=lmin,
        lmax=lmax,
        ar_order=ar_order,
        period=period,
        harmonics=harmonics,
        progressbar=progressbar,
    )
    rng, anomalies = np.random.default_rng(rng), procedure.anomalies(model)
    return _run(procedure, anomalies, method, n_resamples, executor, rng)


def sphere_table(
    field: xr.DataArray,
    *,
    lmax: int | None = None,
    lmin: int = 0,
    method: str = "rotation",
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
    field, lmax, lmin, method, ar_order, period, harmonics, n_resamples, executor, rng, progressbar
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
    method, n_resamples = _method(method, n_resamples, executor)
    procedure = Procedure.of(
        field,
        lmin=lmin,
        lmax=lmax,
        ar_order=ar_order,
        period=period,
        harmonics=harmonics,
        progressbar=progressbar,
    )
    rng, rows = np.random.default_rng(rng), []
    # Every model is checked before any is tested.
    for anomalies in [procedure.anomalies(model) for model in MODELS]:
        result = _run(procedure, anomalies, method, n_resamples, executor, rng)
        null = result.null_distribution
        rows.append(
            {
                "removes": removed(result.model, result.period),
                "statistic": result.statistic,
                "critical": result.critical,
                "excess": (result.statistic - null.mean()) / null.std(),
                "pvalue": result.pvalue,
            }
        )
    return pd.DataFrame(rows, index=pd.Index(MODELS, name="model"))

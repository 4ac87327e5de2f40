"""Removing the large scales from a field (Fan et al. 2018, section 5.1)."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import orth
from scipy.sparse.linalg import svds

from pymc_sphere import _checks
from pymc_sphere.data.convention import as_field, sites_of
from pymc_sphere.data.coordinates import same_degrees
from pymc_sphere.data.layers import layer_of
from pymc_sphere.ionosphere.values import by_time, observed_sites
from pymc_sphere.sphere.harmonics import harmonic_matrix
from pymc_sphere.sphere.sites import Array

# With this many times more rows and columns than modes, Lanczos iteration beats a full SVD.
_FEW_MODES = 20


def remove_eofs(field: xr.DataArray, *, modes: int = 4) -> xr.Dataset:
    """Subtract the mean over time and the leading empirical orthogonal functions (EOFs).

    Every site has the same weight, as in Fan's analysis.

    Parameters
    ----------
    field : xarray.DataArray
        A field with a `time` dim. A site may be missing at all times or at none.
    modes : int, default 4
        The number of EOFs.

    Returns
    -------
    xarray.Dataset
        `residual` is the field less `time_mean` and the sum over `mode` of `amplitude` times
        `pattern`. Each pattern has unit sum of squares, and its largest entry is positive.
        `explained` is each mode's share of the variance.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> eofs = ps.ionosphere.remove_eofs(ps.data.winds()[:, ::4, ::4], modes=2)
    >>> eofs["residual"].dims, eofs["pattern"].dims
    (('time', 'lat', 'lon'), ('mode', 'lat', 'lon'))
    """
    field, modes = as_field(field), _checks.integer(modes, "modes", 1)
    values = by_time(field)
    present = observed_sites(values)
    if modes >= min(len(values) - 1, int(present.sum())):
        raise ValueError(
            f"The mean and {modes} EOFs would leave nothing of {len(values)} time(s) at "
            f"{present.sum()} sites. Give a field with more of both, or lower modes."
        )
    if not np.ptp(values, axis=0)[present].any():
        raise ValueError("The field does not change over time, so it has no EOFs. Check the data.")
    mean = values.mean(axis=0)
    residual = values - mean
    centred = residual if present.all() else residual[:, present]
    patterns = np.full((modes, len(present)), np.nan)
    patterns[:, present] = _leading_patterns(centred, modes)
    amplitudes = centred @ patterns[:, present].T
    explained = np.sum(amplitudes**2, axis=0) / np.linalg.norm(centred) ** 2
    residual -= amplitudes @ patterns

    layer = layer_of(field)
    units = {key: field.attrs[key] for key in ("units",) if key in field.attrs}
    variables = {
        "residual": field.copy(data=residual.reshape(field.shape)),
        "time_mean": layer.copy(data=mean.reshape(layer.shape)),
        "pattern": (("mode", *layer.dims), patterns.reshape(modes, *layer.shape)),
        "amplitude": (("time", "mode"), amplitudes, units),
        "explained": ("mode", explained),
    }
    return xr.Dataset(variables, {"mode": np.arange(1, modes + 1)})


def _leading_patterns(centred: Array, modes: int) -> Array:
    if min(centred.shape) < _FEW_MODES * modes:
        patterns = np.linalg.svd(centred, full_matrices=False)[2][:modes]
    else:
        # ARPACK's tolerance is partly absolute, so tiny units need scaling away.
        unit = centred / np.linalg.norm(centred)
        _, strengths, patterns = svds(unit, modes, rng=0)
        patterns = patterns[np.argsort(-strengths)]
    largest = np.take_along_axis(patterns, np.abs(patterns).argmax(axis=1)[:, None], axis=1)
    return patterns * np.sign(largest)


def remove_harmonics(
    field: xr.DataArray, *, lmax: int = 3, profile: xr.DataArray | None = None
) -> xr.DataArray:
    """Subtract the least-squares fit of the low spherical harmonics, at each time.

    Every site has the same weight, as in Fan's analysis. Stretch a polar cap first.

    Parameters
    ----------
    field : xarray.DataArray
        The field. Missing values stay missing.
    lmax : int, default 3
        The highest degree to remove. Fan's 3 suits needlets from level 2.
    profile : xarray.DataArray, optional
        The standard deviation at the field's sites, such as ``field.std("time")``. The field is
        divided by it for the fit, and multiplied by it afterwards. Sites where it is zero are left
        as they are.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> winds = ps.data.winds(anomalies=True)[:12, ::4, ::4]
    >>> small = ps.ionosphere.remove_harmonics(winds, profile=winds.std("time"))
    >>> bool(small.std() < winds.std())
    True
    """
    field, lmax = as_field(field), _checks.integer(lmax, "lmax", 0)
    values, sites = by_time(field).copy(), sites_of(field)
    sd = np.ones(len(sites)) if profile is None else _profile_values(profile, field)
    _checks.fits_in_memory(4 * len(sites) * (lmax + 1) ** 2, f"lmax={lmax}", "Lower it.")
    harmonics = harmonic_matrix(sites, lmax)
    groups: dict[bytes, list[int]] = {}
    usable = ~np.isnan(values) & (sd > 0)
    for time in np.flatnonzero(~np.isnan(values).all(axis=1)):
        groups.setdefault(np.packbits(usable[time]).tobytes(), []).append(int(time))
    for times in groups.values():
        used = np.flatnonzero(usable[times[0]])
        if len(used) <= harmonics.shape[1]:
            raise ValueError(
                f"The {harmonics.shape[1]} harmonics up to degree {lmax} would leave nothing of "
                f"{len(used)} usable values. Lower lmax, or give more sites."
            )
        basis, block = orth(harmonics[used]), np.ix_(times, used)
        values[block] -= (values[block] / sd[used]) @ basis @ basis.T * sd[used]
    return field.copy(data=values.reshape(field.shape))


def _profile_values(profile: Any, field: xr.DataArray) -> Array:
    profile = as_field(profile)
    ours, theirs = sites_of(field), sites_of(profile)
    if profile.size != len(ours) or not (
        same_degrees(ours.lat, theirs.lat) and same_degrees(ours.lon, theirs.lon)
    ):
        raise ValueError(
            "profile needs one value at each of the field's sites, in the same order, as "
            "field.std('time') has. If the field is stretched, stretch the profile too."
        )
    sd = profile.to_numpy().ravel()
    if not np.all(sd[~np.isnan(by_time(field)).all(axis=0)] >= 0):
        raise ValueError(
            "profile is negative or missing where the field has values. Give a standard deviation."
        )
    return sd

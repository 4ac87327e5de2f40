"""Bundled sample data, built by scripts/make_sample_data.py."""

from importlib import resources

import xarray as xr

from pymc_sphere.data.convention import as_field


def _load(filename: str, var: str) -> xr.DataArray:
    with (
        resources.as_file(resources.files(__package__) / filename) as path,
        xr.open_dataset(path, engine="netcdf4") as dataset,
    ):
        return as_field(dataset[var].assign_attrs(source=dataset.attrs["source"]))


def winds(var: str = "UWND", *, anomalies: bool = False) -> xr.DataArray:
    """Load global monthly mean surface winds for 1982 to 1992.

    Parameters
    ----------
    var : {"UWND", "VWND"}
        The eastward or the northward component.
    anomalies : bool
        Subtract each calendar month's mean at each grid point.

    Returns
    -------
    xarray.DataArray
        A field in m/s with dims ``(time, lat, lon)``, on a 2.5° grid that includes the poles.
        Each month is stamped with its first day.

    Notes
    -----
    US government data from the US Navy's Fleet Numerical Oceanography Center, by way of NOAA
    PMEL's Ferret data sets, rounded to 0.05 m/s.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> wind = ps.data.winds()
    >>> wind.shape
    (132, 73, 144)
    >>> wind.sel(time="1988-01-01").dims
    ('lat', 'lon')
    """
    if var not in ("UWND", "VWND"):
        raise ValueError(f"var must be 'UWND' (eastward) or 'VWND' (northward), not {var!r}.")
    wind = _load("navy_winds.nc", var)
    if not anomalies:
        return wind
    by_year = wind.values.reshape(-1, 12, *wind.shape[1:])
    wind = wind.copy(data=(by_year - by_year.mean(axis=0)).reshape(wind.shape))
    return wind.assign_attrs(long_name=f"{wind.long_name} anomaly")


def land_mask() -> xr.DataArray:
    """Load a one-degree ``(lat, lon)`` field that is 1 above sea level and 0 elsewhere."""
    return _load("land.nc", "land")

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


def relief(*, sea_floor: bool = False) -> xr.DataArray:
    """Load the height of the Earth's surface, on a grid of a third of a degree.

    Parameters
    ----------
    sea_floor : bool, default False
        Whether to keep the heights below sea level. By default they are 0, which is where the air
        and any station on a coast are.

    Returns
    -------
    xarray.DataArray
        A field in m with dims ``(lat, lon)``. Pass it as ``covariates={"height": ...}``.

    Notes
    -----
    US government data: NOAA's ETOPO20, by way of NOAA PMEL's Ferret data sets, rounded to 1 m.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.data.relief().sel(lat=33, lon=88, method="nearest").item() > 4000
    True
    >>> ps.data.relief(sea_floor=True).sel(lat=0, lon=200, method="nearest").item() < -4000
    True
    """
    heights = _load("relief.nc", "height")
    return heights if sea_floor else heights.copy(data=heights.to_numpy().clip(0))


def land_mask() -> xr.DataArray:
    """Load a one-degree ``(lat, lon)`` field that is 1 above sea level and 0 elsewhere."""
    return _load("land.nc", "land")

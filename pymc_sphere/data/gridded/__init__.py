"""NetCDF files, Zarr stores and the datasets in them."""

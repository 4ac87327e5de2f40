"""Recognise files in formats that are not read, and say how to bring their data in."""

import codecs
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

_RASTER = "Open it with rioxarray.open_rasterio(path, masked=True), and pass that to ps.read"
_POINTS = "Open it with geopandas, and pass its points to ps.read"
_PANDAS = "Save it as CSV, or open it with pandas and pass that"

# By a pattern for the file's first bytes.
_BINARY = {
    rb"GRIB": "a GRIB file. Convert it to NetCDF, or open it with xarray and pass that",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it to NetCDF",
    rb"ARROW1": f"an Arrow or Feather file. {_PANDAS}",
    rb"\x93NUMPY": "a NumPy array, without coordinates. Load it, and pass it to ps.field",
    rb"\x89PNG|\xff\xd8\xff": "a PNG or JPEG picture. Use the data that it was drawn from",
    rb"\x00\x00\x27\x0a": f"a shapefile. {_POINTS}",
    rb"SQLite format 3\x00": f"a GeoPackage or another SQLite database. {_POINTS}",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file. Load its arrays, and pass them to ps.field",
    rb"(?:RDX[23]\n)?X\n\x00": "an R data file. In R, save the table with write.csv",
    rb"%PDF-": "a PDF document. Save its table as CSV",
}
_TEXT = {
    rb'(?s)(?!.*"Feature)(?:[\[\s]*\{\s*"|\[\s*\[)': f"JSON. {_PANDAS}",
    rb"(?is)<.*<(?:kml|gpx)\b": f"KML or GPX. {_POINTS}",
    rb"(?i)<(?:!doctype html|html)": "an HTML page. If it was downloaded, check the address",
    rb"<\?xml": f"XML. {_PANDAS}",
    rb"(?i)ncols\s+\d+\s+nrows": f"an Esri ASCII grid. {_RASTER}",
}


@contextmanager
def naming_other_formats(path: Path) -> Iterator[None]:
    """Refuse a file in another format by name, around an attempt to read it as a table."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    _refuse(path, start, _BINARY)
    try:
        yield
    except ValueError:
        # The lines above a table's header may be anything, so text gets its chance first.
        _refuse(path, start.removeprefix(codecs.BOM_UTF8).lstrip(), _TEXT)
        raise


def _refuse(path: Path, start: bytes, formats: Mapping[bytes, str]) -> None:
    for pattern, advice in formats.items():
        if re.match(pattern, start):
            raise ValueError(
                f"{path.name} is not in a format that can be read, but {advice}."
            ) from None

"""Tables in other formats than text, each read by its usual library."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from pymc_sphere._extras import needing
from pymc_sphere.data.coordinates import AXES, likeness
from pymc_sphere.data.messages import listing

_GEOJSON = re.compile(rb'(?s)(?:\xef\xbb\xbf)?\s*\{.*"type"\s*:\s*"Feature')
# Excel and OpenDocument files are zip archives with these members, or start as older ones do.
_SPREADSHEET, _OLD_EXCEL = {"[Content_Types].xml", "mimetype"}, b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path) -> bool:
    """Tell a spreadsheet's file from text and from other archives."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return bool(_SPREADSHEET & set(archive.namelist()))
    with path.open("rb") as stream:
        return stream.read(4) == _OLD_EXCEL


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """Name the file in any complaint. Each library has exceptions of its own."""
    with needing(kind.lower(), f"Reading {kind}"):
        try:
            yield
        except (ImportError, MemoryError, PermissionError):
            raise
        except Exception as error:
            raise ValueError(
                f"{path.name} starts as {kind} but cannot be read ({error}). It may be damaged or "
                "incomplete: copy it again."
            ) from error


def frame_in(path: Path) -> pd.DataFrame | None:
    """Return the rows of a Parquet or GeoJSON file, or None for any other."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    if start.startswith(b"PAR1"):
        with _reading(path, "Parquet"):
            return pd.read_parquet(path)
    if _GEOJSON.match(start):
        with _reading(path, "GeoJSON"):
            import geopandas

            return geopandas.read_file(path)
    return None


def sheets_in(path: Path) -> dict[str, str]:
    """Return each sheet of a workbook as CSV text, and none for any other file.

    As text, a sheet may have the titles, units and totals that a text table may.
    """
    if not is_workbook(path):
        return {}
    with _reading(path, "Excel"):
        sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    return {str(name): x.to_csv(header=False, index=False) for name, x in sheets.items()}


def with_point_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn the points of a GeoDataFrame into the columns lat and lon. Other frames come back."""
    if (name := getattr(frame, "active_geometry_name", None)) is None:
        return frame
    points = frame[name].mask(frame[name].is_empty)
    if others := sorted(set(points.geom_type.dropna()) - {"Point"}):
        raise ValueError(
            f"Only points can be read as sites, and there are {listing(others)}. If the values are "
            "means over those, pass cells=True to ps.read. If not, open the data with geopandas, "
            "replace each shape by its representative_point(), and pass that."
        )
    points = points if points.crs is None else points.to_crs("EPSG:4326")
    copies = [x for x in frame if any(likeness(x, {}, axis) for axis in AXES)]
    return pd.DataFrame(frame.drop(columns=[name, *copies])).assign(lat=points.y, lon=points.x)

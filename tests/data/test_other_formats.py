"""A file in a format that is not read is refused by name, whatever it is called."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from matplotlib.image import imsave
from scipy.io import savemat

import pymc_sphere as ps


def database(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("create table sites (lat, lon)")


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (lambda path: imsave(path, np.eye(3), format="tiff"), "does not say where it lies"),
        (lambda path: imsave(path, np.eye(3), format="png"), "PNG"),
        (lambda path: savemat(path, {"lat": 1.0}, appendmat=False), "MATLAB"),
        (database, "GeoPackage"),
        (lambda path: path.write_text(json.dumps([{"lat": 1, "lon": 2, "t": 3}])), "but JSON"),
        (lambda path: path.write_text('<?xml version="1.0"?>\n<kml></kml>'), "KML"),
        (lambda path: path.write_text("ncols 2\nnrows 1\ncellsize 1\n4 5"), "Esri ASCII grid"),
    ],
)
def test_the_refusal_names_the_format(write, name, tmp_path):
    write(tmp_path / "data")
    with pytest.raises(ValueError, match=name):
        ps.read(tmp_path / "data")


def test_a_table_below_a_line_of_json_is_a_table(tmp_path):
    (tmp_path / "data").write_text('{"source": "buoys"}\nlat,lon,t\n10,20,3\n')
    assert ps.read(tmp_path / "data").item() == 3

"""Short, mostly numeric text gives a detector of encodings little to go on."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_sphere as ps
from tests.data.tables.reading import read

UNICODE = ["utf-8", "utf-16-le", "utf-16-be"]
MARKED = [*UNICODE, "utf-32-le", "utf-32-be"]


def towns(content, **options):
    return read(content, var="t", covariates="town", **options)["town"].values.tolist()


@pytest.mark.parametrize("town", ["A", "Zürich", "Москва", "東京", "🌍"])
@pytest.mark.parametrize(
    ("mark", "encoding"), [*(("", x) for x in UNICODE), *(("\ufeff", x) for x in MARKED)]
)
def test_unicode(town, mark, encoding):
    text = f"{mark}lat,lon,t,town\n28.52,-70.92,-3.63,{town}"
    assert towns(text.encode(encoding)) == [town]


@pytest.mark.parametrize("town", ["Bogotá", "Ø", "São Tomé", "Œuf", "L’Aquila", "T°"])
@pytest.mark.parametrize("end", ["", "\r\n", "\r\n\x1a"])
def test_one_accent_in_windows_1252(town, end):
    assert towns(f"lat,lon,t,town\r\n1,2,3,{town}{end}".encode("cp1252")) == [town]


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_one_accent_after_many_digits(encoding):
    rows = "".join(f"{i / 500},{i / 300},{i}.25,A\n" for i in range(20_000))
    assert towns(f"lat,lon,t,town\n{rows}-1,2,3,Zürich\n".encode(encoding))[-1] == "Zürich"


@pytest.mark.parametrize("title", ["# coding: cp1252", '<meta charset="utf-16">', "ID3", "+AGE-"])
def test_a_title_does_not_choose_the_encoding(title):
    assert towns(f"{title}\nlat,lon,t,town\n1,2,3,Zürich\n".encode()) == ["Zürich"]


def test_a_named_encoding_is_strict():
    content = "lat,lon,t,town\n1,2,3,Zürich\n".encode("cp1252")
    with pytest.raises(ValueError, match="not text in utf-8"):
        towns(content, encoding="utf-8")
    with pytest.raises(ValueError, match="'ansi-ish' is unknown"):
        towns(content, encoding="ansi-ish")


def test_damaged_utf_16_is_refused():
    content = "lat,lon,t\n1,2,3\n4,5,67".encode("utf-16")
    for damaged in content[:-1], content[:-2] + b"\x00\xdc":
        with pytest.raises(ValueError, match=r"[Rr]ow \d|no header"):
            read(damaged)


def stations(labels):
    coords = {"lat": ("site", [10.0, 20.0]), "lon": ("site", [30.0, 40.0])}
    return xr.DataArray([1.0, 2.0], coords | {"town": ("site", np.array(labels))}, "site", "t")


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_labels_stored_as_bytes(encoding):
    field = stations([name.encode(encoding) for name in ["Bogotá", "Zürich\0\0 "]])
    assert_array_equal(ps.read(field, covariates="town")["town"], ["Bogotá", "Zürich"])
    assert ps.read(field, select={"town": "Bogotá"}).values.tolist() == [1]


def test_labels_in_another_code_page_stay_apart():
    field = ps.read(stations([b"\x8d\x82", b"\x8f\x82"]), covariates="town")
    assert len(set(field["town"].values)) == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_of_nodes(tmp_path, encoding):
    nodes = ps.sphere.NeedletFrame((1, 1)).nodes[1]
    np.savetxt(path := tmp_path / "nodes.txt", nodes, header="Turned by 0°", encoding=encoding)
    assert_array_equal(ps.sphere.NeedletFrame((1, 1), nodes={1: path}).nodes[1], nodes)

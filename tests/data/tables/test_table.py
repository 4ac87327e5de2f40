import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps
from tests.data.tables.reading import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "lat,lon,t\n-12.5,-30,1250.5\n40,100.25,-2\n"
LONG = "date,lat,lon,t,h\n{1},10,20,3,7\n{0},30,50,2,8\n{0},10,20,1,7\n{1},30,50,4,8\n"
WEST = "lat (°N),lon (°W),t\n-12.5,30,1250.5\n40,-100.25,-2"
LEVELS = "lat,lon,lev,t\n10,20,850,1\n30,50,850,2\n10,20,500,3\n30,50,500,4\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
        *(CLEAN.replace(",", delimiter) for delimiter in [";", "\t", "   ", " , ", "|"]),
        *(CLEAN.replace("\n", end) for end in ["\r\n", "\r", ",,\n", "\n\n,,\n"]),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("-", "−"),
        f"```csv\n{CLEAN}```",
        "# " + CLEAN.replace(",", " "),
        'Temperature by lat and lon\n# lat, lon: "degrees\n\n' + CLEAN + "# end\n",
        " Latitude (°N) ,LONGITUDE [°E],T (°C)\n-12.5,-30,1250.5\n40,100.25,-2".encode("cp1252"),
        "Lat (deg N) Lon (deg E) T (K)\n-12.5 -30 1250.5\n40 100.25 -2",
        "lat,lon,t\ndegrees_north,degrees_east,K\n-12.5,-30,1250.5\n40,100.25,-2",
        "lat,lon (°W),t\n12.5S,30W,1250.5\nN 40,100.25 e,-2",
        "lat,lon (°W),t\n-12.5,30,1250.5\n40,-100.25,-2",
        "lat (N/S),lon (negative west),t\n-12.5,-30,1250.5\n40,100.25,-2",
        "lat,lon,t\n12°30'S,30°W,1.2505D3\n40°,100°15′0″E,-2",
        'lat,lon,t\n-12.5,-30,"1,250.5"\n40,100.25,-2',
        "lat;lon;t\n-12,5;-30;1.250,5\n40;100,25;-2",
        ',id,town,t,lon,lat\n0,7,"A,\nB",1250.5,-30,-12.5\n1,8,C,-2,100.25,40',
        "lat,lon,t\n-12.5,-30,1250.5\nlat,lon,t\n40,100.25,-2",
        *(WEST.encode(code) for code in ["cp1252", "cp850", "mac_roman", "shift_jis", "gbk"]),
        WEST.encode().decode("cp1252"),
        WEST.replace("°W", "positive west"),
        "lat,lon,t\n－１２．５,-30,1250.5\n40,100.25,-2",
        # R's write.table, then Excel in German, French, Swiss and Spanish settings.
        '"lat" "lon" "t"\n"1" -12.5 -30 1250.5\n"2" 40 100.25 -2\n',
        "sep=;\r\nBreite;Länge;t\r\n-12,5;-30;1.250,50\r\n40;100,25;-2,00\r\n".encode("cp1252"),
        "lat;lon;t\r\n-12,5;-30;1\xa0250,5\r\n40;100,25;-2\r\n;;\r\n".encode("cp1252"),
        "lat;lon;t\r\n-12.5;-30;1’250.50\r\n40;100.25;-2.00\r\n".encode("utf-8-sig"),
        "Latitud\tLongitud\tt\r\n-12,5\t-30\t1,2505E+03\r\n40\t100,25\t-2".encode("utf-16"),
    ],
)
def test_same_result_as_the_clean_twin(content):
    field = read(content)
    assert_array_equal([field.lat, field.lon, field], [[-12.5, 40], [-30, 100.25], [1250.5, -2]])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    values=st.lists(st.floats(-90, 90), min_size=1, max_size=5),
    scale=st.sampled_from([1e-9, 1, 1e13]),
    style=st.sampled_from([",.", ";.", ";,", "\t,", " ."]),
)
def test_numbers_survive_exactly(values, scale, style):
    rows = [f"{v!r}|{10.5 + i}|{v * scale!r}" for i, v in enumerate(values)]
    text = "\n".join(["lat|lon|z", *rows]).replace(".", style[1]).replace("|", style[0])
    field = read(text)
    assert_array_equal(field.lat, values)
    assert_array_equal(field, np.multiply(values, scale))


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "#N/A", "#NV", "null", "-", "-999"])
def test_missing_cells(spelling):
    assert_array_equal(read(CLEAN + f"5,6,{spelling}", missing=-999), [1250.5, -2, np.nan])
    with pytest.warns(UserWarning, match="Dropped 1 of 3"):
        assert_array_equal(read(CLEAN + f"{spelling},6,7", missing=-999), [1250.5, -2])


def test_summary_row_is_no_site():
    with pytest.warns(UserWarning, match="Skipped row 4.*'Total'"):
        assert_array_equal(read("id,lat,lon,t\n1,10,20,1\n2,30,50,2\nTotal,40,70,3"), [1, 2])


def test_short_rows_are_warned_about():
    with pytest.warns(UserWarning, match="row 4 on, have fewer cells"):
        assert_array_equal(read(CLEAN + "5,6"), [1250.5, -2, np.nan])


def test_dates_of_a_360_day_calendar():
    text = LONG.format("2000-01-30", "2000-02-30")
    assert_array_equal(read(text, var="t"), [[1, 2], [3, 4]])
    assert_array_equal(read(text, var="t", select={"date": "2000-02"}), [3, 4])


def test_named_columns_units_and_radians():
    field = read("p (rad),q (rad),T (K),h\n0.5,3,280,1\n", lat="p", lon="q (rad)", covariates="h")
    assert (field.name, field.units, field.h.item()) == ("T", "K", 1)
    assert_allclose([field.lat, field.lon], np.degrees([[0.5], [3]]))


def test_encoding_settles_a_code_page():
    assert read(CLEAN.replace(",t", ",темп").encode("cp1251"), encoding="cp1251").name == "темп"


def test_decimal_settles_a_comma():
    text = "lat;lon;t\n10;20;1,250\n"
    assert (read(text, decimal=",").item(), read(text, decimal=".").item()) == (1.25, 1250)


@pytest.mark.parametrize(
    ("dates", "date_format"),
    [
        (("2020-01-02", "2020-01-13"), None),
        (("02/01/2020", "13/01/2020"), None),
        (("1/2/2020", "1/13/2020"), None),
        (("2.1.2020", "13.1.2020"), None),
        (("20200102", "20200113"), "%Y%m%d"),
        (("1/2/2020 12:00 AM", "1/13/2020 12:00 AM"), None),
        (("43832", "43843"), "excel"),
    ],
)
def test_long_form(dates, date_format):
    field = read(LONG.format(*dates), covariates=["h"], date_format=date_format)
    assert field.dims == ("time", "site")
    assert_array_equal(field, [[1, 2], [3, 4]])
    assert_array_equal(field.time, np.array(["2020-01-02", "2020-01-13"], "datetime64[D]"))
    assert_array_equal(field.h, [7, 8])


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        ("lat\tlon\tt\n10\t20\t101.325", "Row 2.*decimal=','", {"decimal": "."}),
        (LONG.format(43832, 43843), "date_format='excel'", {"date_format": "excel"}),
        ("lat,ns,lon,t\n10,S,20,1", "'ns' looks like part of 'lat'", None),
        ("lat,lon_deg,lon_min,t\n10,20,30,1", "'lon_min' looks like part of 'lon_deg'", None),
    ],
)
def test_a_doubtful_reading_is_not_silent(content, message, remedy):
    with pytest.warns(UserWarning, match=message):
        read(content, var="t")
    if remedy:
        read(content, var="t", **remedy)


def test_hours_join_their_date():
    text = LONG.format("1988,9,1,6", "1988,9,1,18").replace("date", "year,month,day,hour")
    assert_array_equal(read(text, var="t").time.dt.hour, [6, 18])


def test_a_numeric_time_keeps_its_units():
    text = LONG.format(0, 1).replace("date", "time (months since 1990-01)")
    assert read(text, var="t").time.units == "months since 1990-01"


def test_times_that_no_sites_share_do_not_take_quadratic_memory():
    rows = [f"{i},{i // 2 / 100},0,1" for i in range(2000)]
    assert_array_equal(read("\n".join(["time,lat,lon,t", *rows])).time, np.arange(2000))


@pytest.mark.parametrize("months", [("1988,9", "1988,10"), ("1988,Sep", "1988,Oct")])
def test_year_and_month_make_one_time(months):
    text = LONG.format(*months).replace("date", "Year,Month")
    assert_array_equal(read(text, var="t"), [[1, 2], [3, 4]])
    assert_array_equal(read(text, var="t", select={"time": "1988-10"}), [3, 4])


def test_long_form_keeps_gaps_and_repeated_sites():
    field = read("time,lat,lon,t\n1,10,20,1\n1,10,20,2\n1,30,50,3\n2,10,20,4\n2,30,50,5")
    assert_array_equal(field, [[1, 2, 3], [4, np.nan, 5]])


def test_dates_of_single_visits_are_not_replicates():
    text = "time,lat,lon,t\n1,10,20,1\n2,30,50,2"
    assert_array_equal(read(text), [1, 2])
    assert_array_equal(read(text).time, [1, 2])
    assert_array_equal(read(text, time="time"), [[1, np.nan], [np.nan, 2]])


def test_rows_that_fill_a_grid_make_one():
    rows = [f"{y},{x},{y + x % 360},{y}" for x in (0, 180, 360) for y in (30, -30)]
    field = read("\n".join(["lat,lon,t,h", *rows]), covariates="h")
    assert field.dims == ("lat", "lon")
    assert_array_equal(field, [[30, 210], [-30, 150]])
    assert_array_equal(field.h, [[30, 30], [-30, -30]])


def test_levels_are_selected_or_declared_replicates():
    assert_array_equal(read(LEVELS, select={"lev": 500}), [3, 4])
    assert_array_equal(read(LEVELS, time="lev"), [[3, 4], [1, 2]])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("title\n" + CLEAN + "\n5,6,1O", {}, "Row 6, column 't': '1O'"),
        (CLEAN + "5E,6,1", {}, "'5E' is not a latitude"),
        (CLEAN + "-5S,6,1", {}, "'-5S' is not a latitude"),
        (CLEAN + "5,6,1_0", {}, "'1_0' is not a number"),
        (CLEAN + "5,6,1,5", {}, "Row 4.*4 cells"),
        (CLEAN + '5,6,"1,5"', {}, "Row 4.*decimal="),
        (CLEAN + '5,6,"1\n7,8,9', {}, "Row 4, column 't': '\"1' is not a number"),
        (CLEAN + "5,6,inf", {}, "infinite"),
        ("lat lon h t\n1 2 3 4\n5 6 7", {"var": "h"}, "Row 3.*3 cells"),
        ("lat;lon;t\n10;20;1,250", {}, "Row 2.*decimal="),
        ("lat;lon;t\n10;20;1.250", {}, "Row 2.*decimal="),
        (CLEAN + "-999,6,1", {}, "missing=-999"),
        (LONG.format("soon", "2020-01-02"), {"var": "t"}, "Row 3, column 'date': 'soon'"),
        ("lat,lon,t,t\n1,2,3,4", {"var": "t"}, "Several columns"),
        ("lat,latitude,lon,t\n1,2,3,4", {}, "Several variables look like latitude"),
        ("x,y,t\n1,2,3", {}, "lat= and lon="),
        ("10,20,3\n30,40,5", {}, "add a header"),
        ("lat,lon,t\n", {}, "empty"),
        ("", {}, "empty"),
        (b"\xd0\xcf\x11\xe0", {}, "starts as Excel"),
        (CLEAN + "inf,6,1", {}, "Row 4, column 'lat'.*infinite"),
        (CLEAN + "5,6,(1.5)", {}, "Row 4.*minus sign"),
        (CLEAN + "5,6,1\0", {}, "row 4 holds a zero byte"),
        ("lat;lon;t\n10.5;20;1,250", {}, "Row 2.*decimal="),
        ("lat,lon (°O),t\n1,2,3", {}, "east in some languages"),
        ("lat,lon\n1,2", {}, "no column of values"),
        (LEVELS, {}, r"\['lev', 't'\].*var="),
        (LEVELS, {"var": "t"}, r"'lev'.*select="),
        (LEVELS, {"select": {"lev": 700}}, r"\[850, 500\]"),
        (LONG.format("01/02/2020", "02/02/2020"), {"var": "t"}, "date_format="),
        (LONG.format(1, ""), {"var": "t"}, "Row 2 has no time"),
    ],
)
def test_errors_name_the_cause(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


STORMS = "basin,lat,lon,wind\nNA,20,-60,30\nEP,15,-110,40\n,0,0,50\nNA,25,-70,60\nNone,5,5,70"


@pytest.mark.parametrize(
    ("wanted", "winds"), [("NA", [30, 60]), (["EP", "NA"], [30, 40, 60]), ("None", [70])]
)
def test_a_code_that_is_spelled_like_a_gap_can_be_selected(wanted, winds):
    assert_array_equal(read(STORMS, select={"basin": wanted}), winds)


def test_a_code_that_pandas_took_for_a_gap_gets_the_remedy():
    with pytest.raises(ValueError, match="keep_default_na=False"):
        ps.read(pd.read_csv(io.StringIO(STORMS)), select={"basin": "NA"})
    frame = pd.read_csv(io.StringIO(STORMS), keep_default_na=False)
    assert_array_equal(ps.read(frame, select={"basin": "NA"}), [30, 60])


@pytest.mark.parametrize("options", [{}, {"header": [0, 1]}, {"index_col": "time"}])
def test_a_frame_has_its_row_of_units_read(options):
    text = (
        "time,latitude,longitude,sst,depth\nUTC,degrees_north,degrees_west,degree_C,\n"
        "2021-03-01T00:00:00Z,31,70,15.5,2\n2021-03-02T00:00:00Z,32,69,16.5,3"
    )
    field = ps.read(pd.read_csv(io.StringIO(text), **options), covariates="depth")
    assert field.identical(read(text, covariates="depth"))
    assert (field.units, *field.values, *field.lon.values) == ("degree_C", 15.5, 16.5, -70, -69)

"""Quotes enclose a cell, or else are text. Neither loses a row."""

import csv
import io
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.data.tables.reading import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DELIMITERS = st.sampled_from("\t,;|")


def rows_with(notes, position):
    """Number the rows in each of four columns, and put the notes among those."""
    rows = [["lat", "lon", "v", "w"], *([str(10 + n)] * 4 for n in range(len(notes)))]
    pairs = zip(rows, ["note", *notes], strict=True)
    return [[*row[:position], note, *row[position:]] for row, note in pairs]


def unquoted(rows, delimiter):
    return "\n".join(map(delimiter.join, rows))


def assert_all_rows(text, count):
    field = read(text, var="v")
    assert_array_equal([field.lat, field.lon, field], [range(10, 10 + count)] * 3)


@pytest.mark.parametrize("position", [0, 2, 4])
@pytest.mark.parametrize(
    "notes",
    [
        ["wood", '"Big Oak', "wood", "wood", 'near "Red Barn" lane', "wood"],
        ['"Big Oak', "wood", 'snow 5"', "wood"],
        ['"Big Oak', 'snow 5"'],
        ["wood", '"', '"', '"', "wood"],
        ["wood", "wood", '"never closed'],
        ['"Big" Oak', '""', '"""'],
    ],
)
def test_stray_quotes_among_tabs(notes, position):
    assert_all_rows(unquoted(rows_with(notes, position), "\t"), len(notes))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(st.text('"a \\', max_size=4), min_size=1, max_size=5), st.integers(0, 4), DELIMITERS
)
def test_no_text_in_a_table_without_quoting_loses_a_row(notes, position, delimiter):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The quotes in rows")
        assert_all_rows(unquoted(rows_with(notes, position), delimiter), len(notes))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(st.text('"a\\\n\t,;|', max_size=6), min_size=1, max_size=4),
    st.integers(0, 4),
    DELIMITERS,
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_quotes_is_read_back(notes, position, delimiter, quoting):
    notes, file = [f"{note}x{note}" for note in notes], io.StringIO()
    csv.writer(file, delimiter=delimiter, quoting=quoting).writerows(rows_with(notes, position))
    assert_all_rows(file.getvalue(), len(notes))
    last = read(file.getvalue(), var="v", select={"note": notes[-1]})
    assert last[-1] == 9 + len(notes)


@pytest.mark.parametrize("note", [r'"say \"a\", b"', '"the "Elm" pub, Ely"'])
def test_quotes_that_are_not_doubled(note):
    assert_all_rows(unquoted(rows_with([note, '"b"'], 0), ","), 2)


def test_stray_quotes_in_two_cells_of_a_row():
    assert_all_rows('a\tlat\tlon\tv\tb\n"Oak\t10\t10\t10\t5"\nElm\t11\t11\t11\t6', 2)


def test_stray_quotes_among_spaces():
    assert_all_rows('a lat lon v\n"Oak 10 10 10\n"Big Elm" 11 11 11\nO"Hare 12 12 12', 3)


def test_the_end_of_a_cell_over_two_lines_is_no_row():
    assert_all_rows('id,lat,lon,note,v,w\n1,10,10,"a\nb",10,10\n2,11,11,c,11,11', 2)


def test_commas_leave_a_doubt():
    with pytest.warns(UserWarning, match="quotes in rows 2 and 4"):
        assert_all_rows(unquoted(rows_with(['"Oak', "wood", '5"'], 4), ","), 3)

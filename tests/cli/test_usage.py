"""Help, mistakes, and the wording of messages."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_sphere as ps
from pymc_sphere.cli.flags import parse
from pymc_sphere.cli.options import READING
from pymc_sphere.cli.wording import as_flags
from scripts.manual import reference

COMMANDS = ["fit", "predict", "area", "plot", "compare", "isotropy", "simulate", "report", "demo"]


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from pymc_sphere.cli import main;"
        f"assert not any(main([*c.split(), '--help']) for c in {['', *COMMANDS]});"
        "assert not {'pymc', 'numpy', 'xarray', 'rich'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("usage: pymc-sphere") == len(COMMANDS) + 1


def test_the_manual_names_every_flag_and_no_other(run):
    def flags(text):
        return set(re.findall(r"--(?!no-)[a-z][a-z0-9-]+", text)) - {"--version"}

    manual = (Path(__file__).parents[2] / "docs/reference/command-line.md").read_text("utf-8")
    manual += reference.flags()
    assert flags(manual) == flags(" ".join(run(f"{command} --help").out for command in COMMANDS))


def test_every_keyword_of_read_is_a_flag():
    assert set(READING) == set(inspect.signature(ps.read).parameters) - {"path"}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("fit stations.csv", "required: --out"),
        ("fit stations.csv --out f.nc --draw 5", "unrecognized arguments: --draw 5"),
        ("fit absent.csv --out f.nc", "no file 'absent.csv'"),
        ("fit stations.csv --out f.nc", "Choose one with --var."),
        ("fit stations.csv --out f.nc --var rain", "'rain' for --var"),
        ("fit stations.csv --out f.nc --var wind --draws 0", "--draws must be"),
        ("fit stations.csv --out f.nc --var wind --nu 2", "--nu must be"),
        ("fit stations.csv --out f.nc --var wind --levels 3 2", "such as 2 4 or 3 3"),
        ("fit stations.csv --out f.nc --var wind --model matern --nu 3", "Leave out --nu"),
        ("fit stations.csv --out f.nc --seed -1", "--seed"),
        ("fit stations.csv --out f.nc --select 850", "as in lev=850"),
        ("fit levels.nc --out f.nc", "with --select lev=LABEL. If it does hold replicates, pass "),
        ("fit levels.nc --out f.nc --select lev=1", "has [500, 850]"),
        ("fit levels.nc --out f.nc --select lat=0:30", "range as FIRST..LAST"),
        ("fit levels.nc --out f.nc --select lev=500 --select lev=850", "a name twice"),
        (
            "isotropy levels.nc --select lev=850 --select lat=0..40 --select lon=0..90",
            "add --method guan-grid",
        ),
        ("isotropy levels.nc --time lev --method maity", "with --select time=LABEL"),
        ("isotropy levels.nc --method guan-grid --lmax 3", "Leave out --lmax"),
        ("predict levels.nc --out p.nc", "not a file that `pymc-sphere fit` wrote"),
        ("predict levels.nc --out p.txt", "must end in .nc"),
        ("compare a.nc b.nc --folds 2", "Leave out --folds"),
        ("compare a.nc ./a.nc", "named twice"),
        ("simulate --out s.nc", "either a saved fit or --axial"),
        ("simulate --axial --out s.nc", "--grid 5"),
        ("simulate --axial q=1 --grid 30 --out s.nc", "no q"),
        ("simulate --axial p=2 --grid 30 --out s.nc", "p must"),
        ("simulate --axial --grid 7 --out s.nc", "divide 360"),
        ("simulate --axial --grid nan --out s.nc", "--grid must"),
        ("simulate --axial --grid 1e-9 --out s.nc", "Raise --grid"),
        ("simulate --axial --grid 5 --bounds 9 0 0 90 --out s.nc", "SOUTH < NORTH"),
        ("report levels.nc --out stations.csv", "must end in .html"),
        ("demo --out stations.csv", "Cannot make the folder"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(line, expected, refusal, stations, tmp_path):
    coords = {"lev": [500, 850], "lat": np.arange(-75, 90, 30), "lon": np.arange(0, 360, 30)}
    values = np.random.default_rng(0).normal(size=(2, 6, 12))
    xr.DataArray(values, coords, name="t").to_netcdf("levels.nc")
    assert expected in refusal(line)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["levels.nc", "stations.csv"]


@pytest.mark.parametrize(
    ("python", "typed"),
    [
        ("Pass decimal=',' or decimal='.'.", "Pass --decimal ',' or --decimal '.'."),
        ("pass missing=-999.9 to ps.read, or replace it with NaN.", "pass --missing -999.9."),
        ("Pick one with select={'time': ...}.", "Pick one with --select time=LABEL."),
        ("pass time='lev' to ps.read, or rename it 'time'.", "pass --time lev."),
        ("lat must be finite.", "lat must be finite."),
        ("Fit again with draws=400.", "Fit again with --draws 400."),
        ("Raise draws= and other=.", "Raise --draws and other=."),
        ("There is no file 'time=3/draws=1.nc'.", "There is no file 'time=3/draws=1.nc'."),
    ],
)
def test_keywords_become_flags(python, typed):
    assert as_flags(python, [*READING, "draws"]) == typed


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2))
def test_any_numbers_survive_the_flags(pair):
    low, high = pair
    options = parse(f"isotropy --select lat={low}..{high} f --missing {low} {high}".split())
    ((_, span),) = options["select"]
    assert [float(span.start), float(span.stop)] == options["missing"] == pair

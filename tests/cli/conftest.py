import json
from typing import NamedTuple

import pytest

import pymc_sphere as ps
from pymc_sphere.cli import main
from tests.helpers import made_up_fit, needlet_field


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder. Words with spaces go in further arguments."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        return Run(main([*line.split(), *map(str, more)]), *capsys.readouterr())

    return run


@pytest.fixture
def refusal(run):
    """Run a command line that must fail with one plain line, and return that."""

    def refusal(line, *more):
        status, out, err = run(line, *more, "--quiet")
        assert (status in (1, 2), out) == (True, "")
        (message,) = [line for line in err.splitlines() if not line.startswith("warning: ")]
        assert message.startswith("error: ")
        assert "ps." not in message
        return message

    return refusal


@pytest.fixture
def stations(tmp_path):
    field = needlet_field(40, 0)
    field.to_dataframe().to_csv(tmp_path / "stations.csv", index=False)
    return field


@pytest.fixture
def saved(tmp_path):
    """Save a fit that took no sampling."""

    def saved(field, name="fit.nc", **options):
        fit = made_up_fit(ps.GaussianNeedlet(levels=(0, 1), **options), field, 60)
        fit.save(tmp_path / name)
        return fit

    return saved

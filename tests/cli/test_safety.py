"""Neither an interrupt nor a failed write loses draws or an existing file."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import xarray as xr

import pymc_sphere as ps
from tests.helpers import short_chains

pytestmark = [short_chains, pytest.mark.usefixtures("stations")]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and files")

FIT = "fit stations.csv --var wind --model gaussian-needlet --levels 0 1 --tune 5 --chains 2"
QUICK = f"{FIT} --draws 10 --cores 1"


@posix
@pytest.mark.parametrize(
    "out", ["absent/f.nc", ".", "new/", "pipe", "x" * 300, "stations.csv", "./link", "hard"]
)
def test_a_bad_output_is_refused_before_sampling(out, refusal, monkeypatch):
    monkeypatch.setattr(ps.GaussianNeedlet, "fit", lambda *a, **k: pytest.fail("It sampled."))
    os.mkfifo("pipe")
    os.symlink("stations.csv", "link")
    os.link("stations.csv", "hard")
    message = refusal(QUICK, "--out", out)
    assert (
        "overwrite the input" if out in ["./link", "hard", "stations.csv"] else "save"
    ) in message
    assert sorted(os.listdir()) == ["hard", "link", "pipe", "stations.csv"]


def test_no_command_overwrites_its_input(refusal, saved, stations):
    saved(stations)
    Path("store.zarr").mkdir()
    for line in (
        "predict fit.nc --out fit.nc",
        "predict fit.nc --sites stations.csv --out stations.csv",
        "simulate fit.nc --out fit.nc",
        "report fit.nc --out fit.nc",
        "fit store.zarr --out store.zarr/zarr.json",
    ):
        assert "overwrite the input" in refusal(line)


def test_a_fit_that_cannot_be_written_goes_elsewhere(run, monkeypatch):
    def to_netcdf(tree, path, **options):
        if path.parent.name == "full":
            path.write_text("half")
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(tree, path, **options)

    write = xr.DataTree.to_netcdf
    monkeypatch.setattr(xr.DataTree, "to_netcdf", to_netcdf)
    Path("full").mkdir()
    for name in "full/f.nc", "f.rescued.nc":
        Path(name).write_text("old")
    done = run(f"{QUICK} --out full/f.nc --json")
    assert done.status == 1
    assert f"The fit is in {Path.cwd() / 'f.rescued-2.nc'} instead" in done.err
    assert ps.load(done.json["out"]).idata.posterior.sizes["draw"] == 10
    assert [p.read_text() for p in (*Path("full").iterdir(), Path("f.rescued.nc"))] == ["old"] * 2


def test_an_interrupt_while_saving_waits(run, monkeypatch):
    def save(fit, path):
        signal.raise_signal(signal.SIGINT)
        write(fit, path)

    write = ps.Fit.save
    monkeypatch.setattr(ps.Fit, "save", save)
    assert run(f"{QUICK} --out f.nc").status == 130
    assert not ps.load("f.nc").interrupted


def test_an_interrupt_ends_a_cross_validation(run, monkeypatch):
    def step(self, point):
        calls.append(point)
        if len(calls) == 8:
            signal.raise_signal(signal.SIGINT)
        return sweep(self, point)

    calls, sweep = [], ps.MarginalStep.step
    monkeypatch.setattr(ps.MarginalStep, "step", step)
    done = run("compare stations.csv --var wind --models needlet --levels 0 0 --tune 2 --cores 1")
    assert (done.status, done.out, len(calls)) == (130, "", 8)


slow = pytest.mark.slow


@posix
@pytest.mark.parametrize(
    ("name", "cores", "whole_group"),
    [
        ("SIGINT", 2, True),
        pytest.param("SIGINT", 1, True, marks=slow),
        pytest.param("SIGTERM", 2, False, marks=slow),
        pytest.param("SIGTERM", 2, True, marks=slow),
        pytest.param("SIGTERM", 1, False, marks=slow),
    ],
)
def test_a_real_signal_saves_the_draws(name, cores, whole_group, tmp_path):
    (tmp_path / "f.nc").write_text("old")
    with subprocess.Popen(
        [
            sys.executable,
            "-m",
            "pymc_sphere",
            *f"{FIT} --draws 100000 --cores {cores}".split(),
            "--out=f.nc",
        ],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A job in the background inherits a deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert any("finished tuning" in line for line in process.stderr)
            workers = psutil.Process(process.pid).children()
            for _ in range(2):
                (os.killpg if whole_group else os.kill)(process.pid, getattr(signal, name))
            _, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130, err
    assert all(line.startswith(("warning: ", "interrupted: ")) for line in err.splitlines()), err
    assert "draws are in f.interrupted.nc" in err
    assert not psutil.wait_procs(workers, timeout=20)[1]
    assert (tmp_path / "f.nc").read_text() == "old"
    fit = ps.load(tmp_path / "f.interrupted.nc")
    assert fit.interrupted
    assert fit.predict(lat=0, lon=0).notnull().all()

"""`pymc-sphere compare`."""

import multiprocessing
import os
import signal
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager

import pymc_sphere as ps
from pymc_sphere import _checks
from pymc_sphere._threads import available_cores
from pymc_sphere.cli import inputs
from pymc_sphere.cli.console import Console, Result
from pymc_sphere.cli.options import Options

_DEFAULT_MODELS = ["needlet", "gaussian-needlet", "matern"]


def run(options: Options, console: Console) -> Result:
    """Rank saved fits, or cross-validate models on one file of data."""
    return (_rank if len(options["files"]) > 1 else _cross_validate)(options, console)


def _rank(options: Options, console: Console) -> Result:
    paths = options["files"]
    options.refuse(sorted(set(options.known) - {"json", "quiet"}), "to compare saved fits")
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError("One file is named twice. Give different fits to the same data.")
    table = ps.compare({path: inputs.load(path, console) for path in paths})
    shown = table[["elpd", "elpd_diff", "dse", "weight", "high_k"]]
    text = (
        f"{shown.to_string(float_format='{:g}'.format)}\n{table.index[0]} predicts best, "
        "leaving out one observation at a time. Judge each elpd_diff by its standard error, dse."
    )
    data = {"method": "leave-one-out", "best": table.index[0]}
    return Result(text, data | {"table": table.reset_index(names="model")})


def _cross_validate(options: Options, console: Console) -> Result:
    (path,) = options["files"]
    field = ps.read(path, **inputs.reading(options))
    console.note(inputs.describe(field))
    models = inputs.models(options.get("models", _DEFAULT_MODELS), options)
    settings = options.given("split", "folds", "method", "mle", "draws", "tune", "chains")
    settings |= {"rng": options.get("seed"), "progressbar": console.progress}
    cores = _checks.integer(options.get("cores", available_cores()), "cores", 1)
    quicker = "" if {"mle", "method"} & set(settings) else "add --method laplace, or "
    console.note(
        f"Fitting {', '.join(models)} to each split. To finish sooner, {quicker}give fewer "
        f"--models or --folds. {inputs.time_advice(field)}".strip()
    )
    with _workers(cores) as executor, inputs.advising(field):
        result = ps.cross_validate(models, field, **settings, executor=executor)
    data = {
        "method": "cross-validation",
        "best": result.best,
        "verdict": console.reword(result.verdict),
        "table": result.compare().reset_index(),
        "fits": result.fits.reset_index(),
    }
    return Result(console.reword(repr(result)), data)


@contextmanager
def _workers(count: int) -> Iterator[Executor | None]:
    """Yield a pool whose fits end with the command. Left alone, it would wait for them."""
    if count == 1:
        yield None
        return
    others = set(multiprocessing.active_children())
    # Forking is unsafe beside the threads of the pool and the progress bar.
    context = multiprocessing.get_context("spawn")
    deaf = signal.SIGINT, signal.SIG_IGN
    with ProcessPoolExecutor(count, context, signal.signal, deaf) as pool:
        try:
            yield pool
        except BrokenExecutor as error:
            raise ChildProcessError(
                "A worker was ended from outside, perhaps for lack of memory. Lower --cores."
            ) from error
        finally:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()

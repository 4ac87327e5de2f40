"""Sampling that goes on until the chains have converged."""

import copy
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sphere._progress import log
from pymc_sphere._signals import Stop, watching
from pymc_sphere.data.messages import warn
from pymc_sphere.fits import convergence, few_draws, sampling
from pymc_sphere.fits.interruption import NOTE, SURPLUS
from pymc_sphere.inference.steps import CHECKPOINT, make_resumable

# The most that the chains' length is multiplied in all, and the least and the most that is added
# to it at a time.
_GROWTH, _ADDED = 4, (0.4, 1.0)
_BY_DRAW = {"posterior", "sample_stats", "log_likelihood", few_draws.GROUP}
_STOPPED = "Sampling was interrupted while it added draws. The fit keeps those that it had."


def sample_until_converged(
    model: pm.Model, step: type | None, names: list[str], progressbar: bool, options: dict[str, Any]
) -> xr.DataTree:
    """Sample, and continue the chains while the named variables have not converged."""
    options = sampling.prepare(model, step, progressbar, options)
    if "step" in options:
        make_resumable(options["step"], options["tune"] + options["draws"])
    # The caller does not hold the draws yet, so an interrupt must not lose them.
    with watching(keep=True) as watch:
        raises = watch.raises or Stop
        idata = sampling.sample(options)
        while NOTE not in idata["posterior"].attrs:
            posterior = idata["posterior"].to_dataset()
            allowed = _GROWTH * options["draws"] - posterior.sizes["draw"]
            if not (more := min(_shortfall(posterior[names]), allowed)):
                break
            try:
                watch.raises = raises
                if watch.caught:
                    raise Stop
                log.info(f"The chains have not converged yet. Adding {more:,} draws to each.")
                added = sampling.sample(_continued(idata, options, more))
            except (KeyboardInterrupt, Stop, ChildProcessError):
                watch.hold()
                if not watch.keep:
                    raise
                warn(idata["posterior"].attrs.setdefault(NOTE, _STOPPED))
            else:
                idata = _joined(idata, added)
        for name in {"sample_stats", "warmup_sample_stats"} & set(idata.children):
            # PyMC gives a statistic that holds objects a dim of its own.
            own = [CHECKPOINT, f"{CHECKPOINT}_dim_0"]
            idata[name] = idata[name].to_dataset().drop_vars(own, errors="ignore")
    return idata


def _continued(idata: xr.DataTree, options: dict[str, Any], draws: int) -> dict[str, Any]:
    """Return the options under which each chain goes on from where it stopped."""
    if "step" in options:
        checkpoints = idata["sample_stats"][CHECKPOINT].isel(draw=-1).to_numpy().ravel()
        make_resumable(options["step"], draws, checkpoints)
        return options | {"draws": draws, "tune": 0}
    # NUTS does not hand back its adaptation. It tunes again from its last draw, without jitter.
    posterior = idata["posterior"].to_dataset()
    starts = [
        {rv.name: posterior[rv.name].to_numpy()[chain, -1] for rv in options["model"].free_RVs}
        for chain in range(options["chains"])
    ]
    # The first streams were the chains' own, and no earlier run started at this length.
    seed = copy.deepcopy(np.random.default_rng(options["random_seed"]))
    stream = seed.spawn(options["chains"] + posterior.sizes["draw"])[-1]
    again = {"draws": draws, "initvals": starts, "init": "adapt_diag", "random_seed": stream}
    return options | again


def _shortfall(parameters: xr.Dataset) -> int:
    """Estimate how many more draws each chain needs."""
    if parameters.sizes.get("chain", 0) < 2:
        return 0
    table = convergence.without_constants(convergence.summarize(parameters))
    # Both R-hat's excess and the inverse of the ESS fall as one over the length.
    ratio = max(
        (table["r_hat"].max() - 1) / (convergence.LARGEST_R_HAT - 1),
        convergence.SMALLEST_ESS / table["ess_bulk"].min(),
    )
    return round(np.clip(1.2 * ratio - 1, *_ADDED) * parameters.sizes["draw"]) if ratio > 1 else 0


def _joined(first: xr.DataTree, second: xr.DataTree) -> xr.DataTree:
    """Put one run's draws after another's. If only some chains went on, theirs are set aside."""
    before, added = dict(first["posterior"].sizes), second["posterior"].to_dataset()
    surplus = [second[name].to_dataset() for name in second.children if name == SURPLUS]
    if added.sizes["chain"] < before["chain"]:
        surplus.insert(0, added.stack(sample=["chain", "draw"]).reset_index("sample"))
    else:
        for name in _BY_DRAW & set(second.children):
            later = second[name].to_dataset()
            later = later.assign_coords(draw=later["draw"] + before["draw"])
            both = xr.concat([first[name].to_dataset(), later], "draw")
            first[name] = few_draws.thinned(both) if name == few_draws.GROUP else both
    if surplus:
        rest = xr.concat(surplus, "sample").transpose("sample", ...)
        first[SURPLUS] = rest.assign_coords(draw=rest["draw"] + before["draw"])
    if NOTE in added.attrs:
        first["posterior"].attrs[NOTE] = _STOPPED
    return first

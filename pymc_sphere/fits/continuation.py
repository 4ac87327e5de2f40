"""Sampling that goes on until the chains have converged."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sphere._progress import log
from pymc_sphere._signals import Stop, watching
from pymc_sphere.data.messages import warn
from pymc_sphere.fits import convergence, sampling
from pymc_sphere.fits.few_draws import GROUP, note_on
from pymc_sphere.fits.interruption import NOTE, SURPLUS

# The most that the chains' length is multiplied in all, and the least and the most that is added
# to it at a time.
_GROWTH, _ADDED = 4, (0.4, 1.0)
_STOPPED = "Sampling was interrupted while it added draws. The fit keeps those that it had."


def sample_until_converged(
    model: pm.Model, step: type | None, names: list[str], progressbar: bool, options: dict[str, Any]
) -> xr.DataTree:
    """Sample, and continue the chains while the named variables have not converged."""
    idata = sampling.sample(options := sampling.prepare(model, step, progressbar, options))
    streams, most = np.random.default_rng(options["random_seed"]), _GROWTH * options["draws"]
    # The first streams were the chains' own.
    streams.spawn(options["chains"])
    # The caller does not hold the draws yet, so an interrupt must not lose them.
    with watching(keep=True) as watch:
        while True:
            raises, posterior = watch.raises or Stop, idata["posterior"].to_dataset()
            watch.hold()
            if (
                NOTE in posterior.attrs
                or not (more := min(_shortfall(posterior[names]), most - posterior.sizes["draw"]))
                or watch.caught
            ):
                break
            again = options | {"draws": more, "random_seed": streams.spawn(1)[0]}
            again |= _starts(model, posterior, options.get("step"))
            try:
                watch.raises = raises
                log.info(f"The chains have not converged yet. Adding {more:,} draws to each.")
                added = sampling.sample(again)
            except (KeyboardInterrupt, Stop, ChildProcessError):
                if not watch.keep:
                    raise
                warn(idata["posterior"].attrs.setdefault(NOTE, _STOPPED))
            else:
                idata = _joined(idata, added)
    return idata


def _starts(model: pm.Model, posterior: xr.Dataset, step: Any) -> dict[str, Any]:
    """Go on from the last draws. If those lack some latent variables, start afresh."""
    if any(rv.name not in posterior for rv in model.free_RVs):
        return {}
    last = posterior.isel(draw=-1)
    starts = [
        {rv.name: last[rv.name].to_numpy()[k] for rv in model.free_RVs}
        for k in range(last.sizes["chain"])
    ]
    return {"initvals": starts} | ({"tune": 0} if step and step.sweeper.rehearsal else {})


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
        for name in "posterior", "sample_stats":
            both = xr.concat([run[name].to_dataset() for run in (first, second)], "draw")
            first[name] = both.assign_coords(draw=np.arange(both.sizes["draw"]))
        if GROUP in first.children and GROUP in second.children:
            later = second[GROUP].to_dataset()
            later = later.assign_coords(draw=later["draw"] + before["draw"])
            first[GROUP] = xr.concat([first[GROUP].to_dataset(), later], "draw")
            first[GROUP].attrs["note"] = note_on(first[GROUP].to_dataset())
    if surplus:
        rest = xr.concat(surplus, "sample").transpose("sample", ...)
        first[SURPLUS] = rest.assign_coords(draw=rest["draw"] + before["draw"])
    if NOTE in added.attrs:
        first["posterior"].attrs[NOTE] = _STOPPED
    return first

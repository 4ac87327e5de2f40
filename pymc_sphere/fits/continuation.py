"""Sampling that goes on until the chains have converged."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sphere._progress import log
from pymc_sphere._signals import Stop, watching
from pymc_sphere.data.messages import warn
from pymc_sphere.fits import convergence, sampling
from pymc_sphere.fits.interruption import NOTE, SURPLUS

# How often the chains may be continued, and the most that their length is multiplied each time.
_CONTINUATIONS, _GROWTH = 2, 2.0
_STOPPED = "Sampling was interrupted while it added draws. The fit keeps those that it had."


def sample_until_converged(
    model: pm.Model, step: type | None, names: list[str], progressbar: bool, options: dict[str, Any]
) -> xr.DataTree:
    """Sample, and continue the chains while the named variables have not converged."""
    idata = sampling.sample(model, step, progressbar, options)
    streams = np.random.default_rng(options["random_seed"]).spawn(_CONTINUATIONS)
    # The caller does not hold the draws yet, so an interrupt must not lose them.
    with watching(keep=True) as watch:
        for stream in streams:
            raises, posterior = watch.raises or Stop, idata["posterior"].to_dataset()
            watch.hold()
            if (
                NOTE in posterior.attrs
                or not (more := _shortfall(posterior[names]))
                or watch.caught
            ):
                break
            last = posterior.isel(draw=-1)
            starts = [
                {rv.name: last[rv.name].to_numpy()[k] for rv in model.free_RVs}
                for k in range(last.sizes["chain"])
            ]
            again = options | {"draws": more, "initvals": starts, "random_seed": stream}
            try:
                watch.raises = raises
                log.info(f"The chains have not converged yet. Adding {more:,} draws to each.")
                added = sampling.sample(model, step, progressbar, again)
            except (KeyboardInterrupt, Stop, ChildProcessError):
                if not watch.keep:
                    raise
                warn(idata["posterior"].attrs.setdefault(NOTE, _STOPPED))
            else:
                idata = _joined(idata, added)
    return idata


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
    return round((min(1.5 * ratio, _GROWTH) - 1) * parameters.sizes["draw"]) if ratio > 1 else 0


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
    if surplus:
        rest = xr.concat(surplus, "sample").transpose("sample", ...)
        first[SURPLUS] = rest.assign_coords(draw=rest["draw"] + before["draw"])
    if NOTE in added.attrs:
        first["posterior"].attrs[NOTE] = _STOPPED
    return first

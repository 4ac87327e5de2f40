"""Sampling that keeps its finished draws when it is interrupted.

PyMC alone does not: in one process an interrupt only ends the current chain, and draws that do not
fill a (chain, draw) array are dropped.
"""

import inspect
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.base import IBaseTrace, MultiTrace
from pymc.sampling.parallel import Draw
from pymc.util import drop_warning_stat

from pymc_sphere._signals import Stop, Watch, watching
from pymc_sphere.data.messages import warn
from pymc_sphere.engine.compat import as_datatree
from pymc_sphere.fits.few_draws import GROUP, FewDraws

#: The posterior's attribute that says what an interruption left.
NOTE = "interrupted"
#: The group of finished draws that do not fill a (chain, draw) array.
SURPLUS = "surplus_posterior"
_NOTHING = "Sampling was interrupted before any chain had finished tuning, so there are no draws."
_LOST = "A chain's process was ended from outside, perhaps for lack of memory."


def sample_keeping_draws(options: dict[str, Any], few: FewDraws | None = None) -> xr.DataTree:
    """Call `pm.sample`. After an interrupt, warn and return the draws that were finished."""
    with watching(keep=True) as watch:
        idata = (
            _recorded(options, watch, few) if _calls_back(options) else _external(options, watch)
        )
        if NOTE in idata["posterior"].attrs:
            warn(idata["posterior"].attrs[NOTE])
        return idata


def _calls_back(options: dict[str, Any]) -> bool:
    """Tell whether PyMC itself will sample. Given a callback, PyMC 6 would pass over nutpie."""
    default = inspect.signature(pm.sample).parameters["nuts_sampler"].default
    if (sampler := options.get("nuts_sampler", default)) is None:
        return bool({"step", "init", "callback"} & set(options)) or not find_spec("nutpie")
    return sampler == "pymc"


def _recorded(options: dict[str, Any], watch: Watch, few: FewDraws | None) -> xr.DataTree:
    """Sample, holding on to each chain's trace in case `pm.sample` never returns."""
    traces: dict[int, IBaseTrace] = {}
    # A signal can come between PyMC's recording a draw and our keeping its latent variables, so a
    # draw is finished only once it has been counted here.
    counts: dict[int, int] = {}
    own: Callable | None = options.get("callback")

    def callback(trace: IBaseTrace, draw: Draw) -> None:
        traces[draw.chain] = trace
        if (number := draw.draw_idx - options["tune"]) >= 0:
            if few is not None:
                few.record(draw.chain, number, draw.point)
            counts[draw.chain] = number + 1
        try:
            if own is not None:
                own(trace=trace, draw=draw)
        except KeyboardInterrupt:
            watch.caught = True
        # Compiled code and finalisers can swallow what the signal itself raised.
        if watch.caught:
            raise Stop

    try:
        idata = as_datatree(pm.sample(**options | {"callback": callback}))
        watch.hold()
        if sum(counts.values()) < options["chains"] * options["draws"]:
            # The program's own signal handler raised a KeyboardInterrupt, which PyMC absorbed.
            watch.caught = True
            raise Stop
    except BaseException as error:
        watch.hold()
        # Compiled code can also turn it into another error.
        if not watch.caught and not isinstance(error, EOFError | ConnectionError):
            raise
        if not (counts and watch.keep):
            if not watch.caught:
                raise ChildProcessError(f"{_LOST} Fit again with fewer cores.") from None
            raise (KeyboardInterrupt(_NOTHING) if watch.keep else Stop) from None
        cause = "Sampling was interrupted." if watch.caught else _LOST
        idata = _assemble({traces[k]: counts[k] for k in sorted(counts)}, options, cause)
    if few is not None:
        chains = [k for k in sorted(counts) if counts[k] >= idata["posterior"].sizes["draw"]]
        idata[GROUP] = few.group(chains, idata["posterior"].to_dataset())
    return idata


def _largest_block(counts: list[int]) -> int:
    """Return the length of chain that keeps the most draws, if shorter chains are left out."""
    return max(sorted(counts), key=lambda length: length * sum(n >= length for n in counts))


def _assemble(counts: dict[IBaseTrace, int], options: dict[str, Any], cause: str) -> xr.DataTree:
    """Make a posterior of chains of one length, and put the other draws in a group of their own."""
    tune, length = options["tune"], _largest_block(list(counts.values()))
    whole = MultiTrace([trace for trace in counts if counts[trace] >= length])[tune : tune + length]
    idata = as_datatree(drop_warning_stat(pm.to_inference_data(whole, model=options["model"])))
    posterior = idata["posterior"].to_dataset()
    note = _describe(posterior, options, cause)
    left = {t: np.arange(length if n >= length else 0, n) for t, n in counts.items()}
    if labels := [(trace.chain, draw) for trace, draws in left.items() for draw in draws]:
        chain, draw = np.transpose(labels)
        coords = {"chain": ("sample", chain), "draw": ("sample", draw)}
        surplus = posterior.drop_dims(["chain", "draw"]).assign_coords(coords)
        for name, values in posterior.items():
            parts = [trace.get_values(name)[tune + draws] for trace, draws in left.items()]
            surplus[name] = ("sample", *values.dims[2:]), np.concatenate(parts)
        idata[SURPLUS] = surplus
        note += f" Chains of other lengths had {len(labels):,} more, kept in surplus_posterior."
    if note:
        idata["posterior"].attrs[NOTE] = note
    return idata


def _describe(posterior: xr.Dataset, options: dict[str, Any], cause: str) -> str:
    """Say how the posterior falls short of what was asked for, if it does."""
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if (chains, draws) == (options["chains"], options["draws"]):
        return ""
    return (
        f"{cause} The fit has {chains} chain(s) of {draws:,} draws, not {options['chains']} of "
        f"{options['draws']:,}."
    )


def _external(options: dict[str, Any], watch: Watch) -> xr.DataTree:
    """Run another library's NUTS. Nutpie stops at a KeyboardInterrupt, and pads with NaN."""
    before, watch.raises = watch.raises, KeyboardInterrupt
    try:
        idata = as_datatree(pm.sample(**options))
    except Exception:
        if watch.caught:
            raise KeyboardInterrupt(_NOTHING) from None
        raise
    finally:
        watch.raises = None if watch.keep else before
    if not watch.caught:
        return idata
    if not watch.keep:
        raise Stop
    first = next(iter(idata["posterior"].data_vars.values()), xr.DataArray())
    if not first.size or not first.notnull().any():
        raise KeyboardInterrupt(_NOTHING)
    counts = first.notnull().all(first.dims[2:]).sum("draw").to_numpy()
    length = _largest_block(counts.tolist())
    for name in "posterior", "sample_stats":
        idata[name] = idata[name].to_dataset().isel(chain=counts >= length, draw=slice(length))
    if note := _describe(idata["posterior"].to_dataset(), options, "Sampling was interrupted."):
        idata["posterior"].attrs[NOTE] = note
    return idata

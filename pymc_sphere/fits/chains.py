"""Chains as the tasks of an executor."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere._executors import map_tasks
from pymc_sphere._signals import Stop, watching
from pymc_sphere.data.messages import warn
from pymc_sphere.fits.interruption import NOTE


def sample_apart(run: Callable, options: dict[str, Any], executor: Any) -> xr.DataTree:
    """Do as `run(options)`, a chain at a time. After an interrupt, keep those that finished."""
    count, starts, done = options["chains"], options.get("initvals"), list[xr.DataTree]()
    if isinstance(starts, list | tuple) and len(starts) != count:
        raise ValueError(f"initvals has {len(starts)} starts. Give one for each of {count} chains.")
    tasks, stream = list[dict](), copy.deepcopy(np.random.default_rng(options["random_seed"]))
    for k in range(count):
        # PyMC spawns each chain's stream in turn. So this one's first is the k-th of those.
        tasks.append({"random_seed": copy.deepcopy(stream)})
        tasks[-1] |= {"initvals": [starts[k]]} if isinstance(starts, list | tuple) else {}
        stream.spawn(1)
    alone = options | {"chains": 1, "cores": 1, "progressbar": False, "quiet": True}
    show, note = bool(options["progressbar"]), {}
    with watching(keep=True) as watch:
        try:
            done.extend(map_tasks(partial(_one, run, alone), tasks, executor, "Sampling", show))
        except (KeyboardInterrupt, Stop):
            if not (done and watch.keep):
                raise
            note[NOTE] = f"Sampling was interrupted. The fit has {len(done)} of {count} chains."
            warn(note[NOTE])
        watch.hold()
        idata = done[0].copy()
        for name in (name for name, group in done[0].children.items() if "chain" in group.dims):
            joined = xr.concat([x[name].to_dataset() for x in done], "chain", data_vars="minimal")
            idata[name] = joined.assign_coords(chain=np.arange(len(done)))
        idata["posterior"].attrs |= note
    return idata


def _one(run: Callable, options: dict[str, Any], own: dict[str, Any]) -> xr.DataTree:
    idata = run(options | own)
    if NOTE in idata["posterior"].attrs:
        raise KeyboardInterrupt
    return idata

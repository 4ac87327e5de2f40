"""The differences between PyMC 5 and PyMC 6. The rest of the package sees a DataTree."""

import inspect
from typing import Any

import arviz_stats
import pandas as pd
import xarray as xr
from pytensor.graph import Op


def as_datatree(result: Any) -> xr.DataTree:
    """Convert PyMC 5's InferenceData. PyMC 6 returns a DataTree already."""
    return result if isinstance(result, xr.DataTree) else result.to_datatree()


def compare_unrounded(results: dict[str, Any]) -> pd.DataFrame:
    """Return ArviZ's comparison. PyMC 6's ArviZ would round it, so that close models tie."""
    rounds = "round_to" in inspect.signature(arviz_stats.compare).parameters
    return pd.DataFrame(arviz_stats.compare(results, **{"round_to": "none"} if rounds else {}))


class DifferentiableOp(Op):
    """An operation that defines its gradient as `pullback`, which PyMC 5 knows as `L_op`."""

    def L_op(self, inputs: list, outputs: list, cotangents: list) -> list:
        """Return the gradients."""
        return self.pullback(inputs, outputs, cotangents)

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list:
        """Refuse. Left undefined, PyMC 6's default would call `L_op` again, without end."""
        raise NotImplementedError(
            "A Vecchia model has first derivatives only, which are all that NUTS and find_MAP "
            "need. For a Hessian, use the exact model, as in ps.Matern(neighbors=None). For "
            "standard errors, use fit_mle(field).bootstrap()."
        )

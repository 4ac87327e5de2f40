"""The differences between PyMC 5 and PyMC 6. The rest of the package sees a DataTree."""

from typing import Any

import xarray as xr
from pytensor.graph import Op


def as_datatree(result: Any) -> xr.DataTree:
    """Convert PyMC 5's InferenceData. PyMC 6 returns a DataTree already."""
    return result if isinstance(result, xr.DataTree) else result.to_datatree()


class DifferentiableOp(Op):
    """An operation that defines its gradient as `pullback`, which PyMC 5 knows as `L_op`."""

    def L_op(self, inputs: list, outputs: list, cotangents: list) -> list:
        """Return the gradients."""
        return self.pullback(inputs, outputs, cotangents)

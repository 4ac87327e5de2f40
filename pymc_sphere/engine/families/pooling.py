"""The link of a cell's mean response, from the links at its nodes.

A cell's expected count is the integral of the rate, which exceeds the rate at the mean of its log.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from pymc_sphere.data.rows import Rows
from pymc_sphere.sphere.sites import Array


def _shares_of_one(links: Any, xp: Any) -> tuple[Any, Any]:
    sigmoid = expit if xp is np else pt.sigmoid
    return sigmoid(links), sigmoid(-links)


def pooled(function: str | None, links: Any, rows: Rows, xp: Any = np) -> Any:
    """Return the log, or the logit, of each row's mean response. Nodes are on the last axis."""
    if function == "log":
        return xp.log(rows.combine(xp.exp(links), axis=-1))
    yes, no = (xp.log(rows.combine(x, axis=-1)) for x in _shares_of_one(links, xp))
    return yes - no


def slopes(function: str | None, links: Array, rows: Rows) -> Array:
    """Return the derivative of `pooled` in each node's link. A node has to be of one row alone."""
    matrix = rows.matrix_of_weights
    if function == "log":
        rates = np.exp(links)
        return rates * (1 / rows.combine(rates, axis=-1) @ matrix)
    yes, no = _shares_of_one(links, np)
    return yes * no * (1 / (rows.combine(yes, axis=-1) * rows.combine(no, axis=-1)) @ matrix)

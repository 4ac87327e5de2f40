"""What the plots of one panel share."""

from typing import Literal

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def panel(
    ax: Axes | None,
    title: str | None = None,
    *,
    size: tuple[float, float] = (7, 4.2),
    layout: Literal["constrained", "compressed"] = "constrained",
) -> Axes:
    """Return the user's axes, or a new figure's, with the title if there is one."""
    if ax is None:
        ax = plt.figure(figsize=size, layout=layout).add_subplot()
    if title is not None:
        # Users' text is shown as typed: a dollar sign does not start a formula.
        ax.set_title(title, parse_math=False)
    return ax

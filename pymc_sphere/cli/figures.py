"""Write a figure to the file that the command was given."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from pymc_sphere._files import replacing

#: The endings of the files' names.
FIGURES = (".png", ".pdf", ".svg")


def save_figure(figure: Any, out: Path) -> None:
    """Write it whole or not at all, and close it."""
    with replacing(out) as temporary:
        figure.savefig(temporary, format=out.suffix.lower().removeprefix("."), dpi=200)
    plt.close(figure)
